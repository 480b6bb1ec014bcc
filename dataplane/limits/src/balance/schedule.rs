//! Chooses among a pool's members.

use std::sync::atomic::Ordering::Relaxed;

use ratewall_shared::policy::{QuotaKind, Schedule};

use super::{HasIdleConn, LimitReason};
use crate::compile::{Compiled, Kind, Member, Pool};
use crate::keys::KeyTable;
use crate::meter::Ticks;
use crate::{Address, Backend, Status};

#[derive(Clone, Copy)]
pub(super) struct Choice<'a> {
    pub(super) sub: Option<&'a Member>,
    pub(super) server: &'a Member,
    pub(super) target: &'a Backend,
}

impl<'a> Choice<'a> {
    pub(super) fn members(self) -> impl Iterator<Item = &'a Member> {
        self.sub.into_iter().chain([self.server])
    }
}

#[derive(Clone, Copy)]
pub(super) struct Chooser<'a> {
    pub(super) policy: &'a Compiled,
    pub(super) keys: &'a KeyTable,
    pub(super) client: Address,
    pub(super) now: Ticks,
    pub(super) status: Status,
    /// Whether to pass over members that are at a limit.
    pub(super) needs_room: bool,
    /// Servers to pass over, by id.
    pub(super) shunned: &'a [u32],
    pub(super) takes_subs: bool,
    pub(super) warm: HasIdleConn<'a>,
    /// Whether it only foresees a choice, and leaves the turn to the next.
    pub(super) is_trial: bool,
}

impl Chooser<'_> {
    pub(super) fn choose<'p>(&self, pool: &'p Pool) -> Option<Choice<'p>> {
        let member = self.pick(pool)?;
        match &member.kind {
            Kind::Server(target) => Some(Choice { sub: None, server: member, target }),
            Kind::Sub(pool) => Some(Choice { sub: Some(member), ..self.choose(pool)? }),
        }
    }

    pub(super) fn has_choice(&self, pool: &Pool) -> bool {
        pool.members.iter().any(|member| self.is_eligible(member))
    }

    fn is_eligible(&self, member: &Member) -> bool {
        let is_available = || match &member.kind {
            Kind::Server(target) => target.status() == self.status && !self.shunned.contains(&member.id),
            Kind::Sub(pool) => self.takes_subs && self.has_choice(pool),
        };
        member.enabled && is_available() && !(self.needs_room && self.excess(member).is_some())
    }

    /// Why a member has no room for one more connection.
    pub(super) fn excess(&self, member: &Member) -> Option<LimitReason> {
        let gauge = self.policy.bound(member.gauge);
        if !gauge.enforced {
            return None;
        }
        if gauge.cap.is_some_and(|cap| self.keys.entry(gauge.slot).open() >= cap) {
            return Some(LimitReason::Concurrency);
        }
        let rate = self.policy.bound(member.bounds.get(QuotaKind::ConnectionsPerSecond)?);
        let meter = rate.meter.as_ref()?;
        let full_at = self.keys.entry(rate.slot).bucket(0, meter, self.now).load(Relaxed);
        (meter.wait(full_at, meter.cost(1), self.now) > 0 && !self.is_warm(member)).then_some(LimitReason::Rate)
    }

    fn is_warm(&self, member: &Member) -> bool {
        match &member.kind {
            Kind::Server(target) => (self.warm)(target.endpoint),
            Kind::Sub(pool) => pool.members.iter().any(|member| self.is_warm(member)),
        }
    }

    fn pick<'p>(&self, pool: &'p Pool) -> Option<&'p Member> {
        if let [only] = &pool.members[..] {
            return Some(&**only).filter(|only| self.is_eligible(only));
        }
        let take_turn =
            || self.keys.entry(pool.turn.0).cells[pool.turn.1].fetch_add((!self.is_trial).into(), Relaxed) as usize;
        let eligible_from = |first: usize| {
            let (before, after) = pool.members.split_at(first % pool.members.len().max(1));
            after.iter().chain(before).map(|member| &**member).filter(|member| self.is_eligible(member))
        };
        match pool.schedule {
            Schedule::RoundRobin => {
                // A turn that is passed over is used up, so that the others keep their proportions.
                let next = || {
                    Some(&*pool.members[*pool.rotation.get(take_turn().checked_rem(pool.rotation.len())?)? as usize])
                };
                next().filter(|member| self.is_eligible(member)).or_else(|| {
                    eligible_from(0).next()?;
                    let in_turn = std::iter::from_fn(next)
                        .take(pool.rotation.len().min(64))
                        .find(|member| self.is_eligible(member));
                    in_turn.or_else(|| eligible_from(take_turn()).next())
                })
            }
            Schedule::LeastConnections => eligible_from(take_turn()).min_by_key(|member| {
                let open = self.keys.entry(self.policy.bound(member.gauge).slot).open();
                (u64::from(open) << 32) / u64::from(member.weight)
            }),
            // Weighted rendezvous hashing: a member that comes or goes moves only its own clients.
            Schedule::Persistent => eligible_from(0).max_by_key(|member| {
                let draw = stir(stir(self.client.0 as u64 ^ member.hash) ^ (self.client.0 >> 64) as u64);
                let uniform = ((draw >> 12) as f64 + 0.5) / (1_u64 << 52) as f64;
                (f64::from(member.weight) / -uniform.ln()).to_bits()
            }),
        }
    }
}

/// The last step of SplitMix64.
fn stir(bits: u64) -> u64 {
    let bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ bits >> 31
}
