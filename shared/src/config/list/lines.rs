//! Text with an entry on each line: alone, in columns, or in CSV.

use super::directives::Directives;
use super::record::Cell;
use super::{Reader, Remark, entry, not_an_entry, quoted};

const DELIMITERS: [char; 4] = ['\t', ',', ';', '|'];
/// Of the lines above the first entry that are neither comments nor the header.
const MAX_TITLES: usize = 10;
/// In bytes, of a line that is split into cells.
const MAX_LINE: usize = 1 << 20;
/// A line with one of these names the columns.
const HEADER_WORDS: [&str; 15] = [
    "ip",
    "ips",
    "ipv4",
    "ipv6",
    "ipaddress",
    "address",
    "addresses",
    "network",
    "networks",
    "cidr",
    "prefix",
    "range",
    "subnet",
    "start",
    "src",
];

pub(super) fn read(reader: &mut Reader<'_>, text: &str) -> Result<(), Remark> {
    let start = text.trim_start().chars().take(9).collect::<String>().to_ascii_lowercase();
    if ["<!doctype", "<html", "<head", "<body", "<?xml"].iter().any(|tag| start.starts_with(tag)) {
        return Err(Remark::whole("is a web page or XML, as a failed download may be; fetch the list as text or JSON"));
    }
    let mut table = Table { reader, directives: Directives::default(), header: None, titles: Vec::new() };
    let mut lines = (1..).zip(text.lines());
    while let Some((number, line)) = lines.next() {
        table.reader.line = number;
        let outcome = table.line(line, &mut lines.by_ref().map(|(_, line)| line));
        outcome.map_err(|message| Remark { line: Some(number as usize), message })?;
    }
    let Table { reader, directives, header, mut titles } = table;
    directives.check(reader).map_err(Remark::whole)?;
    if let Some((line, title)) = titles.first().filter(|_| reader.entries.is_empty()) {
        return Err(Remark { line: Some(*line), message: not_an_entry(title) });
    }
    // The line just above the entries is their header, in whatever language.
    if header.as_ref().is_some_and(|header| !header.is_known) {
        titles.pop();
    }
    for (line, title) in titles {
        let message = format!("{} is no address, and is passed over as a title; put # before it", quoted(&title));
        reader.warnings.push(Remark { line: Some(line), message });
    }
    let is_commented_table = || text.lines().any(|line| line.starts_with(';') && has_entry(line, ';'));
    if header.is_some() || directives.were_seen || reader.entries.is_empty() && is_commented_table() {
        reader.warn_if_empty();
    }
    Ok(())
}

struct Table<'a, 'r> {
    reader: &'a mut Reader<'r>,
    directives: Directives,
    header: Option<Header>,
    titles: Vec<(usize, String)>,
}

struct Header {
    /// `None` where spaces part the columns, or there is only one.
    delimiter: Option<char>,
    names: Vec<String>,
    is_known: bool,
}

impl Header {
    fn of(line: &str) -> Self {
        let delimiter = delimiter(line);
        let names = delimiter.map_or_else(|| words(line).map(str::to_owned).collect(), |at| split(line, at).0);
        let is_word = |word: &str| HEADER_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word));
        // A sentence with such a word in it is no header.
        let is_known =
            (delimiter.is_some() || names.len() <= 4) && line.split(|c: char| !c.is_alphanumeric()).any(is_word);
        Self { delimiter, names, is_known }
    }
}

