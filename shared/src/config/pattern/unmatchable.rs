//! Finds patterns that cannot match a field as ratewall reads it, and says why.
//!
//! Each thing that is known of a field's text is a small automaton. A pattern that has no way through one cannot match.

use regex_syntax::hir::{Class, Hir, HirKind, Look};

use crate::policy::{Field, Pattern};

/// A longer pattern is not examined.
const MAX_LEN: usize = 4 << 10;
/// Nested repeats multiply the steps of a walk. Past this many, the pattern is taken to be sound.
const MAX_STEPS: usize = 20_000;

/// Something that is true of a field's text.
struct Shape {
    /// Those that text can lead to are 1 to this. 0 is before the first byte.
    states: u8,
    /// `None` where the byte cannot come. The end of the text is `END`.
    next: fn(u8, Byte) -> Option<u8>,
    advice: &'static str,
}

type Byte = Option<u8>;
const END: Byte = None;

/// A shape that remembers nothing of the text so far.
const fn simple(next: fn(u8, Byte) -> Option<u8>, advice: &'static str) -> Shape {
    Shape { states: 1, next, advice }
}

const ANCHORS: Shape = simple(
    |_, _| Some(1),
    r"it can never match, since it needs text before a ^ or after a $; write \^ or \$ for the sign itself",
);
const BACKSPACE: Shape = simple(
    |_, byte| (byte != Some(8)).then_some(1),
    r#"it can never match, since "\b" in double quotes is a backspace; put the pattern in 'single quotes'"#,
);
const LEADING_SLASH: Shape = Shape {
    states: 2,
    next: |state, byte| match (state, byte) {
        (0, Some(b'*')) => Some(2),
        (0, Some(b'/')) | (1, _) | (2, END) => Some(1),
        _ => None,
    },
    advice: "it can never match, since a path starts with a slash; start it with /, and match a host by `host`",
};
const RESOLVED: Shape = Shape {
    states: 4,
    next: |state, byte| match (state, byte) {
        (2.., Some(b'/')) | (3.., END) => None,
        (_, Some(b'/')) => Some(2),
        (2 | 3, Some(b'.')) => Some(state + 1),
        _ => Some(1),
    },
    advice: "it can never match, since //, /./ and /../ are resolved first; write the path that they lead to",
};
const NO_QUERY: Shape = simple(
    |_, byte| (byte != Some(b'?')).then_some(1),
    "it cannot match a query, since a path ends before the ?; move that part to `query`",
);
const NO_FRAGMENT: Shape = simple(
    |_, byte| (byte != Some(b'#')).then_some(1),
    "it cannot match a fragment, since a request has none; leave out the # and what follows",
);
const DECODED: Shape = Shape {
    states: 3,
    next: |state, byte| match (state, byte) {
        (_, Some(b'%')) => Some(2),
        (2, Some(digit)) if digit.is_ascii_hexdigit() => Some(3),
        (3, Some(digit)) if digit.is_ascii_hexdigit() => None,
        _ => Some(1),
    },
    advice: "it can never match an escape that is sent so, since the path is percent-decoded first; write the \
             character itself, such as a space for %20, or \\x25 for the % of a path that is escaped twice",
};
/// After a `%` and one digit, the state is 3 plus that digit.
const QUERY_ESCAPES: Shape = Shape {
    states: 18,
    next: |state, byte| match (state, byte.map(|byte| (byte, char::from(byte).to_digit(16)))) {
        (_, Some((b'%', _))) => Some(2),
        (2.., Some((b'a'..=b'f', _))) => None,
        (2, Some((_, Some(digit)))) => Some(3 + digit as u8),
        (3.., Some((_, Some(digit)))) => {
            let escaped = (state - 3) << 4 | digit as u8;
            (!escaped.is_ascii_alphanumeric() && !b"-._~".contains(&escaped)).then_some(1)
        }
        _ => Some(1),
    },
    advice: "it can never match, since in a query the escapes of letters, digits and -._~ are decoded, and the others \
             are put in upper case; write it so, as in a%2Fb",
};
const QUERY_SPACE: Shape = simple(
    |_, byte| (byte != Some(b' ')).then_some(1),
    r"it can never match, since a space in a query stays escaped; write (\+|%20)",
);
const QUERY_START: Shape = simple(
    |state, byte| ((state, byte) != (0, Some(b'?'))).then_some(1),
    "it can never match, since the query starts after the ?; leave that out",
);
const BARE_HOST: Shape = simple(
    |_, byte| (byte != Some(b'/')).then_some(1),
    "it can never match, since a host has no scheme or path; write the name alone, and match the path by `path`",
);
const NO_PORT: Shape = simple(
    |_, byte| (byte != Some(b':')).then_some(1),
    "it can never match, since a host is read without its port; leave that out, and match it by `port`",
);
const NO_FINAL_DOT: Shape = Shape {
    states: 2,
    next: |state, byte| ((state, byte) != (2, END)).then_some(if byte == Some(b'.') { 2 } else { 1 }),
    advice: "it can never match, since a host is read without its final dot; leave that out",
};
const ASCII_HOST: Shape = simple(
    |_, byte| byte.is_none_or(|byte| byte.is_ascii()).then_some(1),
    "it can never match, since clients send such a name in Punycode; write its xn-- form",
);
const ONE_WORD: Shape = simple(
    |_, byte| (byte != Some(b' ')).then_some(1),
    "it can never match, since no host or method has a space; remove that, and write 'a|b' for either",
);
const ONE_COOKIE: Shape = simple(
    |_, byte| (byte != Some(b';')).then_some(1),
    "it can never match, since a cookie's value ends before the ;, so give each cookie a pattern of its own",
);
const TRIMMED: Shape = Shape {
    states: 2,
    next: |state, byte| match (state, byte) {
        (0, Some(b' ')) | (2, END) => None,
        _ => Some(if byte == Some(b' ') { 2 } else { 1 }),
    },
    advice: "it can never match, since a value is read without the spaces around it; leave those out",
};

