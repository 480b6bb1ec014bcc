//! Key templates: text with variables, such as `perl:$ip`.

use std::fmt;
use std::str::FromStr;

use super::Field;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyTemplate {
    text: String,
    parts: Vec<KeyPart>,
    /// One for each part.
    pieces: Vec<Option<Piece>>,
    /// The first variable with what looks like a subscript and is only text, as its name and that text.
    ignored_subscript: Option<(String, String)>,
}

/// What a variable takes in place of the whole of its [`KeyPart`].
#[doc(hidden)]
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Piece {
    /// One parameter of the query.
    Argument(String),
    /// Of the path. The first is number 1.
    Segment(usize),
    /// The first word of the Authorization header.
    AuthType,
    /// The connection's VLAN. Its part is `Port`, which every connection has too.
    Vlan,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum KeyPart {
    Text(String),
    Ip,
    Service,
    Port,
    Country,
    Flow,
    /// The server name in a TLS ClientHello.
    Sni,
    Request(Field),
    /// The HTTP version, such as `HTTP/1.1`.
    Protocol,
    AuthUser,
}

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum KeyError {
    #[error("unknown variable ${0}; the variables are {VARIABLES}, and $$ is a dollar sign")]
    UnknownVariable(String),
    #[error("a {{ is never closed; add the }}")]
    Unclosed,
    #[error("${0} needs a name; write ${0}{{'name'}}")]
    MissingName(String),
}

const VARIABLES: &str = "$ip, $method, $uri, $segment{1}, $url, $query, $arg{'name'}, $urlhost, $protocol, $browser, \
    $referer, $auth_user, $auth_type, $headers{'name'}, $cookie{'name'}, $service, $port, $vlan, $country, $sni and $flow";

impl KeyTemplate {
    /// A variable that takes a piece of a field, such as `$arg{'name'}`, is here as that field.
    pub fn parts(&self) -> &[KeyPart] {
        &self.parts
    }

    #[doc(hidden)]
    pub fn pieces(&self) -> impl Iterator<Item = (&KeyPart, Option<&Piece>)> {
        self.parts.iter().zip(self.pieces.iter().map(Option::as_ref))
    }

    /// What to say of a subscript on a variable that takes none.
    pub(crate) fn subscript_advice(&self) -> Option<String> {
        let (name, subscript) = self.ignored_subscript.as_ref()?;
        let inside = subscript[1..].trim_end_matches(['}', ']', ')']).trim().trim_matches(['\'', '"']);
        let cure = match name.as_str() {
            "query" | "url" if segment_number(inside).is_none() => {
                format!("write $arg{{'{inside}'}} for one parameter")
            }
            "uri" | "url" | "path" | "ppath" => {
                format!("write $segment{{{}}} for one segment", segment_number(inside).unwrap_or(1))
            }
            "ip" => "remove it, and set client.ipv4_prefix or ipv6_prefix to count networks".to_owned(),
            _ => "remove it".to_owned(),
        };
        Some(format!("{subscript} is only text, so the key has all of ${name}; {cure}"))
    }

    /// The key that `text` would be with the dollar signs that it seems to lack.
    pub(crate) fn meant_by(text: &str) -> Option<Self> {
        let (mut meant, mut rest) = (String::new(), text);
        while !rest.is_empty() {
            let (after, sign) = match variable(rest) {
                Ok((.., after)) => (after, "$"),
                Err(_) => (rest.split_once(|c| !is_in_name(c)).map_or("", |(_, after)| after), ""),
            };
            meant.extend([sign, &rest[..rest.len() - after.len()].replace('$', "")]);
            rest = after;
        }
        meant.parse().ok().filter(|_| meant.contains('$'))
    }

    /// Whether a variable in it only has a value for an HTTP request.
    pub fn needs_request(&self) -> bool {
        self.parts.iter().any(|part| matches!(part, KeyPart::Request(_) | KeyPart::Protocol | KeyPart::AuthUser))
    }
}

impl fmt::Display for KeyTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl FromStr for KeyTemplate {
    type Err = KeyError;

    fn from_str(text: &str) -> Result<Self, KeyError> {
        let mut key = Self { text: text.to_owned(), parts: Vec::new(), pieces: Vec::new(), ignored_subscript: None };
        let mut rest = text;
        while let Some((literal, after)) = rest.split_once('$') {
            key.push_text(literal);
            if let Some(after) = after.strip_prefix('$') {
                key.push_text("$");
                rest = after;
            } else if let Some(braced) = after.strip_prefix('{') {
                rest = key.push_variable(braced)?.strip_prefix('}').ok_or(KeyError::Unclosed)?;
            } else {
                rest = key.push_variable(after)?;
                let name = &after[..after.len() - rest.len()];
                let ignored = || Some((name.to_owned(), stray_subscript(rest)?.to_owned()));
                key.ignored_subscript = key.ignored_subscript.take().or_else(ignored);
            }
        }
        key.push_text(rest);
        Ok(key)
    }
}

impl KeyTemplate {
    fn push(&mut self, part: KeyPart, piece: Option<Piece>) {
        self.parts.push(part);
        self.pieces.push(piece);
    }

    fn push_text(&mut self, text: &str) {
        match self.parts.last_mut() {
            Some(KeyPart::Text(last)) => last.push_str(text),
            _ if text.is_empty() => {}
            _ => self.push(KeyPart::Text(text.to_owned()), None),
        }
    }

    /// Adds the variable that `text` starts with, and returns what follows it.
    fn push_variable<'a>(&mut self, text: &'a str) -> Result<&'a str, KeyError> {
        if let Some(rest) = text.strip_prefix("server_url").filter(|rest| !rest.starts_with(is_in_name)) {
            self.push(KeyPart::Request(Field::Host), None);
            self.push_text(":");
            self.push(KeyPart::Port, None);
            return Ok(rest);
        }
        let (part, piece, rest) = variable(text)?;
        self.push(part, piece);
        Ok(rest)
    }
}

