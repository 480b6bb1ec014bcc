//! The ways to spell one address, network or range.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use ipnet::{IpNet, IpSubnets, Ipv4Subnets, Ipv6Subnets};

/// The networks that `text` stands for, with any host bits as written.
pub(super) fn parse(text: &str) -> Option<Vec<IpNet>> {
    let text = bare(text);
    if let Some((first, last)) = text.split_once(['-', '–']) {
        let first = address(first)?;
        return range(first, address(last).or_else(|| with_last_octet(first, last))?);
    }
    let network = match text.split_once('/') {
        Some((start, length)) => network(start, length.trim()),
        None => address(text).map(IpNet::from).or_else(|| with_port(text)).or_else(|| with_wildcards(text)),
    };
    network.map(|network| vec![network])
}

/// Without what spreadsheets, pasting and joining files leave around it.
pub(super) fn bare(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, ',' | '"' | '\'' | '“' | '”' | '\u{FEFF}' | '\u{200B}' | '\x1A')
    })
}

pub(super) fn address(text: &str) -> Option<IpAddr> {
    let text = bare(text);
    text.parse().ok().or_else(|| padded(text)).map(|address: IpAddr| address.to_canonical())
}

/// `192.000.002.010`. A zero before only some of the numbers means octal to many programs, so that is not read.
fn padded(text: &str) -> Option<IpAddr> {
    let octet = |part: &str| part.parse().ok().filter(|_| part.len() == 3 && !part.starts_with('+'));
    let octets: Vec<u8> = text.split('.').map(octet).collect::<Option<_>>()?;
    <[u8; 4]>::try_from(octets).ok().map(IpAddr::from)
}

fn network(start: &str, length: &str) -> Option<IpNet> {
    let address = address(start)?;
    let length = length.parse::<u8>().ok().or_else(|| netmask(length).filter(|_| address.is_ipv4()))?;
    let is_mapped = address.is_ipv4() && start.contains(':');
    match length.checked_sub(if is_mapped { 96 } else { 0 }) {
        Some(length) => IpNet::new(address, length).ok(),
        None => IpNet::new(bare(start).parse().ok()?, length).ok(),
    }
}

/// The prefix length of one such as 255.255.255.0, which is no client's address.
pub(super) fn netmask(text: &str) -> Option<u8> {
    let mask = text.parse::<Ipv4Addr>().ok().filter(|mask| mask.octets()[0] == 255)?;
    ipnet::ipv4_mask_to_prefix(mask).ok()
}

fn with_port(text: &str) -> Option<IpNet> {
    text.parse::<SocketAddr>().ok().map(|socket| socket.ip().to_canonical().into())
}

/// `192.0.*.*`
fn with_wildcards(text: &str) -> Option<IpNet> {
    let fixed = text.trim_end_matches(".*");
    let stars = (text.len() - fixed.len()) / 2;
    let start: Ipv4Addr = (1..4).contains(&stars).then(|| fixed.to_owned() + &".0".repeat(stars))?.parse().ok()?;
    IpNet::new(start.into(), 32 - 8 * stars as u8).ok()
}

/// The end of `192.0.2.5-9`.
fn with_last_octet(first: IpAddr, last: &str) -> Option<IpAddr> {
    let IpAddr::V4(first) = first else { return None };
    let [a, b, c, _] = first.octets();
    Some([a, b, c, last.trim().parse().ok()?].into())
}

pub(super) fn range(first: IpAddr, last: IpAddr) -> Option<Vec<IpNet>> {
    let subnets = match (first, last) {
        (IpAddr::V4(first), IpAddr::V4(last)) if first <= last => IpSubnets::V4(Ipv4Subnets::new(first, last, 0)),
        (IpAddr::V6(first), IpAddr::V6(last)) if first <= last => IpSubnets::V6(Ipv6Subnets::new(first, last, 0)),
        _ => return None,
    };
    Some(subnets.collect())
}

/// Whether a word that does not parse was meant to, and so cannot be passed over as a remark.
pub(super) fn is_misspelt(word: &str) -> bool {
    let word = word.trim_matches(|c: char| !c.is_alphanumeric() && !matches!(c, ':' | '*'));
    let is_number = |part: &str| (1..=3).contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_like_v4 = word.split('.').count() >= 4 && word.split('.').take(2).all(is_number);
    let is_like_v6 = word.contains("::") || word.matches(':').count() >= 7;
    !word.contains(char::is_whitespace)
        && (is_like_v4 || is_like_v6 && word.chars().all(|c| c.is_ascii_hexdigit() || ":./-".contains(c)))
}
