//! Finds the addresses in a row of a table, or among the fields of a JSON object.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{CHOOSE, Labels, Reader, Remark, entry, not_an_entry, quoted};

/// Columns' names, as `stem` leaves them.
const FIRST: &[&str] = &["start", "first", "from", "begin", "low", "min"];
const LAST: &[&str] = &["end", "last", "to", "stop", "high", "max"];
const LENGTH: &[&str] = &[
    "prefix",
    "prefixlen",
    "prefixlength",
    "mask",
    "masklen",
    "masklength",
    "netmask",
    "subnet",
    "subnetmask",
    "netblock",
    "cidr",
    "bits",
];
const COUNT: &[&str] = &["count", "hits", "attacks", "reports", "requests", "score", "port"];

#[derive(Clone, Copy)]
pub(super) struct Cell<'a> {
    /// Empty where there is no header.
    pub(super) name: &'a str,
    pub(super) text: &'a str,
}

impl<'a> Cell<'a> {
    pub(super) fn unnamed(text: &'a str) -> Self {
        Self { name: "", text }
    }

    fn is(&self, names: &[&str]) -> bool {
        !self.name.is_empty() && names.contains(&stem(self.name).as_str())
    }

    /// The prefix length, where the cell can be nothing else.
    fn length(&self) -> Option<u8> {
        let number = || self.text.strip_prefix('/').or(self.is(LENGTH).then_some(self.text));
        entry::netmask(self.text).or_else(|| small_number(number()?))
    }
}

/// A spreadsheet may write 24 as 24.0.
fn small_number(text: &str) -> Option<u8> {
    let number = text.parse::<f64>().ok().filter(|number| number.fract() == 0.0 && (0.0..=255.0).contains(number))?;
    Some(number as u8)
}

/// `Start IP` and `startAddress` are both `start`.
fn stem(name: &str) -> String {
    let letters =
        name.to_ascii_lowercase().replace("v4", "").replace("v6", "").replace(|c: char| !c.is_alphabetic(), "");
    ["address", "addr", "range", "ip"].iter().fold(letters, |name, word| name.replace(word, ""))
}

/// A cell that holds an address, by its place in the row.
struct Found {
    at: usize,
    networks: Vec<IpNet>,
}

