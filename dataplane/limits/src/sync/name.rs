//! A key's name in the store: its meter, what it counts, whose it is, and its limit, as in `rate/requests/192.0.2.7/login`.

use ratewall_shared::budgets::BudgetKey;

use crate::compile::Bound;
use crate::keys::{CAP, Lane};

fn meter(bound: &Bound, lane: Lane) -> Option<&'static str> {
    match lane {
        CAP => bound.cap.map(|_| "cap"),
        _ => bound.average.map(|_| "average").or(bound.meter.map(|_| "rate")),
    }
}

pub(super) fn write(limit: &str, bound: &Bound, lane: Lane, key: BudgetKey) -> String {
    let key = match key {
        BudgetKey::All => "all".to_owned(),
        BudgetKey::Ipv4(address) => address.to_string(),
        BudgetKey::Ipv6(address) => address.to_string(),
        BudgetKey::Digest(digest) => format!("#{digest:x}"),
    };
    format!("{}/{}/{key}/{limit}", meter(bound, lane).unwrap_or_default(), bound.count.word())
}

/// The limit, and whose it is.
pub(super) fn read(name: &str) -> Option<(&str, BudgetKey)> {
    let mut parts = name.splitn(4, '/').skip(2);
    let (key, limit) = (parts.next()?, parts.next()?);
    let key = match key.strip_prefix('#') {
        Some(digest) => BudgetKey::Digest(u64::from_str_radix(digest, 16).ok()?),
        None if key == "all" => BudgetKey::All,
        None => key.parse().map(BudgetKey::Ipv4).or_else(|_| key.parse().map(BudgetKey::Ipv6)).ok()?,
    };
    Some((limit, key))
}

pub(super) fn fits(name: &str, bound: &Bound, lane: Lane) -> bool {
    let mut parts = name.split('/');
    parts.next() == meter(bound, lane) && parts.next() == Some(bound.count.word())
}
