//! Which country an address is in, by a MaxMind-format database.
//!
//! The file is read once into sorted spans. So damage shows at load, and a look-up is a binary search.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use maxminddb::PathElement::{self, Key};
use maxminddb::{LookupResult, MaxMindDbError, Reader, WithinOptions};

use super::EmbeddedIpv4;

/// ISO 3166-1 alpha-2, in capitals.
pub type Country = [u8; 2];

/// Where a record may keep the code, best first.
const LAYOUTS: [&[PathElement<'static>]; 5] = [
    &[Key("country"), Key("iso_code")],
    &[Key("registered_country"), Key("iso_code")],
    &[Key("country_code")],
    &[Key("country")],
    &[Key("country_short")],
];

/// A tree has one more leaf than it has nodes, but a writer may share subtrees. Damage can make them endless.
const MAX_NETWORKS_PER_NODE: u64 = 16;

/// Several times what the most detailed databases have. One takes up to 48 bytes.
const MAX_SPANS: usize = 8_000_000;

#[derive(Clone, PartialEq)]
pub struct Countries(Arc<Tables>);

#[derive(Default, PartialEq)]
struct Tables {
    v4: Spans<u32>,
    v6: Spans<u128>,
    known: BTreeSet<Country>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum DatabaseError {
    #[error("is not a MaxMind-format database, or is cut short ({0}); name a whole .mmdb file, unpacked")]
    Foreign(MaxMindDbError),
    #[error("is damaged ({0}); fetch it again")]
    Damaged(#[from] MaxMindDbError),
    #[error("is damaged (its search tree loops); fetch it again")]
    Endless,
    #[error("has over {MAX_SPANS} runs of addresses; use a country database")]
    TooLarge,
    #[error("holds no country codes; use a country or city database")]
    NoCountries,
}

impl Countries {
    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self, DatabaseError> {
        let reader = Reader::from_source(bytes).map_err(DatabaseError::Foreign)?;
        let most = MAX_NETWORKS_PER_NODE * (u64::from(reader.metadata().node_count) + 1);
        let (mut tables, mut codes) = (Tables::default(), HashMap::new());
        // The tree is walked in rising order.
        for (seen, record) in (0..).zip(reader.networks(WithinOptions::default().include_networks_without_data())?) {
            let record = record?;
            if seen > most {
                return Err(DatabaseError::Endless);
            }
            let Some(offset) = record.offset() else { continue };
            let country = match codes.get(&offset) {
                Some(&country) => country,
                None => *codes.entry(offset).or_insert(code(&record)?),
            };
            let Some(country) = country else { continue };
            let network = record.network()?;
            match (network.network(), network.broadcast()) {
                (IpAddr::V4(first), IpAddr::V4(last)) => tables.v4.push(first.into(), last.into(), country),
                (IpAddr::V6(first), IpAddr::V6(last)) => tables.v6.push(first.into(), last.into(), country),
                _ => {}
            }
            if tables.v4.firsts.len() + tables.v6.firsts.len() > MAX_SPANS {
                return Err(DatabaseError::TooLarge);
            }
        }
        tables.known = codes.into_values().flatten().collect();
        if tables.known.is_empty() { Err(DatabaseError::NoCountries) } else { Ok(Self(Arc::new(tables))) }
    }

    pub fn of(&self, address: IpAddr) -> Option<Country> {
        match address.to_canonical() {
            IpAddr::V4(address) => self.0.v4.get(address.into()),
            IpAddr::V6(address) => match EmbeddedIpv4::of(address, &[]) {
                Some(embedded) => self.0.v4.get(embedded.address.into()),
                None => self.0.v6.get(address.into()),
            },
        }
    }

    /// Whether any address is in `country`.
    pub(crate) fn knows(&self, country: Country) -> bool {
        self.0.known.contains(&country)
    }
}

fn code(record: &LookupResult<'_, &[u8]>) -> Result<Option<Country>, MaxMindDbError> {
    for layout in LAYOUTS {
        let text = match record.decode_path::<&str>(layout) {
            Ok(text) => text.unwrap_or_default(),
            Err(error @ MaxMindDbError::InvalidDatabase { .. }) => return Err(error),
            // A value of another type: the record has another layout.
            Err(_) => continue,
        };
        if let Some(code) = Country::try_from(text.as_bytes()).ok().filter(|c| c.iter().all(u8::is_ascii_alphabetic)) {
            return Ok(Some(code.map(|letter| letter.to_ascii_uppercase())));
        }
    }
    Ok(None)
}

/// Runs of addresses in rising order. The firsts are kept apart, so that the search touches few cache lines.
#[derive(Default, PartialEq)]
struct Spans<T> {
    firsts: Vec<T>,
    lasts: Vec<(T, Country)>,
}

impl<T: Copy + Ord + Into<u128>> Spans<T> {
    fn push(&mut self, first: T, last: T, country: Country) {
        match self.lasts.last_mut() {
            Some((end, same)) if *same == country && (*end).into().checked_add(1) == Some(first.into()) => *end = last,
            _ => {
                self.firsts.push(first);
                self.lasts.push((last, country));
            }
        }
    }

    fn get(&self, address: T) -> Option<Country> {
        let index = self.firsts.partition_point(|&first| first <= address).checked_sub(1)?;
        self.lasts.get(index).filter(|(last, _)| address <= *last).map(|&(_, country)| country)
    }
}

impl fmt::Debug for Countries {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Countries({})", self.0.known.len())
    }
}
