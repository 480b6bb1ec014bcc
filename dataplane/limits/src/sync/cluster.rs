//! Keeps this node's buckets and caps in step with the rest of a cluster. It runs on the control side,
//! and steers the workers only through the words that they read anyway.

mod bucket;
mod cap;
mod name;
mod restate;

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError};

use bucket::Bucket;
use cap::Cap;
use hashbrown::{HashMap, HashSet};
use ratewall_shared::budgets::BudgetKey;
use ratewall_shared::cluster::{self, Report, Standing, Usage};

use crate::compile::{Bound, BoundId, CLIENT_SPACE, Compiled};
use crate::keys::{CAP, Entry, KeyId, KeyTable, Lane, Notice, PIN, Slot, Tab, Tabs};
use crate::meter::{Ticks, ticks};

/// Beyond this, keys wait for their turn to be followed, and meanwhile each node limits them by itself.
const MOST_FOLLOWED: usize = 250_000;

/// By name.
type SharedBounds = HashMap<String, BoundId>;

pub(crate) struct Ledger<C> {
    clock: C,
    keys: Arc<KeyTable>,
    latest: Arc<Mutex<Arc<Compiled>>>,
    policy: Arc<Compiled>,
    bounds: SharedBounds,
    has_new_limits: bool,
    /// Each holds a pin on its entry.
    followed: HashMap<(Slot, Lane), Followed>,
    /// Those with a key, in the order of their next turn. Those without one always have a turn.
    turns: VecDeque<(Slot, Lane)>,
    unkeyed: Vec<(Slot, Lane)>,
    /// The buckets of which a part is held for other nodes.
    contested: HashSet<(Slot, Lane)>,
    /// The entries that have phantoms.
    haunted: HashSet<Slot>,
    restated: Vec<Report>,
    ticked_at: Ticks,
    draws: u64,
}

struct Followed {
    key: String,
    state: State,
    /// Its figures may be those of an earlier policy, so no standing is read by them.
    is_stale: bool,
}

impl Followed {
    fn rebind(&mut self, bound: Bound, place: Place<'_>, now: Ticks) {
        self.is_stale = false;
        match &mut self.state {
            State::Bucket(bucket) => bucket.rebind(bound, place, now),
            State::Cap(cap) => bound.cap.into_iter().for_each(|figure| cap.resize(figure)),
        }
    }

    /// Takes its figures from `policy`. Only a worker knows which class a client is in, so a client's next use brings them.
    fn renew(&mut self, policy: &Compiled, bounds: &SharedBounds, lane: Lane, place: Place<'_>, now: Ticks) {
        let bound = name::read(&self.key).and_then(|(name, _)| bounds.get(name)).map(|&id| policy.bound(id));
        match bound.filter(|bound| !bound.is_of_clients && name::fits(&self.key, bound, lane)) {
            Some(bound) => self.rebind(*bound, place, now),
            None => {
                self.is_stale = true;
                place.tab.arm(lane);
            }
        }
    }

    fn fresh_state(&mut self) -> Option<&mut State> {
        (!self.is_stale).then_some(&mut self.state)
    }
}

enum State {
    Bucket(Box<Bucket>),
    Cap(Cap),
}

/// Where a key's state lies.
#[derive(Clone, Copy)]
struct Place<'a> {
    entry: &'a Entry,
    tab: &'a Tab,
}

fn tabs(keys: &KeyTable) -> &Tabs {
    keys.tabs.as_ref().expect("a ledger is only made for a table with tabs")
}

fn place(keys: &KeyTable, slot: Slot) -> Place<'_> {
    Place { entry: keys.entry(slot), tab: tabs(keys).of(slot) }
}

impl<C: Fn() -> u64> Ledger<C> {
    pub(crate) fn new(keys: &Arc<KeyTable>, latest: &Arc<Mutex<Arc<Compiled>>>, clock: C) -> Option<Self> {
        keys.tabs.as_ref()?;
        let policy = Arc::clone(&latest.lock().unwrap_or_else(PoisonError::into_inner));
        let (keys, latest, bounds) = (Arc::clone(keys), Arc::clone(latest), shared_bounds(&policy));
        let (followed, turns, unkeyed, contested, haunted, restated) = Default::default();
        let (has_new_limits, ticked_at, draws) = (false, 0, 0);
        Some(Self {
            clock,
            keys,
            latest,
            policy,
            bounds,
            has_new_limits,
            followed,
            turns,
            unkeyed,
            contested,
            haunted,
            restated,
            ticked_at,
            draws,
        })
    }

    fn catch_up(&mut self, now: Ticks) {
        self.adopt_policy(now);
        for _ in 0..tabs(&self.keys).notices.len().min(MOST_FOLLOWED.saturating_sub(self.followed.len())) {
            tabs(&self.keys).notices.pop().into_iter().for_each(|notice| self.on_notice(notice, now));
        }
    }

