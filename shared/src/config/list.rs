//! Lists of networks, as people write them and as they are published and exported.
//!
//! A file is read whole or refused: whatever might be an address and is not understood is an error.

mod directives;
mod entry;
mod json;
mod lines;
mod record;

use std::collections::BTreeSet;

use ipnet::IpNet;

/// One bit of a `Labels` each.
pub(super) const MAX_ONLY: usize = 8;
/// How many names of a file's parts a message shows.
const NAMES_SHOWN: usize = 6;
const CHOOSE: &str = "choose with { path = \"…\", only = \"NAME\" }";

/// What is said about a file, and on which of its lines.
pub(super) struct Remark {
    pub(super) line: Option<usize>,
    pub(super) message: String,
}

impl Remark {
    fn whole(message: impl Into<String>) -> Self {
        Self { line: None, message: message.into() }
    }
}

pub(super) struct List {
    pub(super) entries: Vec<Entry>,
    pub(super) warnings: Vec<Remark>,
    /// Says so if the file has several parts, such as a cloud's services, and all were taken.
    pub(super) mixture: Option<String>,
}

pub(super) struct Entry {
    /// With any host bits as written.
    pub(super) network: IpNet,
    /// 0 where it is not known.
    pub(super) line: u32,
    labels: Labels,
}

/// Which words of `only` something goes by.
type Labels = u8;

/// Takes the entries that go by all the words of `only`. `most` bounds those of the whole file.
pub(super) fn read(text: &str, only: &[&str], most: usize) -> Result<List, Remark> {
    let mut reader = Reader { only, most, ..Reader::default() };
    match json::start(text) {
        Some(start) => json::read(&mut reader, text, start)?,
        None => lines::read(&mut reader, text)?,
    }
    reader.finish()
}

#[derive(Default)]
struct Reader<'a> {
    only: &'a [&'a str],
    most: usize,
    line: u32,
    entries: Vec<Entry>,
    warnings: Vec<Remark>,
    /// The first word that lets an entry in, and the first that keeps one out.
    verdicts: [Option<String>; 2],
    /// Parts that may mean opposite things, such as a firewall's sets.
    sets: Names,
    /// Parts that are of one kind, such as a cloud's services.
    parts: Names,
    lengths: record::Lengths,
}

/// The first few for each IP version. Many files have one part for each, and those belong together.
#[derive(Default)]
struct Names([BTreeSet<String>; 2]);

impl Names {
    fn add(&mut self, name: &str, network: &IpNet) {
        let names = &mut self.0[usize::from(network.addr().is_ipv6())];
        if names.len() < NAMES_SHOWN && !names.contains(name) {
            names.insert(name.to_owned());
        }
    }

    fn several(&self) -> Option<String> {
        let names = self.0.iter().find(|names| names.len() > 1)?;
        let more = if names.len() == NAMES_SHOWN { ", …" } else { "" };
        Some(names.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", ") + more)
    }
}

impl Reader<'_> {
    fn labels(&self, word: &str) -> Labels {
        let matches = self.only.iter().enumerate().filter(|(_, only)| only.eq_ignore_ascii_case(word.trim()));
        matches.fold(0, |labels, (bit, _)| labels | 1 << bit)
    }

    fn add(&mut self, networks: &[IpNet], labels: Labels) -> Result<(), String> {
        if self.entries.len() + networks.len() > self.most {
            return Err(format!("there are over {} networks; join addresses into networks", self.most));
        }
        self.entries.extend(networks.iter().map(|&network| Entry { network, line: self.line, labels }));
        Ok(())
    }

    /// For a word beside an entry, which may say what is to be done with it.
    fn note_verdict(&mut self, word: &str) {
        const WORDS: [&[&str]; 2] = [
            &["allow", "allowed", "accept", "permit", "whitelist", "allowlist"],
            &["deny", "denied", "drop", "reject", "block", "blocked", "blacklist", "blocklist", "denylist"],
        ];
        for (seen, words) in self.verdicts.iter_mut().zip(WORDS) {
            if seen.is_none() && words.iter().any(|known| known.eq_ignore_ascii_case(word)) {
                *seen = Some(word.to_owned());
            }
        }
    }

    fn warn_if_empty(&mut self) {
        if self.entries.is_empty() {
            self.warnings.push(Remark::whole("holds no address, and matches nobody; check how it was made"));
        }
    }

    fn finish(mut self) -> Result<List, Remark> {
        self.warnings.extend(self.lengths.check()?);
        if self.only.is_empty() {
            if let [Some(allow), Some(deny)] = &self.verdicts {
                return Err(Remark::whole(format!(
                    "has both `{allow}` and `{deny}` entries, which mean opposite things; split it, or {CHOOSE}"
                )));
            }
            if let Some(sets) = self.sets.several() {
                return Err(Remark::whole(format!(
                    "holds several sets ({sets}), which may mean opposite things; split it, or {CHOOSE}"
                )));
            }
        } else if !self.entries.is_empty() {
            let all = Labels::MAX >> (MAX_ONLY - self.only.len());
            self.entries.retain(|entry| entry.labels == all);
            if self.entries.is_empty() {
                let words = self.only.iter().map(|word| quoted(word)).collect::<Vec<_>>().join(" and ");
                let parts = self.sets.several().or(self.parts.several());
                let parts = parts.map(|parts| format!(", such as {parts}")).unwrap_or_default();
                return Err(Remark::whole(format!("no address in it goes by {words}; give `only` its words{parts}")));
            }
        }
        let parts = self.parts.several().filter(|_| self.only.is_empty());
        let mixture = parts.map(|parts| format!("has several parts ({parts}), and all of them are taken; {CHOOSE}"));
        Ok(List { entries: self.entries, warnings: self.warnings, mixture })
    }
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.trim().chars().take(80).collect::<String>())
}

fn not_an_entry(text: &str) -> String {
    format!(
        "{} is not an address, network or range; write one a line, such as 192.0.2.0/24 or 192.0.2.5-192.0.2.9, \
         and put # before anything else",
        quoted(text)
    )
}
