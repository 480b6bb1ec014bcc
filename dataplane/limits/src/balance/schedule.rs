//! Chooses among a pool's members.

use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use ratewall_base::Address;
use ratewall_shared::policy::{QuotaKind, Schedule};

use super::Turns;
use crate::decide::Cx;
use crate::ids::{LimitIndex, MemberId};
use crate::meter::LimitReason;
use crate::policy::{Backend, BackendChoice, BackendId, CompiledPolicy, Counter, Member, MemberKind, Pool, Status};
use crate::store::KeyTable;
use crate::ticks::Ticks;

/// Whether there is an idle connection to a server, whose use is no new connection.
pub type HasIdleConn<'a> = &'a dyn Fn(SocketAddr) -> bool;

/// The server to try. If it seems to have no room, no other may be tried, and this has the limit that says so.
#[derive(Clone, Copy)]
pub(super) struct Scheduled {
    pub(super) choice: BackendChoice,
    pub(super) full: Option<(LimitIndex, LimitReason)>,
}

#[derive(Clone, Copy)]
pub(super) struct Choice<'a> {
    sub: Option<&'a Member>,
    server: &'a Member,
    backend: &'a Backend,
}

impl From<Choice<'_>> for BackendChoice {
    fn from(Choice { sub, server, backend }: Choice<'_>) -> Self {
        Self::new(BackendId::new(sub.map_or(MemberId::NONE, |sub| sub.id), server.id), backend)
    }
}

#[derive(Clone, Copy)]
pub(super) struct Chooser<'a> {
    pub(super) policy: &'a CompiledPolicy,
    pub(super) keys: &'a KeyTable,
    pub(super) client: Address,
    pub(super) now: Ticks,
    pub(super) status: Status,
    /// Whether to pass over members that are at a limit.
    pub(super) needs_room: bool,
    /// Servers to pass over, by id.
    pub(super) excluded: &'a [MemberId],
    pub(super) takes_subs: bool,
    pub(super) has_idle_conn: HasIdleConn<'a>,
    /// Whether it only foresees a choice, and leaves the turn to the next.
    pub(super) is_trial: bool,
    /// Without them, every turn is a shared one.
    pub(super) turns: Option<&'a Turns>,
}

impl<'a> Chooser<'a> {
    pub(super) fn new(policy: &'a CompiledPolicy, keys: &'a KeyTable, client: Address, now: Ticks) -> Self {
        Self {
            policy,
            keys,
            client: policy.clients.identify(client),
            now,
            status: Status::Up,
            needs_room: false,
            excluded: &[],
            takes_subs: true,
            has_idle_conn: &|_| false,
            is_trial: false,
            turns: None,
        }
    }

    /// As `choose`, but passes over a member that is full, where the policy allows that.
    pub(super) fn schedule(self, cx: &mut Cx<'_>, pool: &Pool) -> Option<Scheduled> {
        let first = self.choose(pool)?;
        let mut members = first.sub.into_iter().chain([first.server]);
        let Some((member, reason)) = members.find_map(|member| Some((member, self.why_full(member)?))) else {
            return Some(Scheduled { choice: first.into(), full: None });
        };
        cx.count(member.open_count, Counter::blocked_by(reason), 1);
        let other =
            (!self.policy.options.fail_on_rate_limit).then(|| Self { needs_room: true, ..self }.choose(pool)).flatten();
        let rate = member.limits.get(QuotaKind::ConnectionsPerSecond).filter(|_| reason == LimitReason::Rate);
        let full = other.is_none().then_some((rate.unwrap_or(member.open_count), reason));
        Some(Scheduled { choice: other.unwrap_or(first).into(), full })
    }

    pub(super) fn choose<'p>(&self, pool: &'p Pool) -> Option<Choice<'p>> {
        let member = self.pick(pool)?;
        match &member.kind {
            MemberKind::Server(backend) => Some(Choice { sub: None, server: member, backend }),
            MemberKind::Sub(pool) => Some(Choice { sub: Some(member), ..self.choose(pool)? }),
        }
    }

    pub(super) fn has_choice(&self, pool: &Pool) -> bool {
        pool.members.iter().any(|member| self.is_eligible(member))
    }

    fn is_eligible(&self, member: &Member) -> bool {
        let is_available = || match &member.kind {
            MemberKind::Server(backend) => backend.status() == self.status && !self.excluded.contains(&member.id),
            MemberKind::Sub(pool) => self.takes_subs && self.has_choice(pool),
        };
        member.enabled && is_available() && !(self.needs_room && self.why_full(member).is_some())
    }

    /// Why a member has no room for one more connection.
    fn why_full(&self, member: &Member) -> Option<LimitReason> {
        let cap = self.policy.limit(member.open_count);
        if !cap.enforced {
            return None;
        }
        if cap.is_full(self.keys.entry(cap.slot)) {
            return Some(LimitReason::Concurrency);
        }
        let rate = self.policy.limit(member.limits.get(QuotaKind::ConnectionsPerSecond)?);
        let wait = rate.meter.bucket()?.wait(self.keys.entry(rate.slot), 1, self.now);
        (!wait.is_zero() && !self.has_idle_conn(member)).then_some(LimitReason::Rate)
    }

    fn has_idle_conn(&self, member: &Member) -> bool {
        match &member.kind {
            MemberKind::Server(backend) => (self.has_idle_conn)(backend.endpoint),
            MemberKind::Sub(pool) => pool.members.iter().any(|member| self.has_idle_conn(member)),
        }
    }

    fn pick<'p>(&self, pool: &'p Pool) -> Option<&'p Member> {
        if let [only] = &pool.members[..] {
            return Some(&**only).filter(|only| self.is_eligible(only));
        }
        let shared_turn =
            || self.keys.entry(pool.turn.0).turn(pool.turn.1).fetch_add((!self.is_trial).into(), Relaxed) as usize;
        let len = if pool.schedule == Schedule::RoundRobin { pool.rotation.len() } else { pool.members.len() };
        let take_turn = || self.turns.and_then(|turns| turns.take_own(pool.turn.0, len)).unwrap_or_else(shared_turn);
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
                let open = self.keys.entry(self.policy.limit(member.open_count).slot).open();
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