    fn adopt_policy(&mut self, now: Ticks) {
        let latest = Arc::clone(&self.latest.lock().unwrap_or_else(PoisonError::into_inner));
        if Arc::ptr_eq(&latest, &self.policy) {
            return;
        }
        let bounds = shared_bounds(&latest);
        if bounds.len() != self.bounds.len() || bounds.keys().any(|name| !self.bounds.contains_key(name)) {
            self.has_new_limits = true;
            self.forget_phantoms();
        }
        (self.policy, self.bounds) = (latest, bounds);
        for (&(slot, lane), followed) in &mut self.followed {
            followed.renew(&self.policy, &self.bounds, lane, place(&self.keys, slot), now);
        }
    }

    fn forget_phantoms(&mut self) {
        self.haunted.drain().for_each(|slot| cap::haunt(&self.keys, slot, 0));
    }

    fn on_notice(&mut self, Notice { slot, lane, bound, limit, generation }: Notice, now: Ticks) {
        let (place, quiet) = (place(&self.keys, slot), tabs(&self.keys).quiet.load(Relaxed));
        let unreported = place.tab.follow(lane, now) / u64::from(quiet);
        if let Some(followed) = self.followed.get_mut(&(slot, lane)) {
            followed.rebind(bound, place, now);
            self.keys.release(slot, PIN, now);
        } else {
            let key = if slot == bound.slot { BudgetKey::All } else { place.entry.id().split().1 };
            let state = match bound.cap.filter(|_| lane == CAP) {
                Some(cap) => State::Cap(Cap::new(cap)),
                None => State::Bucket(Box::new(Bucket::new(bound, place, unreported, now))),
            };
            let followed = Followed { key: name::write(&limit.name, &bound, lane, key), state, is_stale: false };
            self.follow(slot, lane, key, followed);
        }
        if let Some(followed) = self.followed.get_mut(&(slot, lane)).filter(|_| generation != self.policy.generation) {
            followed.renew(&self.policy, &self.bounds, lane, self::place(&self.keys, slot), now);
        }
    }

    /// Takes over a pin.
    fn follow(&mut self, slot: Slot, lane: Lane, key: BudgetKey, followed: Followed) {
        self.followed.insert((slot, lane), followed);
        if key == BudgetKey::All { self.unkeyed.push((slot, lane)) } else { self.turns.push_front((slot, lane)) }
    }

    /// Says whether the key is still followed.
    fn take_turn(&mut self, (slot, lane): (Slot, Lane), reports: &mut Vec<Report>, now: Ticks) -> bool {
        let (Some(followed), place) = (self.followed.get_mut(&(slot, lane)), place(&self.keys, slot)) else {
            return false;
        };
        let (usage, is_idle) = match &mut followed.state {
            State::Bucket(bucket) => (bucket.report(place, now).map(Usage::Bucket), bucket.is_idle(now)),
            State::Cap(cap) => (cap.report(place.tab, self.keys.open_here(slot), now), cap.is_idle()),
        };
        reports.extend(usage.map(|usage| Report { key: followed.key.clone(), usage }));
        if usage.is_some() || !is_idle || !place.tab.unfollow(lane) {
            return true;
        }
        if let State::Bucket(bucket) = &mut followed.state {
            bucket.leave(place, now);
        }
        self.followed.remove(&(slot, lane));
        self.contested.remove(&(slot, lane));
        self.keys.release(slot, PIN, now);
        false
    }

    fn learn_one(&mut self, standing: &Standing, now: Ticks) -> Option<()> {
        let (name, key) = name::read(&standing.key)?;
        let id = *self.bounds.get(name)?;
        let (bound, space) = (*self.policy.bound(id), self.policy.limit(id).named.space);
        let lane = if standing.cap > 0 { CAP } else { bound.cell };
        // An answer can come after the node is left alone. Another node's limit of this name may count something else.
        if bound.is_divided || !name::fits(&standing.key, &bound, lane) {
            return None;
        }
        let must_be_known = standing.open > 0 || standing.blocked > 0.0 || (bound.is_lasting() && standing.debt > 0.0);
        let slot = match KeyId::join(if bound.is_of_clients { CLIENT_SPACE } else { space }, key) {
            None => self.keys.entry(bound.slot).pin().then_some(bound.slot)?,
            Some(id) => (must_be_known || self.keys.peek(id, |_| ()).is_some()).then(|| self.keys.pin(id, now))??,
        };
        match lane {
            CAP => self.learn_cap(standing, slot, key, now),
            _ => self.learn_bucket(standing, slot, &bound, now),
        }
        self.keys.release(slot, PIN, now);
        Some(())
    }