const WHOLE_URL: &str = "it cannot match the request's own scheme and host, which are no part of its path; start it at \
                         the path's first /, and match the host by `host`";
const OPTIONAL: &str = "its ? does not stand for the start of a query; write \\? in a URL rule, and in a [[rule]] move \
                        that part to `query`";
const GLOB_LIST: &str = "a comma or brace in a wildcard is only text; write a list, such as [\"*.pl\", \"*.cgi\"]";
const GLOB_AS_REGEX: &str = "it is read as a wildcard, in which ^, $ and \\ are only text; leave those out, or write it \
                             as a regular expression, without `glob`";

/// Why the pattern does not match what it seems meant to, and the cure. `glob` is its text if it is a wildcard.
pub(super) fn advice(pattern: &Pattern, glob: Option<&str>, field: &Field) -> Option<&'static str> {
    let regex = Some(pattern.as_regex()).filter(|regex| regex.len() <= MAX_LEN)?;
    let written = glob.unwrap_or(regex);
    let hir = pattern.to_hir(field).ok()?;
    let mut shapes = [&ANCHORS, &BACKSPACE].into_iter().chain(shapes(regex, field));
    let found = shapes.find(|shape| !shape.admits(&hir)).map(|shape| shape.advice);
    let is_on_path = matches!(field, Field::Path | Field::Url);
    if is_on_path && (starts_with_host(written) || (found.is_some() && written.contains("://"))) {
        Some(WHOLE_URL)
    } else if (is_on_path || *field == Field::Host)
        && glob.is_some_and(|glob| glob.starts_with('^') || glob.ends_with('$') || glob.contains(r"\."))
    {
        Some(GLOB_AS_REGEX)
    } else if is_on_path && glob.is_some_and(is_list) {
        Some(GLOB_LIST)
    } else {
        found.or((is_on_path && has_pasted_query(written)).then_some(OPTIONAL))
    }
}

fn shapes(regex: &str, field: &Field) -> Vec<&'static Shape> {
    // A pattern for any escape, such as `%[0-9a-f]{2}`, is there to catch those that are escaped twice.
    let has_escape =
        regex.as_bytes().windows(3).any(|text| text[0] == b'%' && text[1..].iter().all(u8::is_ascii_hexdigit));
    let if_escaped = |shape| has_escape.then_some(shape);
    match field {
        Field::Path => {
            [&LEADING_SLASH, &RESOLVED, &NO_QUERY, &NO_FRAGMENT].into_iter().chain(if_escaped(&DECODED)).collect()
        }
        Field::Url => {
            // A query may hold anything, so a pattern is only judged as a path if it is plainly one.
            let start = regex.trim_start_matches("(?i)");
            let is_rooted = start.trim_start_matches(['^', '\\']).starts_with('/');
            let is_path = |text: &str| is_rooted && !text.contains(['=', '&', '*', '+', '?']);
            let resolved = (is_path(start) && start.starts_with('^')).then_some(&RESOLVED);
            let escapes =
                if_escaped(if start.split('%').next().is_some_and(is_path) { &DECODED } else { &QUERY_ESCAPES });
            [&LEADING_SLASH, &NO_FRAGMENT].into_iter().chain(resolved).chain(escapes).collect()
        }
        Field::Query => {
            [&QUERY_START, &QUERY_SPACE, &NO_FRAGMENT].into_iter().chain(if_escaped(&QUERY_ESCAPES)).collect()
        }
        Field::Host => {
            let is_ipv6 = regex.contains(r"\[") || regex.replace("?:", "").matches(':').count() > 1;
            [&BARE_HOST, &ONE_WORD, &NO_FINAL_DOT, &ASCII_HOST]
                .into_iter()
                .chain((!is_ipv6).then_some(&NO_PORT))
                .collect()
        }
        Field::Method => vec![&ONE_WORD],
        Field::Cookie(_) => vec![&ONE_COOKIE],
        Field::UserAgent | Field::Header(_) => vec![&TRIMMED],
    }
}

