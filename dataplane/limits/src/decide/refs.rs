//! The entries that a connection or a request keeps in use, as linked lists.

use bytemuck::Zeroable;
use ratewall_base::{Address, Error, Slab};

use super::Cx;
use crate::ids::{LimitId, LimitIndex, Slot};
use crate::store::{KeyId, KeyTable, RefCount};

/// The number of a list's first item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
pub(crate) struct RefList(u32);

impl RefList {
    pub(crate) const EMPTY: Self = Self(0);
}

/// The average number of rules with lasting state that a worker has room for on each flow.
const REFS_PER_FLOW: usize = 8;

#[derive(Clone, Copy, Zeroable)]
pub(super) struct EntryRef {
    pub(super) slot: Slot,
    pub(super) count: RefCount,
    pub(super) role: Role,
    next: RefList,
}

#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
pub(super) enum Role {
    /// Counts the connection as open.
    Open = 0,
    /// Meters the connection's packets.
    Traffic(LimitIndex),
    /// The flow's own bucket for a request rule. It is found by its entry's id, so it needs no renewal.
    OwnBucket,
    /// Counts the request with this number as in progress.
    Request(u8),
    /// Awaits that request's status for the rule with this limit id.
    Response { number: u8, limit_id: LimitId },
    /// Keeps the server name with this number, and no entry.
    Name(u32),
    /// Keeps the address with this number, which a PROXY header gave, and no entry.
    Source(u32),
    /// Counts a request as in progress for as long as the protocol that it switched to is spoken.
    Tunnel,
}

impl Role {
    /// Whether a flow keeps it when it is put under a new policy.
    pub(super) fn outlasts_policy(self) -> bool {
        matches!(self, Self::OwnBucket | Self::Name(_) | Self::Source(_) | Self::Tunnel)
    }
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

pub(super) struct RefLists {
    items: Slab<EntryRef>,
    names: Slab<ServerName>,
    sources: Slab<u128>,
}

impl RefLists {
    pub(super) fn new(flows: usize) -> Result<Self, Error> {
        Ok(Self {
            items: Slab::new((flows * REFS_PER_FLOW).max(1 << 16))?,
            names: Slab::new(flows)?,
            sources: Slab::new(flows)?,
        })
    }

    /// Whether there was room.
    pub(super) fn push(&mut self, list: &mut RefList, slot: Slot, count: RefCount, role: Role) -> bool {
        let Some(number) = self.items.take() else { return false };
        self.items[number] = EntryRef { slot, count, role, next: std::mem::replace(list, RefList(number)) };
        true
    }

    /// As `push`, and counts it if there was no room.
    pub(super) fn keep(
        &mut self,
        cx: &mut Cx<'_>,
        list: &mut RefList,
        slot: Slot,
        count: RefCount,
        role: Role,
    ) -> bool {
        let has_room = self.push(list, slot, count, role);
        cx.telemetry.faults.key_overflows += u64::from(!has_room);
        has_room
    }

    /// Whether there was room.
    pub(super) fn push_name(&mut self, list: &mut RefList, name: &ServerName) -> bool {
        let Some(number) = (self.items.available() > 0).then(|| self.names.take()).flatten() else { return false };
        self.names[number] = *name;
        self.push(list, Slot::NONE, RefCount::NONE, Role::Name(number))
    }

    pub(super) fn name(&self, list: RefList) -> Option<ServerName> {
        self.iter(list)
            .find_map(|item| if let Role::Name(number) = item.role { Some(self.names[number]) } else { None })
    }

    /// Whether there was room.
    pub(super) fn push_source(&mut self, list: &mut RefList, source: Address) -> bool {
        let Some(number) = (self.items.available() > 0).then(|| self.sources.take()).flatten() else { return false };
        self.sources[number] = source.0;
        self.push(list, Slot::NONE, RefCount::NONE, Role::Source(number))
    }

    pub(super) fn source(&self, list: RefList) -> Option<Address> {
        self.iter(list).find_map(|item| {
            if let Role::Source(number) = item.role { Some(Address(self.sources[number])) } else { None }
        })
    }

    /// Puts all of `list` before `rest`, in `role`.
    pub(super) fn join(&mut self, mut list: RefList, rest: &mut RefList, role: Role) {
        while list != RefList::EMPTY {
            let item = &mut self.items[list.0];
            item.role = role;
            list = std::mem::replace(&mut item.next, std::mem::replace(rest, list));
        }
    }

    /// A flow's items are taken one after another, so the second is likely just before the first.
    #[inline(always)]
    pub(super) fn prefetch(&self, list: RefList) {
        self.items.prefetch(list.0);
        self.items.prefetch(list.0.wrapping_sub(1));
    }

    #[inline]
    pub(super) fn iter(&self, mut list: RefList) -> impl Iterator<Item = &EntryRef> {
        std::iter::from_fn(move || {
            let item = (list != RefList::EMPTY).then(|| &self.items[list.0])?;
            list = item.next;
            Some(item)
        })
    }

    /// The slot of the flow's own bucket for the rule with this limit id.
    pub(super) fn own_bucket(&self, list: RefList, limit_id: LimitId, keys: &KeyTable) -> Option<Slot> {
        self.iter(list).map(|item| item.slot).find(|&slot| keys.entry(slot).id() == KeyId::of_flow(limit_id))
    }

    /// Releases those that `ends` picks, and returns a list of the rest.
    #[inline]
    pub(super) fn release(
        &mut self,
        cx: &Cx<'_>,
        mut list: RefList,
        mut kept: RefList,
        mut ends: impl FnMut(&EntryRef) -> bool,
    ) -> RefList {
        while list != RefList::EMPTY {
            let item = self.items[list.0];
            if ends(&item) {
                match item.role {
                    Role::Name(number) => self.names.give_back(number),
                    Role::Source(number) => self.sources.give_back(number),
                    _ => cx.release(item.slot, item.count),
                }
                self.items.give_back(list.0);
            } else {
                self.items[list.0].next = std::mem::replace(&mut kept, list);
            }
            list = item.next;
        }
        kept
    }
}
