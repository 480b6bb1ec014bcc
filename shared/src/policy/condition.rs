//! What a rule matches.

use std::ops::RangeInclusive;

use ipnet::IpNet;
use regex_syntax::ParserBuilder;
use regex_syntax::hir::Hir;

use super::{Country, Protocol};

/// All that are given must hold. Within one list, any entry will do.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Conditions {
    pub services: Vec<String>,
    /// `Some` of an empty list matches nobody.
    pub clients: Option<Vec<IpNet>>,
    pub countries: Vec<Country>,
    pub ports: Vec<RangeInclusive<u16>>,
    pub protocol: Option<Protocol>,
    /// On the server name in a TLS ClientHello, which is matched as a host is.
    pub sni: Option<Pattern>,
    pub text: Vec<(Field, Pattern)>,
}

/// A piece of text in a request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Field {
    Method,
    Host,
    Path,
    Query,
    /// Path and query.
    Url,
    UserAgent,
    /// By its name in lower case.
    Header(String),
    Cookie(String),
}

/// A regular expression that is known to compile.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    regex: String,
}

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{0}")]
pub struct PatternError(String);

impl Pattern {
    /// Matches anywhere in the text, unless it is anchored.
    pub fn regex(regex: &str) -> Result<Self, PatternError> {
        parse(regex, false)?;
        Ok(Self { regex: regex.to_owned() })
    }

    /// A wildcard over the whole text: `*` is any run of characters and `?` is any one.
    pub fn glob(glob: &str) -> Self {
        let mut regex = String::from("^");
        for character in glob.chars() {
            match character {
                '*' => regex.push_str(".*"),
                '?' => regex.push_str(r"(?:[^\x80-\xBF][\x80-\xBF]*)"),
                _ => regex_syntax::escape_into(character.encode_utf8(&mut [0; 4]), &mut regex),
            }
        }
        regex.push('$');
        Self { regex }
    }

    /// The same pattern, held to the whole of the text.
    pub fn whole(&self) -> Self {
        Self { regex: format!("^(?:{})$", self.regex) }
    }

    /// Matches where any of `patterns` does.
    pub fn any_of(patterns: &[Self]) -> Self {
        let groups: Vec<String> = patterns.iter().map(|pattern| format!("(?:{})", pattern.regex)).collect();
        Self { regex: groups.join("|") }
    }

    pub fn as_regex(&self) -> &str {
        &self.regex
    }

    /// The parsed form for matching `field`. Hosts and methods ignore letter case.
    pub fn to_hir(&self, field: &Field) -> Result<Hir, PatternError> {
        parse(&self.regex, matches!(field, Field::Host | Field::Method))
    }
}

/// Requests are bytes, so Unicode classes are only switched on for a pattern that needs them.
fn parse(regex: &str, ignore_case: bool) -> Result<Hir, PatternError> {
    let attempt = |unicode: bool| {
        let mut parser = ParserBuilder::new();
        parser.utf8(false).unicode(unicode).dot_matches_new_line(true).case_insensitive(ignore_case);
        parser.build().parse(regex).map_err(|error| match error {
            regex_syntax::Error::Parse(error) => PatternError(error.kind().to_string()),
            regex_syntax::Error::Translate(error) => PatternError(error.kind().to_string()),
            other => PatternError(other.to_string()),
        })
    };
    let hir = attempt(false).or_else(|_| attempt(true))?;
    if hir.properties().look_set().contains_word_unicode() {
        return Err(PatternError(r"\b cannot be used beside Unicode classes; write (?-u:\b)".to_owned()));
    }
    Ok(hir)
}
