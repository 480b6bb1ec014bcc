//! Lists in the words of other programs: nginx, Apache, ipset, iptables and the address registries.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::{Reader, entry, not_an_entry, quoted};

const MAX_MASKED_SETS: usize = 10_000;

#[derive(Default)]
pub(super) struct Directives {
    pub(super) were_seen: bool,
    /// An ipset with a `netmask` saves its networks as bare addresses.
    set_lengths: HashMap<String, u8>,
    /// The verb of a `deny all` or an `allow all`.
    for_all: Option<&'static str>,
}

impl Directives {
    /// Says whether the line, which has no comment, was of directives.
    pub(super) fn line(&mut self, reader: &mut Reader<'_>, line: &str) -> Result<bool, String> {
        let words: Vec<&str> = line.split_whitespace().collect();
        let is_known = registry(reader, line)? || self.firewall(reader, &words)? || self.web_server(reader, line)?;
        self.were_seen |= is_known;
        Ok(is_known)
    }

    /// `allow` lines and then `deny all` list who is let in. With `deny` lines, the file lists everybody.
    pub(super) fn check(&self, reader: &Reader<'_>) -> Result<(), String> {
        let is_lone = |verb| reader.verdicts[usize::from(verb != "deny")].is_none();
        match self.for_all.filter(|&verb| is_lone(verb)) {
            Some(verb) => {
                Err(format!("its `{verb} all` stands for every address; remove that line, or list 0.0.0.0/0"))
            }
            None => Ok(()),
        }
    }

