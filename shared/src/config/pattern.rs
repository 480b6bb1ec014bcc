//! Patterns as people write them: bare, between slashes, as wildcards, or in lists.

mod unmatchable;

use super::node::{Fault, Node, Warnings};
use super::schema;
use super::size::{Total, Totals};
use crate::policy::{Field, Pattern, PatternError};

/// How plain text is read.
#[derive(Clone, Copy)]
pub(super) enum Bare {
    Regex,
    Glob,
}

/// Only so many entries of a list are examined for whether they can match.
const MAX_EXAMINED: usize = 10_000;

/// Servers run a file of these kinds whatever follows its name in the path.
const SCRIPTS: [&str; 13] =
    ["pl", "cgi", "fcgi", "php", "phtml", "py", "rb", "jsp", "jspx", "asp", "aspx", "ashx", "cfm"];

/// Reads the patterns on one field.
pub(super) struct Reader<'a> {
    pub(super) field: &'a Field,
    /// What they match is let off a limit.
    pub(super) exempts: bool,
    pub(super) totals: &'a Totals,
    pub(super) warnings: &'a mut Warnings,
}

impl Reader<'_> {
    /// A condition's pattern, or its list of them.
    pub(super) fn of_condition(&mut self, node: &Node<'_>, bare: Bare) -> Result<Pattern, Fault> {
        let (field, mut count) = (self.field, 0);
        let mut patterns = node.one_or_more(|item| {
            let (pattern, glob) = one(item, field, bare)?;
            count += 1;
            if count <= MAX_EXAMINED {
                self.examine(item, &pattern, glob);
            }
            self.finish(item, pattern)
        })?;
        let any = if patterns.len() == 1 { patterns.remove(0) } else { Pattern::any_of(&patterns) };
        let pattern = if *field == Field::Method { any.whole() } else { any };
        // Patterns that are sound alone can clash once joined, by a group's name for one.
        pattern.parts(field).try_for_each(|part| part.map(drop)).map_err(|error| bad_pattern(node, &error))?;
        Ok(pattern)
    }

    pub(super) fn of_url_rule(&mut self, node: &Node<'_>) -> Result<Pattern, Fault> {
        let text = short(node, node.text()?)?;
        let regex = between_slashes(text).unwrap_or(text);
        check_can_match(node, regex, self.field)?;
        let pattern = Pattern::regex(regex).map_err(|error| {
            node.fault(format!(
                "bad regular expression: {error}; correct it, with \\ before a sign that is meant as text"
            ))
        })?;
        self.examine(node, &pattern, None);
        self.finish(node, pattern)
    }

    fn examine(&mut self, node: &Node<'_>, pattern: &Pattern, glob: Option<&str>) {
        if let Some(advice) = unmatchable::advice(pattern, glob, self.field) {
            self.warnings.add("unmatchable", node.fault(advice));
        }
    }

    /// It is counted as a regular expression, into which a wildcard grows.
    fn finish(&self, node: &Node<'_>, pattern: Pattern) -> Result<Pattern, Fault> {
        self.totals.add(Total::PatternBytes, short(node, pattern.as_regex())?.len(), node)?;
        let takes_path_info = matches!(self.field, Field::Path | Field::Url) && !self.exempts;
        let wider = takes_path_info.then(|| with_path_info(pattern.as_regex())).flatten();
        Ok(pattern.widened_to(wider))
    }
}

/// For a pattern on all scripts of a kind, such as `*.pl`, the one that also matches `/a.pl/more`.
/// One that names a script is left alone: what follows `/index.php` is often a whole site.
fn with_path_info(regex: &str) -> Option<Pattern> {
    let (start, end) = [r"(\?|$)", r"($|\?)", "$"].iter().find_map(|end| Some((regex.strip_suffix(end)?, end)))?;
    let (name, kinds) = start.rsplit_once(r"\.")?;
    let group = kinds.strip_prefix("(?:").or(kinds.strip_prefix('(')).and_then(|inner| inner.strip_suffix(')'));
    let is_script = |kind: &str| SCRIPTS.iter().any(|script| script.eq_ignore_ascii_case(kind));
    let are_scripts = group.map_or(is_script(kinds), |kinds| kinds.split('|').all(is_script));
    let has_any_name = matches!(name, "" | "(?i)") || name.ends_with(['*', '+']);
    (are_scripts && has_any_name).then(|| Pattern::regex(&format!("{start}(?:/|{end})")).ok()).flatten()
}

