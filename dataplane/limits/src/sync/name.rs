//! A key's name in the store: its meter, what it counts, whose it is, and its limit, as in `rate/requests/192.0.2.7/login`.

use ratewall_shared::budgets::BudgetKey;

use crate::ids::MeterIndex;
use crate::policy::CompiledLimit;

fn meter_word(limit: &CompiledLimit, meter: MeterIndex) -> Option<&'static str> {
    match meter {
        MeterIndex::CAP => limit.cap.map(|_| "cap"),
        _ => limit.meter.word(),
    }
}

pub(super) fn write(name: &str, limit: &CompiledLimit, meter: MeterIndex, key: BudgetKey) -> String {
    let key = match key {
        BudgetKey::All => "all".to_owned(),
        BudgetKey::Ipv4(address) => address.to_string(),
        BudgetKey::Ipv6(address) => address.to_string(),
        BudgetKey::Digest(digest) => format!("#{digest:x}"),
    };
    format!("{}/{}/{key}/{name}", meter_word(limit, meter).unwrap_or_default(), limit.count.word())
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

pub(super) fn fits(name: &str, limit: &CompiledLimit, meter: MeterIndex) -> bool {
    let mut parts = name.split('/');
    parts.next() == meter_word(limit, meter) && parts.next() == Some(limit.count.word())
}
