//! Bounds on what a config may take to load. Each is checked before the memory is taken.

use std::cell::Cell;

use toml_parser::Source;
use toml_parser::lexer::TokenKind;

use super::node::{Fault, Node};

/// The parser takes up to about 75 bytes for each token, however short that is.
const MAX_TOKENS: usize = 10_000_000;
/// What a table and a list take, in tokens.
const TABLE: usize = 16;
const LIST: usize = 4;

pub(super) fn check_tokens(text: &str) -> Result<(), Fault> {
    let (mut count, mut starts_line) = (0, true);
    for token in Source::new(text).lex() {
        let offset = token.span().start();
        count += match token.kind() {
            TokenKind::LeftCurlyBracket => TABLE,
            TokenKind::LeftSquareBracket if starts_line => TABLE,
            TokenKind::LeftSquareBracket => LIST,
            // Any dot in a key may make a table. That of the one header which can come in great numbers does not.
            TokenKind::Dot if !text.as_bytes()[..offset].ends_with(b"[[client") => TABLE,
            _ => 1,
        };
        if count > MAX_TOKENS {
            let message = format!(
                "the file has too many values and tables to load (over {MAX_TOKENS} tokens by this line); \
                 move long lists of addresses to a rule's `client_file`, and join overrides into networks"
            );
            return Err(Fault { offset, message });
        }
        starts_line = token.kind() == TokenKind::Newline || (starts_line && token.kind() == TokenKind::Whitespace);
    }
    Ok(())
}

/// What is added up over a whole config. A file counts each time that it is named, since each use has its own copy.
#[derive(Clone, Copy)]
pub(super) enum Total {
    FileBytes,
    ScriptBytes,
    Networks,
    PatternBytes,
}

impl Total {
    pub(super) fn most(self) -> usize {
        match self {
            Self::FileBytes => 256 << 20,
            Self::ScriptBytes => 32 << 20,
            Self::Networks => 8_000_000,
            Self::PatternBytes => 16 << 20,
        }
    }

    fn excess(self) -> String {
        let (most, mib) = (self.most(), self.most() >> 20);
        match self {
            Self::FileBytes => format!(
                "the lists, pages, scripts and certificates come to over {mib} MiB, each counted as often as it is \
                 named; shorten them, or merge the rules that name the same file"
            ),
            Self::ScriptBytes => format!(
                "the scripts come to over {mib} MiB, each counted as often as it is named; shorten them, or merge \
                 the rules that name the same one"
            ),
            Self::Networks => format!(
                "the list files hold over {most} networks, each file counted as often as it is named; join \
                 addresses into networks, or merge the rules that name the same file"
            ),
            Self::PatternBytes => format!("the patterns come to over {mib} MiB; shorten the longest lists"),
        }
    }
}

#[derive(Default)]
pub(super) struct Totals([Cell<usize>; 4]);

impl Totals {
    /// `node` is what brings the `amount`.
    pub(super) fn add(&self, total: Total, amount: usize, node: &Node<'_>) -> Result<(), Fault> {
        let sum = &self.0[total as usize];
        sum.set(sum.get().saturating_add(amount));
        if sum.get() > total.most() { Err(node.fault(total.excess())) } else { Ok(()) }
    }
}
