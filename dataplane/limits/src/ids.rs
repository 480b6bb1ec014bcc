//! The numbers by which things name each other.

macro_rules! ids {
    ($($(#[$doc:meta])* $name:ident($inner:ty);)*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, bytemuck::Zeroable)]
        pub(crate) struct $name(pub(crate) $inner);

        impl $name {
            #[inline(always)]
            #[allow(dead_code)]
            pub(crate) const fn index(self) -> usize {
                self.0 as usize
            }
        }
    )*};
}

ids! {
    /// An entry of the key table.
    Slot(u32);
    /// One of an entry's three buckets, or its cap.
    MeterIndex(u8);
    /// Stands for a limit's name across reloads, and sets its keys apart from all others. Always even.
    LimitId(u32);
    /// A compiled limit, by its place in one policy.
    LimitIndex(u32);
    /// A limit's name and counters, by their place in one policy. Each class of clients has its own limit under them.
    InfoIndex(u32);
    /// Clients that are treated alike. Class 0 is the default.
    ClassId(u32);
    /// From 1, in the order of the policy.
    ServiceId(u16);
    /// A server or a sub-service, across reloads.
    MemberId(u32);
}

impl Slot {
    pub(crate) const NONE: Self = Self(0);
}

impl MeterIndex {
    /// The bucket of any limit but a `[client]` one.
    pub(crate) const FIRST: Self = Self(0);
    pub(crate) const CAP: Self = Self(3);
}

impl LimitId {
    /// Of the `[client]` limits together, which share one entry for each client.
    pub(crate) const CLIENT: Self = Self(0);
}

impl InfoIndex {
    /// What is counted under it is dropped.
    pub(crate) const NONE: Self = Self(u32::MAX);
}

impl ServiceId {
    /// Traffic to no service. As a scope, the box.
    pub(crate) const NONE: Self = Self(0);

    /// The box, then the service if there is one.
    #[inline]
    pub(crate) fn scopes(self) -> impl Iterator<Item = Self> {
        std::iter::once(Self::NONE).chain((self != Self::NONE).then_some(self))
    }
}

impl MemberId {
    pub(crate) const NONE: Self = Self(0);
}