impl Table<'_, '_> {
    /// `rest` is for a quoted cell that goes on over further lines.
    fn line<'t>(&mut self, line: &str, rest: &mut impl Iterator<Item = &'t str>) -> Result<(), String> {
        let line = line.trim_start_matches(['\u{FEFF}', ' ']);
        let delimiter = self.header.as_ref().and_then(|header| header.delimiter);
        // A spreadsheet whose first column is empty starts its rows with what is otherwise a comment's sign.
        let is_row = line.starts_with(';')
            && !line.starts_with("; ")
            && (delimiter == Some(';') || self.reader.entries.is_empty() && is_indented_header(line));
        let content = if is_row { line } else { uncommented(line) };
        let text = entry::bare(content);
        if text.chars().all(|c| c.is_whitespace() || ",;|\"-=+".contains(c))
            || text.len() <= 5 && text.starts_with("sep=")
        {
            return Ok(());
        }
        if delimiter.is_none()
            && let Some(networks) = entry::parse(text)
        {
            return self.reader.add(&networks, 0);
        }
        if line.len() > MAX_LINE {
            return Err(format!("the line is longer than {} MiB; write one entry a line", MAX_LINE >> 20));
        }
        let is_read = match delimiter.filter(|&delimiter| line.contains(delimiter) || entry::parse(text).is_some()) {
            Some(delimiter) => self.row(&whole_row(line, delimiter, rest)?)?,
            None => self.directives.line(self.reader, text)? || self.columns(content, rest)?,
        };
        if is_read { Ok(()) } else { self.heading(content) }
    }

    /// Under a header with the same delimiter.
    fn row(&mut self, texts: &[String]) -> Result<bool, String> {
        let names = self.header.iter().flat_map(|header| &header.names).map(String::as_str);
        let cells = texts.iter().zip(names.chain(std::iter::repeat(""))).map(|(text, name)| {
            let short = entry::bare(uncommented(text));
            Cell { name, text: if entry::parse(short).is_some() { short } else { text } }
        });
        self.reader.record(&cells.collect::<Vec<_>>())
    }

    /// With no header to go by, any word may be an address.
    fn columns<'t>(&mut self, line: &str, rest: &mut impl Iterator<Item = &'t str>) -> Result<bool, String> {
        // PeerGuardian's `name:192.0.2.0-192.0.2.255`.
        let last = line.rsplit_once(':').map(|(_, last)| last).filter(|last| last.contains('-') && last.contains('.'));
        if let Some(networks) =
            last.and_then(entry::parse).filter(|_| !words(line).any(|word| entry::parse(word).is_some()))
        {
            return self.reader.add(&networks, 0).map(|()| true);
        }
        let delimiter = delimiter(line);
        let mut texts = delimiter.map_or_else(|| Ok(vec![line.to_owned()]), |at| whole_row(line, at, rest))?;
        // After an entry, a semicolon starts a comment, unless another address or a number follows it.
        if let (Some(';'), [first, second, ..]) = (delimiter, &texts[..])
            && entry::parse(first).is_some()
            && entry::parse(second).is_none()
        {
            let is_length = second.trim_start_matches('/').parse::<u8>().is_ok();
            self.reader.lengths.may_be_comments |= is_length;
            let labels = texts.drain(1 + usize::from(is_length)..).filter(|text| self.reader.labels(text) != 0);
            let labels: Vec<_> = labels.collect();
            texts.extend(labels);
        }
        let mut cells = Vec::new();
        for text in &texts {
            if entry::parse(text).is_some()
                || !words(text).any(|word| entry::parse(word).is_some() || entry::is_misspelt(word))
            {
                cells.push(Cell::unnamed(text));
            } else {
                cells.extend(spaced(text).ok_or_else(|| not_an_entry(line))?.into_iter().map(Cell::unnamed));
            }
        }
        if let Some(header) = self.header.as_ref().filter(|header| header.names.len() == cells.len()) {
            cells.iter_mut().zip(&header.names).for_each(|(cell, name)| cell.name = name);
        }
        if matches!(&cells[..], [Cell { text: "0.0.0.0" | "127.0.0.1", .. }, next, ..] if is_host_name(next.text)) {
            return Err("this is a hosts file, which lists names; give a list of the clients' addresses".to_owned());
        }
        self.reader.record(&cells)
    }

    /// A line with no address.
    fn heading(&mut self, line: &str) -> Result<(), String> {
        let new = Header::of(line);
        // Files that were joined repeat their header.
        if self.header.as_ref().is_some_and(|header| header.names == new.names) {
            return Ok(());
        }
        let is_like_entry =
            |name: &String| is_host_name(name) || name.starts_with(|c: char| c.is_ascii_digit()) && !name.contains(' ');
        let is_entry =
            !new.is_known && (new.delimiter.is_some() || new.names.len() == 1) && new.names.iter().any(is_like_entry);
        if !self.reader.entries.is_empty()
            || self.titles.len() == MAX_TITLES
            || is_entry
            || new.names.len() == 1 && is_host_name(line)
        {
            return Err(not_an_entry(line));
        }
        if !new.is_known {
            self.titles.push((self.reader.line as usize, line.to_owned()));
        }
        let has_known = self.header.as_ref().is_some_and(|header| {
            header.is_known
                && header.names.iter().filter(|name| !name.is_empty()).count() > 1
                && header.delimiter.is_some()
        });
        if new.is_known || new.delimiter.is_some() && !has_known {
            self.header = Some(new);
        }
        Ok(())
    }
}