impl Reader<'_> {
    /// Says whether there was an address in it.
    pub(super) fn record(&mut self, cells: &[Cell<'_>]) -> Result<bool, String> {
        let found = self.addresses(cells)?;
        let Some(first) = found.first() else { return Ok(false) };
        let beside = cells.iter().fold(0, |labels: Labels, cell| labels | self.labels(cell.text));
        match &found[..] {
            [one] => {
                let networks = self.with_length(cells, one)?;
                self.add(&networks, beside | self.labels(cells[one.at].name))?;
            }
            several if is_a_list(cells, several) => {
                several.iter().try_for_each(|one| self.add(&one.networks, beside | self.labels(cells[one.at].name)))?;
            }
            several => {
                let networks = as_range(cells, several).ok_or_else(|| ambiguous(cells, several))?;
                self.add(&networks, beside)?;
            }
        }
        for cell in cells {
            self.note_verdict(cell.text);
            if cell.name.eq_ignore_ascii_case("service") {
                self.parts.add(cell.text, &first.networks[0]);
            }
        }
        Ok(true)
    }

    /// Where `only` names a column, the others are not looked at.
    fn addresses(&self, cells: &[Cell<'_>]) -> Result<Vec<Found>, String> {
        let has_chosen = cells.iter().any(|cell| self.labels(cell.name) != 0);
        let mut found = Vec::new();
        for (at, cell) in cells.iter().enumerate().filter(|(_, cell)| !has_chosen || self.labels(cell.name) != 0) {
            match entry::parse(cell.text) {
                Some(_) if entry::netmask(cell.text).is_some() && (!found.is_empty() || cell.is(LENGTH)) => {}
                Some(networks) => found.push(Found { at, networks }),
                None if entry::is_misspelt(cell.text) => return Err(not_an_entry(cell.text)),
                None => {}
            }
        }
        Ok(found)
    }

    fn with_length(&mut self, cells: &[Cell<'_>], found: &Found) -> Result<Vec<IpNet>, String> {
        let Some(address) = entry::address(cells[found.at].text) else { return Ok(found.networks.clone()) };
        let others = cells.iter().enumerate().filter(|(at, _)| *at != found.at);
        if let Some(length) = others.clone().find_map(|(_, cell)| cell.length()) {
            let network = IpNet::new(address, length);
            return network.map(|network| vec![network]).map_err(|_| not_an_entry(&format!("{address}/{length}")));
        }
        let is_start = cells[found.at].is(FIRST);
        let widens = |cell: &&Cell<'_>| !cell.text.is_empty() && (cell.is(LENGTH) || is_start && cell.is(LAST));
        if let Some(cell) = others.map(|(_, cell)| cell).filter(|cell| entry::parse(cell.text).is_none()).find(widens) {
            let (text, name) = (quoted(cell.text), quoted(cell.name));
            return Err(format!("{text} under {name} does not say how far {address} reaches; correct it, or empty it"));
        }
        let next = cells.get(found.at + 1).filter(|next| !next.is(COUNT));
        self.lengths.note(address, next.and_then(|next| small_number(next.text)), self.line);
        Ok(found.networks.clone())
    }
}

/// Two bare addresses may be the ends of a range. More, or networks, or one of each IP version, cannot.
fn is_a_list(cells: &[Cell<'_>], found: &[Found]) -> bool {
    let is_v4 = |one: &Found| one.networks[0].addr().is_ipv4();
    let has_nothing_else = cells.iter().all(|cell| cell.name.is_empty())
        && cells.iter().filter(|cell| !cell.text.is_empty()).count() == found.len();
    matches!(found, [a, b] if is_v4(a) != is_v4(b))
        || has_nothing_else && (found.len() > 2 || found.iter().all(|one| cells[one.at].text.contains('/')))
}

/// The columns' names must say that it is one, or else a prefix length or a network in the row that agrees with it.
fn as_range(cells: &[Cell<'_>], found: &[Found]) -> Option<Vec<IpNet>> {
    if found.iter().all(|one| one.networks == found[0].networks) {
        return Some(found[0].networks.clone());
    }
    let (ends, others): (Vec<_>, Vec<_>) = found.iter().partition(|one| entry::address(cells[one.at].text).is_some());
    let [first, last] = ends[..] else { return None };
    let (first, last) = if cells[first.at].is(LAST) { (last, first) } else { (first, last) };
    let range = entry::range(first.networks[0].addr(), last.networks[0].addr())?;
    let is_length = |cell: &Cell<'_>| cell.length().or(small_number(cell.text)) == Some(range[0].prefix_len());
    let is_one = cells[first.at].is(FIRST) && cells[last.at].is(LAST)
        || range.len() == 1 && (!others.is_empty() || cells.iter().any(is_length));
    (is_one && others.iter().all(|other| other.networks == range)).then_some(range)
}

fn ambiguous(cells: &[Cell<'_>], found: &[Found]) -> String {
    let (a, b) = (cells[found[0].at], cells[found[1].at]);
    if a.is(FIRST) && b.is(LAST) {
        format!("{} to {} is not a rising range, or the row has another address; correct it", a.text, b.text)
    } else if a.name.is_empty() || b.name.is_empty() {
        format!(
            "{} and {} may be two entries, or the ends of a range; write one a line, join a range with -, or name \
             the columns in a first line such as start,end",
            quoted(a.text),
            quoted(b.text)
        )
    } else {
        let (a, b) = (quoted(a.name), quoted(b.name));
        format!("both {a} and {b} hold addresses; name them start and end if they are a range, or {CHOOSE}")
    }
}

/// A number after an address is usually a count. It may be a prefix length if it fits most addresses as one.
#[derive(Default)]
pub(super) struct Lengths {
    addresses: usize,
    fitting: usize,
    example: Option<(IpNet, u32)>,
    /// The numbers follow a semicolon, and so can be read as comments.
    pub(super) may_be_comments: bool,
}

impl Lengths {
    fn note(&mut self, address: IpAddr, number: Option<u8>, line: u32) {
        self.addresses += 1;
        let network = number.filter(|&number| number >= 8).and_then(|number| IpNet::new(address, number).ok());
        if let Some(network) = network.filter(|network| network.trunc() == *network) {
            self.fitting += 1;
            if network.prefix_len() < network.max_prefix_len() {
                self.example.get_or_insert((network, line));
            }
        }
    }

    /// Gives a warning, or a reason to refuse the list.
    pub(super) fn check(&self) -> Result<Option<Remark>, Remark> {
        let Some((network, line)) = self.example.filter(|_| 2 * self.fitting >= self.addresses) else {
            return Ok(None);
        };
        let message = format!(
            "the {} after {} may be a prefix length or a count; write {network}, or name that column prefix or count",
            network.prefix_len(),
            network.addr()
        );
        let remark = Remark { line: (line > 0).then_some(line as usize), message };
        if self.may_be_comments { Ok(Some(remark)) } else { Err(remark) }
    }
}
