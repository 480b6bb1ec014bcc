//! The lines of a network list, as people write them and as block lists are published.

use ipnet::{IpNet, IpSubnets, Ipv4Subnets, Ipv6Subnets};

use super::parse_network;

/// The networks on a line, with any host bits as written.
pub(super) fn line(line: &str) -> Result<Vec<IpNet>, String> {
    let uncommented = line.split('#').next().and_then(|rest| rest.split("//").next()).unwrap_or_default();
    let (entry, remark) = uncommented.split_once(';').unwrap_or((uncommented, ""));
    let entry = bare(entry);
    if entry.is_empty() {
        return Ok(Vec::new());
    }
    // Two addresses on a line may be a list, a range or a mask, so none is guessed at.
    let has_second = parse_network(bare(remark.split(';').next().unwrap_or_default())).is_some();
    let networks = parse_network(entry).map(|network| vec![network]).or_else(|| range(entry));
    networks.filter(|_| !has_second).ok_or_else(|| {
        format!(
            "\"{}\" is not one address, network or range; write one a line, such as 192.0.2.0/24 or \
             192.0.2.5-192.0.2.9, and put # before anything else",
            uncommented.trim().chars().take(80).collect::<String>()
        )
    })
}

/// Without what spreadsheets, pasting and joining files leave around it.
fn bare(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || matches!(c, ',' | '"' | '\'' | '\u{FEFF}' | '\u{200B}' | '\x1A'))
}

fn range(text: &str) -> Option<Vec<IpNet>> {
    use std::net::IpAddr::{V4, V6};
    let (first, last) = text.split_once('-')?;
    let subnets = match (first.trim().parse().ok()?, last.trim().parse().ok()?) {
        (V4(first), V4(last)) if first <= last => IpSubnets::V4(Ipv4Subnets::new(first, last, 0)),
        (V6(first), V6(last)) if first <= last => IpSubnets::V6(Ipv6Subnets::new(first, last, 0)),
        _ => return None,
    };
    Some(subnets.collect())
}
