//! The files that a config names: network lists, pages, scripts and the country database.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use ipnet::IpNet;

use super::node::{Fault, Node, Warnings};
use super::size::{Total, Totals};
use super::{client, list, schema};
use crate::policy::{Countries, Pem, Response, Script};
use crate::text::{self, TextError, TextFile};
use crate::tls;

const MAX_DATABASE: u64 = 2 << 30;
const MAX_LIST: u64 = 256 << 20;
const MAX_PEM: u64 = 1 << 20;
const MAX_SCRIPT: u64 = 4 << 20;

#[derive(Clone, Copy)]
pub(super) struct Files<'a> {
    /// Where relative paths start from.
    pub(super) directory: &'a Path,
    /// Without it, each PEM file stands as an empty one.
    pub(super) reads_pem: bool,
    pub(super) totals: &'a Totals,
}

/// What a list is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Usage {
    Match,
    /// Trust or exemption, which a whole cloud should not get by oversight.
    Privilege,
}

/// A file's bytes, and what a fault in them needs to be placed.
struct NamedFile<'a> {
    node: &'a Node<'a>,
    path: PathBuf,
    bytes: Vec<u8>,
}

impl NamedFile<'_> {
    fn fault(&self, line: Option<usize>, message: impl Display) -> Fault {
        let line = line.map(|line| format!(":{line}")).unwrap_or_default();
        self.node.fault(format!("{}{line}: {message}", self.path.display()))
    }

    fn text(&self) -> Result<String, Fault> {
        TextFile::decode(&self.bytes).map(|file| file.text).map_err(|error| self.fault(error.line(), error))
    }
}

impl Files<'_> {
    fn read<'a>(self, node: &'a Node<'a>, most: u64) -> Result<NamedFile<'a>, Fault> {
        let file = self.read_uncounted(node, most)?;
        self.totals.add(Total::FileBytes, file.bytes.len(), node)?;
        Ok(file)
    }

    fn read_uncounted<'a>(self, node: &'a Node<'a>, most: u64) -> Result<NamedFile<'a>, Fault> {
        let name = node.as_text().filter(|name| !name.trim().is_empty());
        let path = self.directory.join(name.ok_or_else(|| node.expected("a file's path in quotes"))?);
        let mut file = NamedFile { node, path, bytes: Vec::new() };
        let metadata = fs::metadata(&file.path).map_err(|error| file.fault(None, TextError::from(error)))?;
        // Opening a pipe would hold up every later reload.
        if !metadata.is_file() {
            return Err(file.fault(None, "is a directory, pipe or device; name an ordinary file"));
        }
        if metadata.len() <= most {
            let read = File::open(&file.path).and_then(|opened| opened.take(most + 1).read_to_end(&mut file.bytes));
            read.map_err(|error| file.fault(None, TextError::from(error)))?;
        }
        if metadata.len().max(file.bytes.len() as u64) > most {
            return Err(file.fault(None, format!("is too long; keep it within {} MiB", most >> 20)));
        }
        Ok(file)
    }

    /// `node` is a path, or a table with `path` and `only`.
    pub(super) fn networks(self, node: &Node<'_>, usage: Usage, warnings: &mut Warnings) -> Result<Vec<IpNet>, Fault> {
        let (path, only) = list_source(node)?;
        let file = self.read(&path, MAX_LIST)?;
        if [&b"\x1F\x8B"[..], b"PK\x03\x04", b"\xD0\xCF\x11\xE0"].iter().any(|magic| file.bytes.starts_with(magic)) {
            return Err(file.fault(None, "is compressed, or a spreadsheet's own file; unpack it, or save it as CSV"));
        }
        // Addresses are ASCII in every code page, so only comments can suffer from not knowing which it is.
        let text = match file.text() {
            Err(_) if !file.bytes.contains(&0) => text::normalise(&String::from_utf8_lossy(&file.bytes)).into_owned(),
            text => text?,
        };
        if text.trim().is_empty() {
            let advice =
                "is empty, as a failed download leaves it, and matches nobody; if that is meant, put a # in it";
            warnings.add("empty list", file.fault(None, advice));
        }
        let placed = |remark: list::Remark| file.fault(remark.line, remark.message);
        let list = list::read(&text, &only, Total::Networks.most()).map_err(placed)?;
        self.totals.add(Total::Networks, list.entries.len(), node)?;
        list.warnings.into_iter().for_each(|remark| warnings.add("list", placed(remark)));
        if let Some(mixture) = list.mixture.filter(|_| usage == Usage::Privilege) {
            warnings.add("mixed list", file.fault(None, mixture));
        }
        for entry in &list.entries {
            if let Some(advice) = client::host_bits(entry.network) {
                warnings.add("host bits", file.fault((entry.line > 0).then_some(entry.line as usize), advice));
            }
        }
        Ok(list.entries.iter().map(|entry| entry.network.trunc()).collect())
    }

    /// The bytes as they are, and the content type that the file's name implies.
    pub(super) fn page(self, node: &Node<'_>) -> Result<(Vec<u8>, Option<&'static str>), Fault> {
        let file = self.read(node, Response::MAX_BODY as u64)?;
        let content_type = match file.path.extension().unwrap_or_default().to_ascii_lowercase().to_str() {
            Some("txt") => Some("text/plain; charset=utf-8"),
            Some("json") => Some("application/json"),
            Some("xml") => Some("application/xml"),
            _ => None,
        };
        Ok((file.bytes, content_type))
    }

    pub(super) fn script(self, node: &Node<'_>) -> Result<Script, Fault> {
        let file = self.read(node, MAX_SCRIPT)?;
        self.totals.add(Total::ScriptBytes, file.bytes.len(), node)?;
        Ok(Script { origin: text::printable(&file.path.to_string_lossy()), source: file.text()? })
    }

    pub(super) fn pem(self, node: &Node<'_>) -> Result<Pem, Fault> {
        // The fault for a missing file would repeat it.
        if node.as_text().is_some_and(|name| name.contains("-----BEGIN")) {
            return Err(node.fault("this is PEM text; put it in a file, and give that file's path"));
        }
        if !self.reads_pem {
            return Ok(Pem { origin: text::printable(node.text()?), text: String::new() });
        }
        let file = self.read(node, MAX_PEM)?;
        let origin = text::printable(&file.path.to_string_lossy());
        let not_pem = || file.fault(None, tls::not_pem(&origin, &file.bytes));
        Ok(Pem { text: text::pem(&file.bytes).ok_or_else(not_pem)?, origin })
    }

    pub(super) fn countries(self, node: &Node<'_>) -> Result<Countries, Fault> {
        let file = self.read_uncounted(node, MAX_DATABASE)?;
        Countries::from_bytes(&file.bytes).map_err(|error| file.fault(None, error))
    }
}

fn list_source<'a>(node: &Node<'a>) -> Result<(Node<'a>, Vec<&'a str>), Fault> {
    if node.pairs().is_none() {
        return Ok((node.clone(), Vec::new()));
    }
    let table = node.section(schema::LIST_FILE)?;
    let word = |node: &Node<'a>| {
        node.as_text().map(str::trim).filter(|word| !word.is_empty()).ok_or_else(|| node.expected("a word in quotes"))
    };
    let only = table.read("only", |list| list.one_or_more(word))?.unwrap_or_default();
    if only.len() > list::MAX_ONLY {
        let message = format!("an entry must go by all of these words; give at most {}", list::MAX_ONLY);
        return Err(table.fault_at("only", message));
    }
    Ok((table.require("path", "\"ip-ranges.json\"")?, only))
}