/// A comment starts at `#` or `//`, and at a `;` that starts the line or follows a space and no address follows.
fn uncommented(line: &str) -> &str {
    let (mut is_quoted, mut previous) = (false, ' ');
    for (at, character) in line.char_indices() {
        let is_comment = match character {
            '"' => {
                is_quoted = !is_quoted && line[at + 1..].contains('"');
                false
            }
            // A spreadsheet puts quotes around a comment that holds a comma.
            '#' if is_quoted => {
                at == 1
                    && !words(line[at..].split_once('"').unwrap_or_default().1).any(|word| entry::parse(word).is_some())
            }
            '#' => true,
            '/' => !is_quoted && previous != ':' && line[at..].starts_with("//"),
            ';' if !is_quoted && previous.is_whitespace() => {
                let (before, after) = (&line[..at], line[at + 1..].split([';', '#']).next().unwrap_or_default());
                before.trim().is_empty()
                    || before.len() < 100 && entry::parse(before).is_some() && entry::parse(after).is_none()
            }
            _ => false,
        };
        if is_comment {
            return &line[..at];
        }
        previous = character;
    }
    line
}

/// The words of a cell with an address among them. `None` for a sentence, or where a sign changes what it means.
fn spaced(text: &str) -> Option<Vec<&str>> {
    let all: Vec<&str> = words(text).collect();
    let Some(at) = all.iter().position(|word| entry::parse(word).is_some()) else { return Some(all) };
    let (before, after) = (&all[..at], &all[at + 1..]);
    let is_sentence = before.iter().filter(|word| word.starts_with(char::is_alphabetic)).count() > 1;
    let is_negated = before.iter().any(|word| ["!", "not", "no", "except", "del", "delete"].contains(word));
    let is_rest = |next: &str| next.starts_with(|c: char| c.is_ascii_digit()) || entry::parse(next).is_some();
    let goes_on = matches!(after, ["-" | "–" | "/", next, ..] if is_rest(next));
    (!is_sentence && !is_negated && !goes_on).then_some(all)
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| c.is_whitespace() || DELIMITERS.contains(&c)).map(entry::bare).filter(|word| !word.is_empty())
}

fn is_host_name(text: &str) -> bool {
    let is_top = |top: &str| top.len() > 1 && top.chars().all(char::is_alphabetic);
    !text.trim().contains(char::is_whitespace) && text.trim().rsplit_once('.').is_some_and(|(_, top)| is_top(top))
}

fn is_indented_header(line: &str) -> bool {
    let header = Header::of(line);
    let has_several = header.names.iter().filter(|name| !name.is_empty()).count() > 1;
    header.is_known && has_several && !line.contains("; ") && !has_entry(line, ';')
}

fn has_entry(line: &str, delimiter: char) -> bool {
    line.split(delimiter).any(|text| entry::parse(text).is_some())
}

/// The first that is outside quotes.
fn delimiter(line: &str) -> Option<char> {
    line.split('"').step_by(2).find_map(|outside| outside.chars().find(|c| DELIMITERS.contains(c)))
}

fn whole_row<'t>(line: &str, delimiter: char, rest: &mut impl Iterator<Item = &'t str>) -> Result<Vec<String>, String> {
    let (cells, mut is_open) = split(line, delimiter);
    if !is_open {
        return Ok(cells);
    }
    let mut row = line.to_owned();
    while is_open {
        // A stray quote must not swallow the rows below it.
        let next = rest.next().filter(|next| !has_entry(next, delimiter) && row.len() + next.len() < MAX_LINE);
        let next = next.ok_or("a quote on this line is not closed before the next address; close it, or remove it")?;
        row.extend([" ", next]);
        is_open ^= next.matches('"').count() % 2 == 1;
    }
    Ok(split(&row, delimiter).0)
}

/// The cells of a line of CSV, and whether the last one's quote is still open.
fn split(line: &str, delimiter: char) -> (Vec<String>, bool) {
    let (mut cells, mut cell, mut is_quoted, mut is_open) = (Vec::new(), String::new(), false, false);
    for character in line.chars() {
        match character {
            '"' if is_quoted || cell.trim().is_empty() || cell == "=" => {
                if !is_quoted {
                    cell.clear();
                }
                (is_quoted, is_open) = (true, !is_open);
            }
            _ if character == delimiter && !is_open => {
                cells.push(entry::bare(&std::mem::take(&mut cell)).to_owned());
                is_quoted = false;
            }
            _ => cell.push(character),
        }
    }
    cells.push(entry::bare(&cell).to_owned());
    (cells, is_open)
}