    fn firewall(&mut self, reader: &mut Reader<'_>, words: &[&str]) -> Result<bool, String> {
        let is_command = |word: &&str| ["ipset", "iptables", "ip6tables", "sudo", "-exist", "-!"].contains(word);
        match &words[words.iter().take_while(|word| is_command(word)).count()..] {
            ["create" | "-N", set, kind, options @ ..] if kind.contains(':') => {
                let length = options.windows(2).find(|pair| pair[0] == "netmask").map(|pair| pair[1]);
                if let Some(length) = length {
                    let length = length.parse().ok().or_else(|| entry::netmask(length));
                    let length = length.filter(|_| self.set_lengths.len() < MAX_MASKED_SETS);
                    self.set_lengths.insert((*set).to_owned(), length.ok_or("this netmask cannot be read; remove it")?);
                }
            }
            ["-A" | "-I", _chain, options @ ..] if options.first().is_some_and(|word| word.starts_with(['-', '!'])) => {
                iptables_rule(reader, options)?;
            }
            ["add" | "-A", set, member, options @ ..] if !set.contains('=') => {
                if options.iter().take_while(|word| **word != "comment").any(|word| *word == "nomatch") {
                    return Err(format!(
                        "`nomatch` makes {member} an exception, and a list has none; move it to the rule's `unless`"
                    ));
                }
                if member.contains(',') {
                    return Err(format!(
                        "{} is more than an address; use a set of hash:ip or hash:net",
                        quoted(member)
                    ));
                }
                let mut networks = entry::parse(member).ok_or_else(|| not_an_entry(member))?;
                if let (Some(&length), Some(address)) = (self.set_lengths.get(*set), entry::address(member)) {
                    networks = vec![IpNet::new(address, length).map_err(|_| not_an_entry(member))?];
                }
                reader.sets.add(set, &networks[0]);
                reader.add(&networks, reader.labels(set))?;
            }
            ["flush" | "destroy" | "-N" | "-F", _]
            | ["swap", _, _]
            | ["-P", _, _]
            | ["COMMIT" | "*filter" | "*raw"] => {}
            [chain, _, counters] if chain.starts_with(':') && counters.starts_with('[') && !chain.contains("::") => {}
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn web_server(&mut self, reader: &mut Reader<'_>, line: &str) -> Result<bool, String> {
        let mut statements = line.split_inclusive([';', '{']).map(str::trim).filter(|text| !text.is_empty());
        if !statements.next().map_or(Ok(false), |first| self.statement(reader, first))? {
            return Ok(false);
        }
        for statement in statements {
            if !self.statement(reader, statement)? {
                return Err(not_an_entry(statement));
            }
        }
        Ok(true)
    }

    fn statement(&mut self, reader: &mut Reader<'_>, statement: &str) -> Result<bool, String> {
        let (is_ended, lower) = (statement.ends_with(';'), statement.trim_end_matches(';').to_ascii_lowercase());
        let (verb, members) = match &lower.split_whitespace().collect::<Vec<_>>()[..] {
            ["deny", "from", members @ ..] | ["deny", members @ ..] | ["require", "not", "ip", members @ ..] => {
                ("deny", members.join(" "))
            }
            ["allow", "from", members @ ..]
            | ["allow" | "set_real_ip_from", members @ ..]
            | ["require", "ip", members @ ..] => ("allow", members.join(" ")),
            ["include", file] if is_ended => {
                return Err(format!("{} is not read from here; name it in the config as well", quoted(file)));
            }
            ["real_ip_header" | "real_ip_recursive" | "default", _] | ["ranges"] if is_ended => return Ok(true),
            ["geo", .., "{"] | ["}" | "<requireall>" | "</requireall>" | "<requireany>" | "</requireany>"] => {
                return Ok(true);
            }
            ["require", "all", _] | ["order", "allow,deny" | "deny,allow"] => return Ok(true),
            // An entry of nginx's `geo`.
            [member, value] if is_ended && entry::parse(value).is_none() && !value.starts_with(['/', '-']) => {
                let Some(networks) = entry::parse(member) else { return Ok(false) };
                reader.sets.add(value, &networks[0]);
                return reader.add(&networks, reader.labels(value)).map(|()| true);
            }
            _ => return Ok(false),
        };
        if members == "all" {
            // Apache's `Allow from all` comes first, and nginx's last. Either is the default for the rest.
            self.for_all = Some(verb);
            return Ok(true);
        }
        let networks = members.split(' ').map(|member| entry::parse(member).ok_or_else(|| not_an_entry(member)));
        let networks = match networks.collect::<Result<Vec<_>, _>>() {
            Ok(networks) => networks.concat(),
            Err(fault) if is_ended || self.were_seen => return Err(fault),
            Err(_) => return Ok(false),
        };
        // A Cisco list's `deny 192.0.2.0 0.0.0.255`.
        if networks
            .iter()
            .skip(1)
            .any(|mask| matches!(mask.addr(), IpAddr::V4(mask) if [0, 255].contains(&mask.octets()[0])))
        {
            return Err(not_an_entry(&members));
        }
        reader.note_verdict(verb);
        reader.add(&networks, reader.labels(verb)).map(|()| true)
    }
}

fn iptables_rule(reader: &mut Reader<'_>, options: &[&str]) -> Result<(), String> {
    let (["-s", members, "-j", target, ..] | ["-s", members, "-m", "comment", "--comment", .., "-j", target]) = options
    else {
        return Err("this rule is about more than a source address; keep only those like -s 192.0.2.1 -j DROP".into());
    };
    for member in members.split(',') {
        let networks = entry::parse(member).ok_or_else(|| not_an_entry(member))?;
        reader.note_verdict(if *target == "RETURN" { "accept" } else { target });
        reader.add(&networks, reader.labels(target))?;
    }
    Ok(())
}

/// `ripencc|DE|ipv4|192.0.2.0|256|20100101|allocated`. For IPv4 the number counts addresses.
fn registry(reader: &mut Reader<'_>, line: &str) -> Result<bool, String> {
    const REGISTRIES: [&str; 7] = ["afrinic", "apnic", "arin", "iana", "lacnic", "ripencc", "nro"];
    let cells: Vec<&str> = line.splitn(8, '|').collect();
    if cells.len() < 6 || !cells[..2].iter().any(|cell| REGISTRIES.contains(cell)) {
        return Ok(false);
    }
    let networks = match cells[2..5] {
        [_, "*", _] => return Ok(true),
        ["ipv6", start, length] => entry::parse(&format!("{start}/{length}")),
        ["ipv4", start, count] => start.parse::<Ipv4Addr>().ok().and_then(|start| {
            let last = start.to_bits().checked_add(count.parse::<u32>().ok()?.checked_sub(1)?)?;
            entry::range(start.into(), Ipv4Addr::from_bits(last).into())
        }),
        _ => return Ok(true),
    };
    let labels = cells.iter().fold(0, |labels, cell| labels | reader.labels(cell));
    reader.add(&networks.ok_or_else(|| not_an_entry(line))?, labels).map(|()| true)
}
