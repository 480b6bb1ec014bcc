//! The entries that a connection or a request keeps in use, as linked lists.

use bytemuck::Zeroable;

use crate::compile::BoundId;
use crate::keys::{KeyTable, Slot, Uses};
use crate::meter::Ticks;
use crate::{Error, Slab};

/// The first hold of a list; 0 is empty.
pub(super) type Chain = u32;

/// The average number of rules with lasting state that a worker has room for on each flow.
const HOLDS_PER_FLOW: usize = 8;

#[derive(Clone, Copy, Zeroable)]
pub(super) struct Hold {
    pub(super) slot: Slot,
    pub(super) uses: Uses,
    pub(super) role: Role,
    next: Chain,
}

#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(super) enum Role {
    /// Counts the connection as open.
    Open = 0,
    /// Meters the connection's packets.
    Traffic(BoundId),
    /// The flow's own bucket for a request rule. It is found by its entry's id, so it needs no renewal.
    OwnBucket,
    /// Counts the request with this number as in progress.
    Request(u8),
    /// Awaits that request's status for the rule with this key space.
    Response { number: u8, space: u32 },
}

pub(super) struct Holds(Slab<Hold>);

impl Holds {
    pub(super) fn new(flows: usize) -> Result<Self, Error> {
        Slab::new((flows * HOLDS_PER_FLOW).max(1 << 16)).map(Self)
    }

    /// Whether there was room.
    pub(super) fn push(&mut self, chain: &mut Chain, slot: Slot, uses: Uses, role: Role) -> bool {
        let Some(number) = self.0.take() else { return false };
        self.0[number] = Hold { slot, uses, role, next: std::mem::replace(chain, number) };
        true
    }

    #[inline]
    pub(super) fn iter(&self, mut chain: Chain) -> impl Iterator<Item = &Hold> {
        std::iter::from_fn(move || {
            let hold = (chain != 0).then(|| &self.0[chain])?;
            chain = hold.next;
            Some(hold)
        })
    }

    /// The slot of the flow's own bucket for the rule with this key space.
    pub(super) fn own_bucket(&self, chain: Chain, space: u32, keys: &KeyTable) -> Option<Slot> {
        self.iter(chain).map(|hold| hold.slot).find(|&slot| keys.entry(slot).id() == super::key::of_own_bucket(space))
    }

    /// Releases the holds that `ends` picks, and returns a chain of the rest.
    #[inline]
    pub(super) fn release(
        &mut self,
        mut chain: Chain,
        mut kept: Chain,
        keys: &KeyTable,
        now: Ticks,
        mut ends: impl FnMut(&Hold) -> bool,
    ) -> Chain {
        while chain != 0 {
            let hold = self.0[chain];
            if ends(&hold) {
                keys.release(hold.slot, hold.uses, now);
                self.0.give_back(chain);
            } else {
                self.0[chain].next = std::mem::replace(&mut kept, chain);
            }
            chain = hold.next;
        }
        kept
    }
}
