//! A server has no name: it goes by its address and port, or by its address alone where that is enough.

use std::net::{IpAddr, SocketAddr};

use ratewall_shared::message::{Reason, Refusal};
use toml_edit::Item;

pub(super) fn parse(name: &str) -> Option<(IpAddr, Option<u16>)> {
    let with_port = name.parse::<SocketAddr>().map(|endpoint| (endpoint.ip(), Some(endpoint.port())));
    let (address, port) = with_port.or_else(|_| name.parse().map(|address| (address, None))).ok()?;
    Some((address.to_canonical(), port))
}

/// Finds the server that `key` starts with in `list`, and returns the rest of the key too.
pub(super) fn find<'k>(
    list: Option<&Item>,
    service: Option<&Item>,
    key: &'k [String],
) -> Result<(usize, &'k [String]), Refusal> {
    // An IPv4 address that was split at its dots has four parts.
    let named = (1..=key.len().min(4)).find_map(|end| Some((parse(&key[..end].join("."))?, &key[end..])));
    let ((address, port), rest) = named.ok_or_else(|| {
        let cure = "name it by its address and port, as in 192.0.2.101:8080 or [2001:db8::101]:8080";
        Reason::NotFound.because(format!("`{}` names no server; {cure}", key.join(".")))
    })?;
    let entries = (0..).map_while(|index: usize| Some((index, list?.get(index)?)));
    let there: Vec<_> = entries
        .filter_map(|(index, entry)| Some((index, endpoint(entry, service)?)))
        .filter(|(_, endpoint)| endpoint.ip() == address)
        .collect();
    let mut fitting = there.iter().filter(|(_, endpoint)| port.is_none_or(|port| port == endpoint.port()));
    let wanted = port.map_or(address.to_string(), |port| SocketAddr::new(address, port).to_string());
    match (fitting.next(), fitting.next(), there.first()) {
        (Some((index, _)), None, _) => Ok((*index, rest)),
        (Some((_, first)), Some(_), _) => {
            Err(Reason::Invalid.because(format!("several servers are at {wanted}; give the port too, as in {first}")))
        }
        (None, _, nearest) => {
            let cure = nearest.map_or("add it first".to_owned(), |(_, nearest)| format!("the nearest is `{nearest}`"));
            Err(Reason::NotFound.because(format!("there is no server `{wanted}` in this pool; {cure}")))
        }
    }
}

fn endpoint(entry: &Item, service: Option<&Item>) -> Option<SocketAddr> {
    let address: IpAddr = entry.get("address")?.as_str()?.trim().parse().ok()?;
    let port = entry.get("port").or_else(|| service?.get("port"))?.as_integer()?;
    Some(SocketAddr::new(address.to_canonical(), port.try_into().ok()?))
}