/// The brackets that `text` starts with, unless they hold a variable.
fn stray_subscript(text: &str) -> Option<&str> {
    let end = text.find(['}', ']', ')']).map_or(text.len(), |at| at + 1);
    Some(&text[..end]).filter(|subscript| subscript.starts_with(['{', '[', '(']) && !subscript.contains('$'))
}

fn segment_number(text: &str) -> Option<usize> {
    text.parse().ok().filter(|&number| number > 0)
}

fn is_in_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

/// Reads the variable that `text` starts with, and returns what follows it too.
fn variable(text: &str) -> Result<(KeyPart, Option<Piece>, &str), KeyError> {
    let end = text.find(|c| !is_in_name(c)).unwrap_or(text.len());
    let (name, rest) = text.split_at(end);
    if !matches!(name, "headers" | "cookie" | "arg" | "segment" | "client" | "reqpb" | "vars") {
        let (part, piece) = plain(name).ok_or_else(|| KeyError::UnknownVariable(name.to_owned()))?;
        return Ok((part, piece, rest));
    }
    let missing = || match name {
        "headers" | "cookie" | "arg" => KeyError::MissingName(name.to_owned()),
        _ => KeyError::UnknownVariable(name.to_owned()),
    };
    let (quoted, rest) = rest.strip_prefix('{').ok_or_else(missing)?.split_once('}').ok_or(KeyError::Unclosed)?;
    let found = match (name, quoted.trim().trim_matches(['\'', '"'])) {
        (_, "") => return Err(missing()),
        ("headers", header) => Some((KeyPart::Request(Field::Header(header.to_ascii_lowercase())), None)),
        ("cookie", cookie) => Some((KeyPart::Request(Field::Cookie(cookie.to_owned())), None)),
        ("arg", argument) => Some((KeyPart::Request(Field::Query), Some(Piece::Argument(argument.to_owned())))),
        ("segment", number) => {
            segment_number(number).map(|number| (KeyPart::Request(Field::Path), Some(Piece::Segment(number))))
        }
        // Sun's long spellings.
        ("client", short @ "ip")
        | ("reqpb", short @ ("method" | "uri" | "query" | "protocol"))
        | ("vars", short @ ("path" | "ppath" | "auth-user" | "auth-type")) => plain(&short.replace('-', "_")),
        _ => None,
    };
    let (part, piece) = found.ok_or_else(|| KeyError::UnknownVariable(format!("{name}{{{quoted}}}")))?;
    Ok((part, piece, rest))
}

