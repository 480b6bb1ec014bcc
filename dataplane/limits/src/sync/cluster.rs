//! Keeps this node's buckets and caps in step with the rest of a cluster. It runs on the control side,
//! and steers the workers only through the words that they read anyway.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use hashbrown::{HashMap, HashSet};
use ratewall_shared::budgets::BudgetKey;
use ratewall_shared::cluster::{self, GlobalUsage, Report, Sharing, Usage};

use super::cap::{self, SharedCap};
use super::rate::{self, SharedRate};
use super::recorder::{DirtyKey, KeyState, Recorder, UsageTable};
use super::{name, resync};
use crate::ids::{LimitId, LimitIndex, MeterIndex, Slot};
use crate::policy::{CompiledLimit, CompiledPolicy};
use crate::store::{KeyId, RefCount};
use crate::ticks::Ticks;

/// Beyond this, keys wait for their turn to be tracked, and meanwhile each node limits them by itself.
const MOST_TRACKED: usize = 250_000;

/// By name.
type SharedLimits = HashMap<String, LimitIndex>;

pub(crate) struct Syncer<C> {
    clock: C,
    table: Arc<UsageTable>,
    latest: Arc<Mutex<Arc<CompiledPolicy>>>,
    policy: Arc<CompiledPolicy>,
    limits: SharedLimits,
    has_new_limits: bool,
    /// Each holds a pin on its entry.
    tracked: HashMap<(Slot, MeterIndex), Tracked>,
    /// Those with a key, in the order of their next turn. Those without one always have a turn.
    turns: VecDeque<(Slot, MeterIndex)>,
    unkeyed: Vec<(Slot, MeterIndex)>,
    /// The buckets of which a part is held for other nodes.
    reserved: HashSet<(Slot, MeterIndex)>,
    /// The entries that count what is open on other nodes.
    with_remote: HashSet<Slot>,
    resynced: Vec<Report>,
    ticked_at: Ticks,
    draws: u64,
}

struct Tracked {
    key: String,
    state: State,
    /// Its figures may be those of an earlier policy, so no global usage is read by them.
    is_stale: bool,
}

impl Tracked {
    fn rebind(&mut self, limit: CompiledLimit, at: KeyState<'_>, now: Ticks) {
        self.is_stale = false;
        match &mut self.state {
            State::Rate(rate) => rate.rebind(limit, at, now),
            State::Cap(cap) => limit.cap.into_iter().for_each(|figure| cap.resize(figure)),
        }
    }

    /// Takes its figures from `policy`. Only a worker knows which class a client is in, so a client's next use brings them.
    fn renew(
        &mut self,
        policy: &CompiledPolicy,
        limits: &SharedLimits,
        meter: MeterIndex,
        at: KeyState<'_>,
        now: Ticks,
    ) {
        let limit = name::read(&self.key).and_then(|(name, _)| limits.get(name)).map(|&id| policy.limit(id));
        match limit.filter(|limit| !limit.is_of_clients() && name::fits(&self.key, limit, meter)) {
            Some(limit) => self.rebind(*limit, at, now),
            None => {
                self.is_stale = true;
                at.usage.arm(meter);
            }
        }
    }

    fn fresh_state(&mut self) -> Option<&mut State> {
        (!self.is_stale).then_some(&mut self.state)
    }
}

enum State {
    Rate(Box<SharedRate>),
    Cap(SharedCap),
}

impl<C: Fn() -> u64> Syncer<C> {
    /// `None` outside a cluster.
    pub(crate) fn new(recorder: &Recorder, latest: &Arc<Mutex<Arc<CompiledPolicy>>>, clock: C) -> Option<Self> {
        let table = Arc::clone(recorder.usage.as_ref()?);
        let policy = Arc::clone(&latest.lock().unwrap_or_else(PoisonError::into_inner));
        let (latest, limits) = (Arc::clone(latest), shared_limits(&policy));
        let (tracked, turns, unkeyed, reserved, with_remote, resynced) = Default::default();
        let (has_new_limits, ticked_at, draws) = (false, Ticks::ZERO, 0);
        Some(Self {
            clock,
            table,
            latest,
            policy,
            limits,
            has_new_limits,
            tracked,
            turns,
            unkeyed,
            reserved,
            with_remote,
            resynced,
            ticked_at,
            draws,
        })
    }

    fn now(&self) -> Ticks {
        Ticks::from_nanos((self.clock)())
    }

    fn catch_up(&mut self, now: Ticks) {
        self.adopt_policy(now);
        for _ in 0..self.table.dirty.len().min(MOST_TRACKED.saturating_sub(self.tracked.len())) {
            self.table.dirty.pop().into_iter().for_each(|key| self.on_dirty(key, now));
        }
    }

