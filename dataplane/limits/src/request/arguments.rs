//! The values that servers may read for one parameter of a query.

use super::target::{decoded, split_query};
use super::{View, entries, name_and_value, split_authority};
use crate::work::{Overrun, Work};

/// The most values that one parameter may have, and the most keys that a request may have under one rule.
pub(crate) const MAX_VALUES: usize = 16;

/// The work to decode a byte and compare or hash it.
pub(crate) const DECODE: usize = 5;

/// They are still escaped, and there is at least one.
pub(crate) struct Values<'a> {
    list: [&'a [u8]; MAX_VALUES],
    pub(crate) len: usize,
}

impl<'a> Values<'a> {
    /// Servers take the first of several or the last, some split at `;` too, and some bend names. So all of those count.
    pub(crate) fn of(name: &str, view: &View<'a>) -> Result<Self, Overrun> {
        let (work, name) = (view.work, name.as_bytes());
        let query = split_query(split_authority(view.request.target).1).1.get(1..).unwrap_or_default();
        let (mut values, mut is_present) = (Self { list: [b""; MAX_VALUES], len: 0 }, false);
        for pair in entries(query, b'&', work) {
            let parts = entries(pair, b';', work).filter(|part| part.len() < pair.len());
            for part in std::iter::once(pair).chain(parts) {
                let (given, value) = name_and_value(part, b'=').unwrap_or((part, b""));
                work.spend(DECODE * given.len().min(name.len()))?;
                if decode(given).map(fold).eq(name.iter().copied().map(fold)) {
                    is_present |= part.len() == pair.len() && decode(given).eq(name.iter().copied());
                    values.push(value, work)?;
                }
            }
        }
        if !is_present {
            values.push(b"", work)?;
        }
        work.check().map(|()| values)
    }

    fn push(&mut self, value: &'a [u8], work: &Work) -> Result<(), Overrun> {
        *self.list.get_mut(self.len).ok_or_else(|| work.exhaust())? = value;
        self.len += 1;
        Ok(())
    }

    /// Takes its choice out of `variant`, and leaves the rest for the next parameter.
    pub(crate) fn choose(&self, variant: &mut usize) -> &'a [u8] {
        let value = self.list[*variant % self.len];
        *variant /= self.len;
        value
    }
}

/// As a form is decoded.
pub(crate) fn decode(text: &[u8]) -> impl Iterator<Item = u8> {
    decoded(text).map(|(byte, escaped)| if byte == b'+' && !escaped { b' ' } else { byte })
}

/// ASP.NET ignores letter case in a name, and PHP reads these signs as `_`.
fn fold(byte: u8) -> u8 {
    if matches!(byte, b'.' | b' ' | b'[') { b'_' } else { byte.to_ascii_lowercase() }
}