/// A variable that takes no subscript.
fn plain(name: &str) -> Option<(KeyPart, Option<Piece>)> {
    let part = match name {
        "ip" => KeyPart::Ip,
        "service" | "id" => KeyPart::Service,
        "port" => KeyPart::Port,
        "vlan" => return Some((KeyPart::Port, Some(Piece::Vlan))),
        "country" => KeyPart::Country,
        "flow" => KeyPart::Flow,
        "sni" => KeyPart::Sni,
        "protocol" => KeyPart::Protocol,
        "auth_user" => KeyPart::AuthUser,
        "auth_type" => {
            return Some((KeyPart::Request(Field::Header("authorization".to_owned())), Some(Piece::AuthType)));
        }
        "method" => KeyPart::Request(Field::Method),
        "uri" | "path" | "ppath" => KeyPart::Request(Field::Path),
        "url" => KeyPart::Request(Field::Url),
        "query" => KeyPart::Request(Field::Query),
        "urlhost" => KeyPart::Request(Field::Host),
        "browser" => KeyPart::Request(Field::UserAgent),
        "referer" => KeyPart::Request(Field::Header("referer".to_owned())),
        _ => return None,
    };
    Some((part, None))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(text: &str) -> Result<Vec<KeyPart>, KeyError> {
        text.parse::<KeyTemplate>().map(|key| key.parts)
    }

    #[test]
    fn variables_and_text_mix() {
        let text = |text: &str| KeyPart::Text(text.to_owned());
        assert_eq!(parts("perl:$ip"), Ok(vec![text("perl:"), KeyPart::Ip]));
        assert_eq!(parts("${ip}x$$y"), Ok(vec![KeyPart::Ip, text("x$y")]));
        let header = KeyPart::Request(Field::Header("x-key".to_owned()));
        assert_eq!(parts("$headers{'X-Key'}${headers{\"x-key\"}}"), Ok(vec![header.clone(), header]));
    }

    #[test]
    fn suns_spellings_are_ours() {
        for (suns, ours) in [
            ("$path$ppath$vars{'path'}$reqpb{'uri'}", "$uri$uri$uri$uri"),
            ("perl:$client{'ip'}", "perl:$ip"),
            ("$reqpb{'method'}$reqpb{'query'}$reqpb{'protocol'}", "$method$query$protocol"),
            ("$vars{'auth-user'}$vars{'auth-type'}", "$auth_user$auth_type"),
            ("$id ${server_url}", "$service $urlhost:$port"),
        ] {
            let [suns, ours] = [suns, ours].map(|text| text.parse::<KeyTemplate>().unwrap());
            assert_eq!((suns.parts, suns.pieces), (ours.parts, ours.pieces));
        }
    }

    #[test]
    fn mistakes_are_named() {
        for unknown in ["segment", "segment{0}", "segment{'a'}", "client{'dns'}", "server_urls"] {
            assert_eq!(parts(&format!("${unknown}")), Err(KeyError::UnknownVariable(unknown.to_owned())));
        }
        assert_eq!(parts("$arg"), Err(KeyError::MissingName("arg".to_owned())));
        assert_eq!(parts("$ipx"), Err(KeyError::UnknownVariable("ipx".to_owned())));
        assert_eq!(parts("${ip"), Err(KeyError::Unclosed));
        assert_eq!(parts("$cookie"), Err(KeyError::MissingName("cookie".to_owned())));
    }
}
