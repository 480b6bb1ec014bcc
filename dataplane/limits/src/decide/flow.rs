//! A flow's part of the limits' state.

use bytemuck::Zeroable;
use ratewall_shared::policy::QuotaKind;

use super::RefList;
use crate::ids::{ClassId, ServiceId, Slot};
use crate::policy::{Class, CompiledPolicy, QuotaLimits};
use crate::store::{Entry, KeyTable};

/// What an open connection holds, and which limits its packets meet. All zeros holds nothing.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
#[repr(C)]
pub struct FlowLimits {
    pub(super) client: Slot,
    pub(super) class: ClassId,
    pub(super) refs: RefList,
    pub(super) service: ServiceId,
    pub(super) generation: u8,
    flags: u8,
}

impl FlowLimits {
    /// It counts as open for the box and its service.
    pub(super) const COUNTED: u8 = 1;
    /// It counts as open for its client.
    pub(super) const CLIENT_COUNTED: u8 = 1 << 1;
    pub(super) const CLIENT_BANDWIDTH: u8 = 1 << 2;
    /// Rules meter its packets or bytes.
    pub(super) const TRAFFIC_RULES: u8 = 1 << 3;
    pub(super) const HTTP: u8 = 1 << 4;
    pub(super) const ENFORCING: u8 = 1 << 5;
    pub(super) const BLOCKED: u8 = 1 << 6;
    pub(super) const HELLO: u8 = 1 << 7;

    pub(super) fn new(policy: &CompiledPolicy, class: ClassId, service: ServiceId) -> Self {
        Self { class, service, generation: policy.generation, ..Self::default() }
    }

    #[inline]
    pub(crate) fn is_stale(&self, policy: &CompiledPolicy) -> bool {
        self.generation != policy.generation
    }

    #[inline]
    pub(crate) fn class<'a>(&self, policy: &'a CompiledPolicy) -> &'a Class {
        &policy.clients.classes[self.class.index()]
    }

    #[inline]
    pub(crate) fn service(&self) -> ServiceId {
        self.service
    }

    #[inline]
    pub(crate) fn client<'a>(&self, keys: &'a KeyTable) -> &'a Entry {
        keys.entry(self.client)
    }

    #[inline]
    pub(crate) fn client_slot(&self) -> Slot {
        self.client
    }

    /// Whether anything could refuse what is read as HTTP.
    #[inline]
    pub(super) fn limits_requests(&self, policy: &CompiledPolicy) -> bool {
        let class = self.class(policy);
        let enforced =
            |limits: &QuotaLimits| limits.get(QuotaKind::RequestsPerSecond).is_some_and(|id| policy.limit(id).enforced);
        self.service.scopes().any(|scope| enforced(&policy.scope(scope).limits))
            || enforced(&class.limits)
            || (policy.rules.enforce_on_requests && !class.exempt)
            || (class.trusted && policy.limits_some_client)
            || policy.options.refuses_cleartext_http2()
    }

    pub(crate) fn end_hello(&mut self, policy: &CompiledPolicy) {
        self.flags &= !(Self::HELLO | Self::ENFORCING);
        self.set(Self::ENFORCING, self.is_http() && self.limits_requests(policy));
    }

    #[inline]
    pub(super) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    #[inline]
    pub(super) fn set(&mut self, flag: u8, on: bool) {
        self.flags |= if on { flag } else { 0 };
    }

    /// Whether it counts as an open connection.
    #[inline]
    pub fn is_counted(&self) -> bool {
        self.has(Self::COUNTED)
    }

    /// Whether its packets meet more than the three levels' bandwidth.
    #[doc(hidden)]
    #[inline(always)]
    pub fn has_traffic_rules(&self) -> bool {
        self.has(Self::TRAFFIC_RULES)
    }

    /// Whether an operator has blocked its client.
    #[inline]
    pub fn is_blocked(&self) -> bool {
        self.has(Self::BLOCKED)
    }

    /// Whether the connection is to be read as HTTP.
    #[inline]
    pub fn is_http(&self) -> bool {
        self.has(Self::HTTP)
    }

    /// Whether rules wait for the server name in its ClientHello, if it has one.
    #[inline]
    pub fn reads_hello(&self) -> bool {
        self.has(Self::HELLO)
    }

    /// Whether some limit could refuse a request on it, or its hello. If none can, inspection must not interfere.
    #[inline]
    pub fn is_enforcing(&self) -> bool {
        self.has(Self::ENFORCING)
    }
}
