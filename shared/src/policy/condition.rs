//! What a rule matches.

use std::convert::Infallible;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use regex_syntax::ast::{self, Ast, ClassSetItem, Flag};
use regex_syntax::hir::Hir;
use regex_syntax::hir::translate::TranslatorBuilder;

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
    /// Of the client's frames. 0 is untagged.
    #[doc(hidden)]
    pub vlans: Vec<u16>,
    /// On the server name in a TLS ClientHello, which is matched as a host is.
    pub sni: Option<Pattern>,
    pub text: Vec<(Field, Pattern)>,
}

impl Conditions {
    #[doc(hidden)]
    pub const MAX_VLAN: u16 = 4_094;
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
    /// Where a long list is cut, at a `|` between its entries, to be parsed a part at a time.
    cuts: Vec<usize>,
    /// What is matched in its place, where that is more than was written.
    wider: Option<Box<Pattern>>,
}

/// A part of a list ends before the entry that would take it past this.
const PART_LEN: usize = 256 << 10;
/// A Unicode class of two or three bytes takes several kilobytes.
const MAX_UNICODE_CLASSES: usize = 5_000;

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
#[error("{0}")]
pub struct PatternError(String);

impl Pattern {
    /// The longest regular expression, other than a list. Parsing takes up to 400 bytes for each of its own.
    pub const MAX_LEN: usize = 1 << 20;

    fn uncut(regex: String) -> Self {
        Self { regex, cuts: Vec::new(), wider: None }
    }

    /// Matches anywhere in the text, unless it is anchored.
    pub fn regex(regex: &str) -> Result<Self, PatternError> {
        parse(regex, false)?;
        Ok(Self::uncut(regex.to_owned()))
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
        Self::uncut(regex)
    }

    /// The same pattern, held to the whole of the text.
    pub fn whole(&self) -> Self {
        Self::uncut(format!("^(?:{})$", self.regex))
    }

    /// Matches where any of `patterns` does.
    pub fn any_of(patterns: &[Self]) -> Self {
        let is_widened = patterns.iter().any(|pattern| pattern.wider.is_some());
        let wider = is_widened.then(|| Self::joined(patterns.iter().map(Self::as_matched)).into());
        Self { wider, ..Self::joined(patterns.iter()) }
    }

    fn joined<'a>(patterns: impl Iterator<Item = &'a Self>) -> Self {
        let (mut regex, mut cuts) = (String::new(), Vec::new());
        for pattern in patterns {
            if !regex.is_empty() {
                if regex.len() + pattern.regex.len() > cuts.last().unwrap_or(&0) + PART_LEN {
                    cuts.push(regex.len());
                }
                regex.push('|');
            }
            regex.extend(["(?:", &pattern.regex, ")"]);
        }
        Self { regex, cuts, wider: None }
    }

    /// It is still shown as it was written.
    pub(crate) fn widened_to(self, wider: Option<Self>) -> Self {
        Self { wider: wider.map(Box::new), ..self }
    }

    fn as_matched(&self) -> &Self {
        self.wider.as_deref().unwrap_or(self)
    }

    pub fn as_regex(&self) -> &str {
        &self.regex
    }

    /// The parsed form for matching `field`. Hosts and methods ignore letter case.
    pub fn to_hir(&self, field: &Field) -> Result<Hir, PatternError> {
        self.parts(field).collect::<Result<_, _>>().map(Hir::alternation)
    }

    /// As [`Self::to_hir`], in parts of a bounded size. The pattern matches where any of them does.
    #[doc(hidden)]
    pub fn parts(&self, field: &Field) -> impl Iterator<Item = Result<Hir, PatternError>> {
        let Self { regex, cuts, .. } = self.as_matched();
        let starts = [0].into_iter().chain(cuts.iter().map(|cut| cut + 1));
        let ends = cuts.iter().copied().chain([regex.len()]);
        let ignore_case = matches!(field, Field::Host | Field::Method);
        starts.zip(ends).map(move |(start, end)| parse(&regex[start..end], ignore_case))
    }
}

/// Requests are bytes, so Unicode classes are only switched on for a pattern that needs them.
fn parse(regex: &str, ignore_case: bool) -> Result<Hir, PatternError> {
    // With room for the brackets that a list or `whole` adds.
    if regex.len() > Pattern::MAX_LEN + 16 {
        return Err(PatternError(format!("it is over {} MiB", Pattern::MAX_LEN >> 20)));
    }
    let ast = ast::parse::Parser::new().parse(regex).map_err(|error| PatternError(error.kind().to_string()))?;
    let Ok(classes) = ast::visit(&ast, Classes::default());
    let attempt = |unicode: bool| {
        if (unicode || classes.has_unicode_flag) && classes.count > MAX_UNICODE_CLASSES {
            return Err(PatternError(format!("it uses Unicode, and has over {MAX_UNICODE_CLASSES} classes")));
        }
        let mut translator = TranslatorBuilder::new();
        translator.utf8(false).unicode(unicode).dot_matches_new_line(true).case_insensitive(ignore_case);
        translator.build().translate(regex, &ast).map_err(|error| PatternError(error.kind().to_string()))
    };
    let hir = attempt(false).or_else(|_| attempt(true))?;
    if hir.properties().look_set().contains_word_unicode() {
        return Err(PatternError(r"\b cannot be used beside Unicode classes; write (?-u:\b)".to_owned()));
    }
    Ok(hir)
}

/// Counts the classes that Unicode can make large.
#[derive(Default)]
struct Classes {
    count: usize,
    has_unicode_flag: bool,
}

impl ast::Visitor for Classes {
    type Output = Self;
    type Err = Infallible;

    fn finish(self) -> Result<Self, Infallible> {
        Ok(self)
    }

    fn visit_pre(&mut self, ast: &Ast) -> Result<(), Infallible> {
        self.count += usize::from(matches!(ast, Ast::ClassPerl(_) | Ast::ClassUnicode(_)));
        let flags = match ast {
            Ast::Flags(set) => Some(&set.flags),
            Ast::Group(group) => group.flags(),
            _ => None,
        };
        self.has_unicode_flag |= flags.and_then(|flags| flags.flag_state(Flag::Unicode)) == Some(true);
        Ok(())
    }

    fn visit_class_set_item_pre(&mut self, item: &ClassSetItem) -> Result<(), Infallible> {
        // Ignoring case adds an entry for each letter of a range.
        let is_wide = matches!(item, ClassSetItem::Range(range) if !range.end.c.is_ascii());
        self.count += usize::from(is_wide || matches!(item, ClassSetItem::Perl(_) | ClassSetItem::Unicode(_)));
        Ok(())
    }
}
