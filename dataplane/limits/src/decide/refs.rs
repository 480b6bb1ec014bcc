//! The entries that a connection or a request keeps in use, as linked lists.

use bytemuck::Zeroable;

use crate::compile::BoundId;
use crate::keys::{KeyTable, NO_SLOT, Slot, Uses};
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
    /// Keeps the server name with this number, and no entry.
    Name(u32),
}

/// The longest name that DNS has room for (RFC 1035 section 2.3.4).
pub const MAX_SERVER_NAME: usize = 255;

/// In small letters, and without a final dot.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct ServerName {
    len: u8,
    bytes: [u8; MAX_SERVER_NAME],
}

impl ServerName {
    pub(super) fn new(text: &[u8]) -> Self {
        let text = text.strip_suffix(b".").unwrap_or(text);
        let mut name = Self { len: text.len().min(MAX_SERVER_NAME) as u8, ..Self::zeroed() };
        name.bytes.iter_mut().zip(text).for_each(|(own, byte)| *own = byte.to_ascii_lowercase());
        name
    }

    pub(super) fn text(&self) -> &[u8] {
        &self.bytes[..self.len.into()]
    }
}

pub(super) struct Holds {
    links: Slab<Hold>,
    names: Slab<ServerName>,
}

impl Holds {
    pub(super) fn new(flows: usize) -> Result<Self, Error> {
        Ok(Self { links: Slab::new((flows * HOLDS_PER_FLOW).max(1 << 16))?, names: Slab::new(flows)? })
    }

    /// Whether there was room.
    pub(super) fn push(&mut self, chain: &mut Chain, slot: Slot, uses: Uses, role: Role) -> bool {
        let Some(number) = self.links.take() else { return false };
        self.links[number] = Hold { slot, uses, role, next: std::mem::replace(chain, number) };
        true
    }

    /// Whether there was room.
    pub(super) fn push_name(&mut self, chain: &mut Chain, name: &ServerName) -> bool {
        let Some(number) = (self.links.available() > 0).then(|| self.names.take()).flatten() else { return false };
        self.names[number] = *name;
        self.push(chain, NO_SLOT, 0, Role::Name(number))
    }

    pub(super) fn name(&self, chain: Chain) -> Option<ServerName> {
        self.iter(chain)
            .find_map(|hold| if let Role::Name(number) = hold.role { Some(self.names[number]) } else { None })
    }

    #[inline]
    pub(super) fn iter(&self, mut chain: Chain) -> impl Iterator<Item = &Hold> {
        std::iter::from_fn(move || {
            let hold = (chain != 0).then(|| &self.links[chain])?;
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
            let hold = self.links[chain];
            if ends(&hold) {
                match hold.role {
                    Role::Name(number) => self.names.give_back(number),
                    _ => keys.release(hold.slot, hold.uses, now),
                }
                self.links.give_back(chain);
            } else {
                self.links[chain].next = std::mem::replace(&mut kept, chain);
            }
            chain = hold.next;
        }
        kept
    }
}