    fn adopt_policy(&mut self, now: Ticks) {
        let latest = Arc::clone(&self.latest.lock().unwrap_or_else(PoisonError::into_inner));
        if Arc::ptr_eq(&latest, &self.policy) {
            return;
        }
        let limits = shared_limits(&latest);
        if limits.len() != self.limits.len() || limits.keys().any(|name| !self.limits.contains_key(name)) {
            self.has_new_limits = true;
            self.forget_remote_open();
        }
        (self.policy, self.limits) = (latest, limits);
        for (&(slot, meter), tracked) in &mut self.tracked {
            tracked.renew(&self.policy, &self.limits, meter, self.table.state(slot), now);
        }
    }

    fn forget_remote_open(&mut self) {
        self.with_remote.drain().for_each(|slot| cap::set_remote_open(&self.table, slot, 0));
    }

    fn on_dirty(&mut self, DirtyKey { slot, meter, limit, info, generation }: DirtyKey, now: Ticks) {
        let at = self.table.state(slot);
        let unreported = at.usage.track(meter, now) / self.table.divisor();
        if let Some(tracked) = self.tracked.get_mut(&(slot, meter)) {
            tracked.rebind(limit, at, now);
            self.table.keys.release(slot, RefCount::PIN, now);
        } else {
            let key = if slot == limit.slot { BudgetKey::All } else { at.entry.id().split().1 };
            let state = match limit.cap.filter(|_| meter == MeterIndex::CAP) {
                Some(cap) => State::Cap(SharedCap::new(cap)),
                None => State::Rate(Box::new(SharedRate::new(limit, at, unreported, now))),
            };
            let tracked = Tracked { key: name::write(&info.name, &limit, meter, key), state, is_stale: false };
            self.track(slot, meter, key, tracked);
        }
        if let Some(tracked) = self.tracked.get_mut(&(slot, meter)).filter(|_| generation != self.policy.generation) {
            tracked.renew(&self.policy, &self.limits, meter, self.table.state(slot), now);
        }
    }

    /// Takes over a pin.
    fn track(&mut self, slot: Slot, meter: MeterIndex, key: BudgetKey, tracked: Tracked) {
        self.tracked.insert((slot, meter), tracked);
        if key == BudgetKey::All { self.unkeyed.push((slot, meter)) } else { self.turns.push_front((slot, meter)) }
    }

    /// Says whether the key is still tracked.
    fn take_turn(&mut self, (slot, meter): (Slot, MeterIndex), reports: &mut Vec<Report>, now: Ticks) -> bool {
        let (Some(tracked), at) = (self.tracked.get_mut(&(slot, meter)), self.table.state(slot)) else {
            return false;
        };
        let (usage, is_idle) = match &mut tracked.state {
            State::Rate(rate) => (rate.report(at, now).map(Usage::Bucket), rate.is_idle(now)),
            State::Cap(cap) => (cap.report(at, now), cap.is_idle()),
        };
        reports.extend(usage.map(|usage| Report { key: tracked.key.clone(), usage }));
        if usage.is_some() || !is_idle || !at.usage.untrack(meter) {
            return true;
        }
        if let State::Rate(rate) = &mut tracked.state {
            rate.leave(at, now);
        }
        self.tracked.remove(&(slot, meter));
        self.reserved.remove(&(slot, meter));
        self.table.keys.release(slot, RefCount::PIN, now);
        false
    }

    fn learn_one(&mut self, global: &GlobalUsage, now: Ticks) -> Option<()> {
        let (name, key) = name::read(&global.key)?;
        let id = *self.limits.get(name)?;
        let (limit, limit_id) = (*self.policy.limit(id), self.policy.limit_id(id));
        let meter = if global.cap > 0 { MeterIndex::CAP } else { limit.meter_index() };
        // An answer can come after the node is left alone. Another node's limit of this name may count something else.
        if matches!(limit.sharing, Sharing::Alone(_)) || !name::fits(&global.key, &limit, meter) {
            return None;
        }
        let must_be_known = global.open > 0 || global.blocked > 0.0 || (limit.is_lasting() && global.debt > 0.0);
        let slot = match KeyId::join(if limit.is_of_clients() { LimitId::CLIENT } else { limit_id }, key) {
            None => self.table.keys.entry(limit.slot).pin().then_some(limit.slot)?,
            Some(id) => (must_be_known || self.table.keys.peek(id, |_| ()).is_some())
                .then(|| self.table.keys.pin(id, now))??,
        };
        match meter {
            MeterIndex::CAP => self.learn_cap(global, slot, key, now),
            _ => self.learn_rate(global, slot, &limit, now),
        }
        self.table.keys.release(slot, RefCount::PIN, now);
        Some(())
    }