/// As `https://example.com/a` does. A bare `https?://` looks for a URL in a query.
fn starts_with_host(text: &str) -> bool {
    let text = text.trim_start_matches("(?i)").replace('\\', "");
    let rest = ["http://", "https://", "https?://"].iter().find_map(|scheme| text.strip_prefix(scheme));
    rest.is_some_and(|rest| rest.starts_with(char::is_alphabetic))
}

/// As `/search?q=1` has.
fn has_pasted_query(text: &str) -> bool {
    let is_in_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
    text.split_once('?').is_some_and(|(path, query)| {
        let is_path = path.contains('/') && !path.contains('&') && path.ends_with(|c| is_in_name(c) || c == '/');
        is_path && query.starts_with(is_in_name) && query.trim_start_matches(is_in_name).starts_with('=')
    })
}

/// As `*.pl,*.cgi` and `*.{pl,cgi}` are.
fn is_list(glob: &str) -> bool {
    let braced = glob.split_once('{').and_then(|(_, rest)| rest.split_once('}'));
    [",*.", ", *.", ",/", ", /"].iter().any(|joint| glob.contains(joint))
        || braced.is_some_and(|(inside, _)| inside.contains(','))
}

/// A bit for each of a shape's states, and two more for the end of the text.
type States = u32;
const ENDED: States = 1 << 30;
const ENDED_EMPTY: States = 1 << 31;

impl Shape {
    fn admits(&self, hir: &Hir) -> bool {
        let mut steps = MAX_STEPS;
        self.walk(hir, (2 << self.states) - 1, &mut steps) != 0 || steps == 0
    }

    /// The states in which a match of `hir` can end, if it starts in one of `from`.
    fn walk(&self, hir: &Hir, from: States, steps: &mut usize) -> States {
        *steps = steps.saturating_sub(1);
        if from == 0 || *steps == 0 {
            return 0;
        }
        match hir.kind() {
            HirKind::Look(Look::Start) => from & (1 | ENDED_EMPTY),
            HirKind::Look(Look::End) => {
                let ended = |states, bit| if self.step(states, END) == 0 { 0 } else { bit };
                from & (ENDED | ENDED_EMPTY) | ended(from & 1, ENDED_EMPTY) | ended(from & !1, ENDED)
            }
            HirKind::Empty | HirKind::Look(_) => from,
            HirKind::Literal(literal) => literal.0.iter().fold(from, |states, &byte| self.step(states, Some(byte))),
            HirKind::Class(Class::Bytes(class)) => {
                self.step_any(from, class.iter().flat_map(|range| range.start()..=range.end()))
            }
            HirKind::Class(Class::Unicode(class)) => {
                // No shape tells one byte beyond ASCII from another.
                let byte = |character| u32::from(character).min(0x80) as u8;
                self.step_any(from, class.iter().take(0x81).flat_map(|range| byte(range.start())..=byte(range.end())))
            }
            HirKind::Capture(group) => self.walk(&group.sub, from, steps),
            HirKind::Concat(items) => items.iter().fold(from, |states, item| self.walk(item, states, steps)),
            HirKind::Alternation(items) => items.iter().fold(0, |states, item| states | self.walk(item, from, steps)),
            // Any more than two are taken as two or more, which can only let more through.
            HirKind::Repetition(repeat) => {
                let mut states = (0..repeat.min.min(2)).fold(from, |states, _| self.walk(&repeat.sub, states, steps));
                loop {
                    match self.walk(&repeat.sub, states, steps) & !states {
                        0 => return states,
                        more => states |= more,
                    }
                }
            }
        }
    }

    fn step(&self, from: States, byte: Byte) -> States {
        let states = (0..=self.states).filter(|state| from >> state & 1 == 1);
        states.filter_map(|state| (self.next)(state, byte)).fold(0, |states, state| states | 1 << state)
    }

    fn step_any(&self, from: States, bytes: impl Iterator<Item = u8>) -> States {
        let (mut states, all) = (0, (2 << self.states) - 2);
        for byte in bytes {
            states |= self.step(from, Some(byte));
            if states == all {
                break;
            }
        }
        states
    }
}
