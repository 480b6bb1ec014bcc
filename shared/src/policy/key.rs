//! Key templates: text with variables, such as `perl:$ip`.

use std::fmt;
use std::str::FromStr;

use super::Field;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyTemplate {
    text: String,
    parts: Vec<KeyPart>,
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

const VARIABLES: &str = "$ip, $method, $uri, $url, $query, $urlhost, $protocol, $browser, $referer, \
    $auth_user, $headers{'name'}, $cookie{'name'}, $service, $port, $country, $sni and $flow";

impl KeyTemplate {
    pub fn parts(&self) -> &[KeyPart] {
        &self.parts
    }

    /// The key that `text` would be with the dollar signs that it seems to lack.
    pub(crate) fn meant_by(text: &str) -> Option<Self> {
        let (mut meant, mut rest) = (String::new(), text);
        while !rest.is_empty() {
            let (after, sign) = match variable(rest) {
                Ok((_, after)) => (after, "$"),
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
        let mut parts = Vec::new();
        let mut rest = text;
        while let Some((literal, after)) = rest.split_once('$') {
            push_text(&mut parts, literal);
            if let Some(after) = after.strip_prefix('$') {
                push_text(&mut parts, "$");
                rest = after;
            } else if let Some(braced) = after.strip_prefix('{') {
                let (part, after) = variable(braced)?;
                parts.push(part);
                rest = after.strip_prefix('}').ok_or(KeyError::Unclosed)?;
            } else {
                let (part, after) = variable(after)?;
                parts.push(part);
                rest = after;
            }
        }
        push_text(&mut parts, rest);
        Ok(Self { text: text.to_owned(), parts })
    }
}

fn push_text(parts: &mut Vec<KeyPart>, text: &str) {
    match parts.last_mut() {
        Some(KeyPart::Text(last)) => last.push_str(text),
        _ if text.is_empty() => {}
        _ => parts.push(KeyPart::Text(text.to_owned())),
    }
}

fn is_in_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || character == '_'
}

/// Reads the variable that `text` starts with, and returns what follows it too.
fn variable(text: &str) -> Result<(KeyPart, &str), KeyError> {
    let end = text.find(|c| !is_in_name(c)).unwrap_or(text.len());
    let (name, rest) = text.split_at(end);
    let part = match name {
        "ip" => KeyPart::Ip,
        "service" => KeyPart::Service,
        "port" => KeyPart::Port,
        "country" => KeyPart::Country,
        "flow" => KeyPart::Flow,
        "sni" => KeyPart::Sni,
        "protocol" => KeyPart::Protocol,
        "auth_user" => KeyPart::AuthUser,
        "method" => KeyPart::Request(Field::Method),
        "uri" => KeyPart::Request(Field::Path),
        "url" => KeyPart::Request(Field::Url),
        "query" => KeyPart::Request(Field::Query),
        "urlhost" => KeyPart::Request(Field::Host),
        "browser" => KeyPart::Request(Field::UserAgent),
        "referer" => KeyPart::Request(Field::Header("referer".to_owned())),
        "headers" | "cookie" => {
            let missing = || KeyError::MissingName(name.to_owned());
            let inside = rest.strip_prefix('{').ok_or_else(missing)?;
            let (quoted, rest) = inside.split_once('}').ok_or(KeyError::Unclosed)?;
            let field = match (name, quoted.trim().trim_matches(['\'', '"'])) {
                (_, "") => return Err(missing()),
                ("headers", header) => Field::Header(header.to_ascii_lowercase()),
                (_, cookie) => Field::Cookie(cookie.to_owned()),
            };
            return Ok((KeyPart::Request(field), rest));
        }
        _ => return Err(KeyError::UnknownVariable(name.to_owned())),
    };
    Ok((part, rest))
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
    fn mistakes_are_named() {
        assert_eq!(parts("$ipx"), Err(KeyError::UnknownVariable("ipx".to_owned())));
        assert_eq!(parts("${ip"), Err(KeyError::Unclosed));
        assert_eq!(parts("$cookie"), Err(KeyError::MissingName("cookie".to_owned())));
    }
}