    fn learn_rate(&mut self, global: &GlobalUsage, slot: Slot, limit: &CompiledLimit, now: Ticks) {
        let (at, id) = (self.table.state(slot), (slot, limit.meter_index()));
        let Some(State::Rate(rate)) = self.tracked.get_mut(&id).and_then(Tracked::fresh_state) else {
            return rate::learn_untracked(global, limit, at, now);
        };
        self.draws += 1;
        let draw = (self.table.keys.seed.sign(&(self.draws ^ now.0.rotate_left(32)).to_le_bytes()) >> 11) as f64
            / (1_u64 << 53) as f64;
        if rate.learn(global, at, draw, now) {
            self.reserved.insert(id);
        }
    }

    fn learn_cap(&mut self, global: &GlobalUsage, slot: Slot, key: BudgetKey, now: Ticks) {
        let at = self.table.state(slot);
        let remote_open = match self.tracked.get_mut(&(slot, MeterIndex::CAP)).map(Tracked::fresh_state) {
            Some(Some(State::Cap(cap))) => cap.remote_open(global),
            Some(_) => global.open,
            None => {
                // What was too little to report by itself now counts. The figure is another node's until the next use.
                if global.open > 0 && at.open_here() > 0 && at.entry.pin() {
                    at.usage.track(MeterIndex::CAP, now);
                    at.usage.arm(MeterIndex::CAP);
                    let state = State::Cap(SharedCap::new(global.cap));
                    self.track(slot, MeterIndex::CAP, key, Tracked { key: global.key.clone(), state, is_stale: true });
                }
                global.open
            }
        };
        cap::set_remote_open(&self.table, slot, remote_open);
        let _ = if remote_open > 0 { self.with_remote.insert(slot) } else { self.with_remote.remove(&slot) };
    }
}

fn shared_limits(policy: &CompiledPolicy) -> SharedLimits {
    let shared = (0..).zip(&policy.limits).filter(|(_, limit)| limit.is_shared());
    shared.map(|(index, limit)| (policy.info_of(limit).name.clone(), LimitIndex(index))).collect()
}

impl<C: Fn() -> u64 + Send> cluster::ClusterSync for Syncer<C> {
    fn set_nodes(&mut self, nodes: u32) {
        self.table.report_divisor.store(2 * nodes.max(1), Relaxed);
    }

    fn reports(&mut self, most: usize) -> Vec<Report> {
        let (now, mut reports) = (self.now(), Vec::new());
        self.catch_up(now);
        // A copy, so that a panic loses none of them.
        let mut unkeyed = self.unkeyed.clone();
        unkeyed.retain(|&id| self.take_turn(id, &mut reports, now));
        self.unkeyed = unkeyed;
        reports.extend(self.resynced.drain(self.resynced.len().saturating_sub(most / 2)..));
        for _ in 0..self.turns.len() {
            let Some(id) = (reports.len() < most).then(|| self.turns.pop_front()).flatten() else { break };
            if self.take_turn(id, &mut reports, now) {
                self.turns.push_back(id);
            }
        }
        reports
    }

    fn learn(&mut self, usage: &[GlobalUsage]) {
        let now = self.now();
        self.adopt_policy(now);
        for global in usage {
            self.learn_one(global, now);
        }
    }

    fn tick(&mut self) {
        let now = self.now();
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.ticked_at, now));
        self.reserved.retain(|id| match self.tracked.get_mut(id).map(|tracked| &mut tracked.state) {
            Some(State::Rate(rate)) => rate.drip(self.table.state(id.0), elapsed, now),
            _ => false,
        });
    }

    fn repeat_caps(&mut self) {
        for tracked in self.tracked.values_mut() {
            if let State::Cap(cap) = &mut tracked.state {
                cap.repeat();
            }
        }
    }

    fn start_afresh(&mut self, resync: bool) {
        let now = self.now();
        self.catch_up(now);
        self.forget_remote_open();
        self.repeat_caps();
        self.reserved.clear();
        for (&(slot, _), tracked) in &mut self.tracked {
            if let State::Rate(rate) = &mut tracked.state {
                rate.start_afresh(self.table.state(slot), resync, now);
            }
        }
        self.resynced = if resync { resync::all(&self.policy, &self.table, now) } else { Vec::new() };
    }

    fn take_new_limits(&mut self) -> bool {
        std::mem::take(&mut self.has_new_limits)
    }

    fn followed_keys(&self) -> usize {
        self.tracked.len()
    }
}