    fn learn_bucket(&mut self, standing: &Standing, slot: Slot, bound: &Bound, now: Ticks) {
        let (place, id) = (place(&self.keys, slot), (slot, bound.cell));
        let Some(State::Bucket(bucket)) = self.followed.get_mut(&id).and_then(Followed::fresh_state) else {
            return bucket::learn_unfollowed(standing, bound, place, now);
        };
        self.draws += 1;
        let draw = (self.keys.seed.sign(&(self.draws ^ now.rotate_left(32)).to_le_bytes()) >> 11) as f64
            / (1_u64 << 53) as f64;
        if bucket.learn(standing, place, draw, now) {
            self.contested.insert(id);
        }
    }

    fn learn_cap(&mut self, standing: &Standing, slot: Slot, key: BudgetKey, now: Ticks) {
        let (place, here) = (place(&self.keys, slot), self.keys.open_here(slot));
        let phantoms = match self.followed.get_mut(&(slot, CAP)).map(Followed::fresh_state) {
            Some(Some(State::Cap(cap))) => cap.phantoms(standing),
            Some(_) => standing.open,
            None => {
                // What was too little to report by itself now counts. The figure is another node's until the next use.
                if standing.open > 0 && here > 0 && place.entry.pin() {
                    place.tab.follow(CAP, now);
                    place.tab.arm(CAP);
                    let state = State::Cap(Cap::new(standing.cap));
                    self.follow(slot, CAP, key, Followed { key: standing.key.clone(), state, is_stale: true });
                }
                standing.open
            }
        };
        cap::haunt(&self.keys, slot, phantoms);
        let _ = if phantoms > 0 { self.haunted.insert(slot) } else { self.haunted.remove(&slot) };
    }
}

fn shared_bounds(policy: &Compiled) -> SharedBounds {
    let shared = (0..).zip(&policy.bounds).filter(|(_, bound)| bound.is_shared);
    let by_limit: HashMap<u32, BoundId> = shared.map(|(id, bound)| (bound.limit, id)).collect();
    by_limit.into_iter().map(|(limit, id)| (policy.limits[limit as usize].name.clone(), id)).collect()
}

impl<C: Fn() -> u64 + Send> cluster::Ledger for Ledger<C> {
    fn set_nodes(&mut self, nodes: u32) {
        tabs(&self.keys).quiet.store(2 * nodes.max(1), Relaxed);
    }

    fn reports(&mut self, most: usize) -> Vec<Report> {
        let (now, mut reports) = (ticks((self.clock)()), Vec::new());
        self.catch_up(now);
        // A copy, so that a panic loses none of them.
        let mut unkeyed = self.unkeyed.clone();
        unkeyed.retain(|&id| self.take_turn(id, &mut reports, now));
        self.unkeyed = unkeyed;
        reports.extend(self.restated.drain(self.restated.len().saturating_sub(most / 2)..));
        for _ in 0..self.turns.len() {
            let Some(id) = (reports.len() < most).then(|| self.turns.pop_front()).flatten() else { break };
            if self.take_turn(id, &mut reports, now) {
                self.turns.push_back(id);
            }
        }
        reports
    }

    fn learn(&mut self, standings: &[Standing]) {
        let now = ticks((self.clock)());
        self.adopt_policy(now);
        for standing in standings {
            self.learn_one(standing, now);
        }
    }

    fn tick(&mut self) {
        let now = ticks((self.clock)());
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.ticked_at, now));
        self.contested.retain(|id| match self.followed.get_mut(id).map(|followed| &mut followed.state) {
            Some(State::Bucket(bucket)) => bucket.drip(place(&self.keys, id.0), elapsed, now),
            _ => false,
        });
    }

    fn repeat_caps(&mut self) {
        for followed in self.followed.values_mut() {
            if let State::Cap(cap) = &mut followed.state {
                cap.repeat();
            }
        }
    }

    fn start_afresh(&mut self, restate: bool) {
        let now = ticks((self.clock)());
        self.catch_up(now);
        self.forget_phantoms();
        self.repeat_caps();
        self.contested.clear();
        for (&(slot, _), followed) in &mut self.followed {
            if let State::Bucket(bucket) = &mut followed.state {
                bucket.start_afresh(place(&self.keys, slot), restate, now);
            }
        }
        self.restated = if restate { restate::all(&self.policy, &self.keys, now) } else { Vec::new() };
    }

    fn take_new_limits(&mut self) -> bool {
        std::mem::take(&mut self.has_new_limits)
    }

    fn followed_keys(&self) -> usize {
        self.followed.len()
    }
}

impl<C> Drop for Ledger<C> {
    /// Notices hold their limits, which hold the table that holds the notices.
    fn drop(&mut self) {
        while tabs(&self.keys).notices.pop().is_some() {}
    }
}
