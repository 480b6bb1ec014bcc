//! Who holds how much of a pool, so that whoever holds most can lose first.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};

use hashbrown::HashMap;
use ratewall_limits::Address;

use super::heap::uncounted;

/// A client's weight, and when it last grew. Of two that hold as much, the one that has held it longer comes first.
type Rank = (usize, Reverse<u64>);

/// Each item belongs to a client, has a key among that client's, and a weight.
pub(crate) struct Shares<K, T> {
    /// No key is `None`. That marks the start of a client's items.
    items: BTreeMap<(u128, Option<K>), (usize, T)>,
    ranks: HashMap<Address, Rank>,
    order: BTreeSet<(Rank, u128)>,
    insertions: u64,
}

impl<K, T> Default for Shares<K, T> {
    fn default() -> Self {
        Self { items: BTreeMap::new(), ranks: HashMap::new(), order: BTreeSet::new(), insertions: 0 }
    }
}

impl<K: Ord, T> Shares<K, T> {
    pub(crate) fn len(&self) -> usize {
        self.items.len()
    }

    /// The key must be new, and the weight above zero.
    pub(crate) fn insert(&mut self, client: Address, key: K, weight: usize, item: T) {
        uncounted(|| self.items.insert((client.0, Some(key)), (weight, item)));
        self.insertions += 1;
        let now = Reverse(self.insertions);
        self.rerank(client, |(held, _)| (held + weight, now));
    }

    pub(crate) fn remove(&mut self, client: Address, key: K) -> Option<T> {
        let (weight, item) = self.items.remove(&(client.0, Some(key)))?;
        self.rerank(client, |(held, since)| (held - weight, since));
        Some(item)
    }

    fn rerank(&mut self, client: Address, change: impl FnOnce(Rank) -> Rank) {
        let old = self.ranks.remove(&client).inspect(|&old| _ = self.order.remove(&(old, client.0)));
        let new = change(old.unwrap_or_default());
        if new.0 > 0 {
            uncounted(|| (self.ranks.insert(client, new), self.order.insert((new, client.0))));
        }
    }

    pub(crate) fn held_by(&self, client: Address) -> usize {
        self.ranks.get(&client).map_or(0, |rank| rank.0)
    }

    /// The clients and what they hold, from the most down.
    pub(crate) fn heaviest(&self) -> impl Iterator<Item = (Address, usize)> {
        self.order.iter().rev().map(|&((held, _), client)| (Address(client), held))
    }

    /// In the order of their keys.
    pub(crate) fn items_of(&self, client: Address) -> impl DoubleEndedIterator<Item = &T> {
        let end = client.0.checked_add(1).map_or(Unbounded, |next| Excluded((next, None)));
        self.items.range((Excluded((client.0, None)), end)).map(|(_, (_, item))| item)
    }

    pub(crate) fn last_between(&self, client: Address, first: K, last: K) -> Option<&T> {
        self.items.range((client.0, Some(first))..=(client.0, Some(last))).next_back().map(|(_, (_, item))| item)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        /// Each step adds that item, or takes it away if it is there.
        #[test]
        fn it_agrees_with_a_list(steps in prop::collection::vec((0..4usize, 0..6u8, 1..9usize), 0..80)) {
            let clients = [0, 1, 2, u128::MAX].map(Address);
            let (mut shares, mut list) = (Shares::default(), Vec::<(Address, u8, usize)>::new());
            for (client, key, weight) in steps.into_iter().map(|(n, key, weight)| (clients[n], key, weight)) {
                let known = list.extract_if(.., |each| (each.0, each.1) == (client, key)).next();
                prop_assert_eq!(shares.remove(client, key), known.map(|each| each.1));
                if known.is_none() {
                    shares.insert(client, key, weight, key);
                    list.push((client, key, weight));
                    list.sort_by_key(|each| each.1);
                }
                let of = |client| list.iter().filter(move |each| each.0 == client);
                let held = |client| of(client).map(|each| each.2).sum::<usize>();
                let mut amounts: Vec<_> = clients.into_iter().map(held).filter(|&held| held > 0).collect();
                amounts.sort_by_key(|&held| Reverse(held));
                prop_assert!(shares.heaviest().map(|(client, _)| held(client)).eq(amounts));
                prop_assert_eq!(shares.held_by(client), held(client));
                prop_assert!(shares.items_of(client).copied().eq(of(client).map(|each| each.1)));
            }
        }
    }
}