fn short<'a>(node: &Node<'_>, text: &'a str) -> Result<&'a str, Fault> {
    if text.len() > Pattern::MAX_LEN {
        let most = Pattern::MAX_LEN >> 20;
        return Err(node.fault(format!("the pattern is over {most} MiB; give a [[rule]] a list of shorter ones")));
    }
    Ok(text)
}

/// With its text, if it is a wildcard.
fn one<'a>(node: &Node<'a>, field: &Field, bare: Bare) -> Result<(Pattern, Option<&'a str>), Fault> {
    let glob = |text| Ok((Pattern::glob(short(node, text)?), Some(text)));
    match (node.as_text(), bare) {
        (Some(text), Bare::Regex) => return Ok((regex(node, text, field)?, None)),
        (Some(text), Bare::Glob) => return glob(text),
        (None, _) => {}
    }
    if node.pairs().is_none_or(|pairs| pairs.len() != 1) {
        return Err(node.expected("a regular expression in quotes, { glob = \"...\" } or { regex = '...' }"));
    }
    let table = node.section(schema::PATTERN)?;
    match table.get("glob") {
        Some(text) => glob(text.text()?),
        None => Ok((regex(node, table.require("regex", "'^/login$'")?.text()?, field)?, None)),
    }
}

/// `/api/` is a fair pattern for a path, so slashes only go where they could not be text.
fn regex(node: &Node<'_>, text: &str, field: &Field) -> Result<Pattern, Fault> {
    let regex = between_slashes(short(node, text)?).filter(|_| has_stray_slash(text, field)).unwrap_or(text);
    check_can_match(node, regex, field)?;
    Pattern::regex(regex).map_err(|error| bad_pattern(node, &error))
}

fn between_slashes(text: &str) -> Option<&str> {
    text.strip_prefix('/')?.strip_suffix('/').filter(|inner| !inner.is_empty())
}

/// A slash before the start, after the end, or in a name.
fn has_stray_slash(regex: &str, field: &Field) -> bool {
    let before_end = regex.trim_end_matches(|c: char| c.is_ascii_alphabetic()).strip_suffix("$/");
    let is_unescaped = |before: &str| before.chars().rev().take_while(|&c| c == '\\').count() % 2 == 0;
    regex.starts_with(if is_name(field) { "/" } else { "/^" }) || before_end.is_some_and(is_unescaped)
}

/// These hold no slash and no comma.
fn is_name(field: &Field) -> bool {
    matches!(field, Field::Host | Field::Method)
}

fn check_can_match(node: &Node<'_>, regex: &str, field: &Field) -> Result<(), Fault> {
    if has_stray_slash(regex, field) {
        return Err(node.fault(
            "this can never match, since a slash around it is read as text; leave out those slashes and any flags, \
             and start with (?i) to ignore letter case",
        ));
    }
    if is_name(field) && split_names(regex).len() > 1 {
        return Err(node.fault("this can never match, since no host or method has a comma; write 'a|b' for either"));
    }
    Ok(())
}

/// Splits patterns for hosts or methods at each comma that is no part of their syntax, as that of `a{1,3}` is.
pub fn split_names(text: &str) -> Vec<&str> {
    let (mut depth, mut is_escaped) = (0_usize, false);
    let separates = |character| {
        match (std::mem::take(&mut is_escaped), character) {
            (false, '\\') => is_escaped = true,
            (false, '(' | '[' | '{') => depth += 1,
            (false, ')' | ']' | '}') => depth = depth.saturating_sub(1),
            (false, ',') => return depth == 0,
            _ => {}
        }
        false
    };
    text.split(separates).map(str::trim).collect()
}

fn bad_pattern(node: &Node<'_>, error: &PatternError) -> Fault {
    node.fault(format!("bad regular expression: {error}; correct it, or write a wildcard as {{ glob = \"*.pl\" }}"))
}
