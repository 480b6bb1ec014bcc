//! The control thread's list of who is limited now, kept from the workers' events.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::{HashMap, HashSet};
use ratewall_shared::insight::{Limited, LimitedList};
use ratewall_shared::policy::Count;

use crate::compile::{Bound, Compiled};
use crate::events::{Event, Events, ROUND, Sighting};
use crate::journal::{Journal, LogEvent};
use crate::meter::{Ticks, seconds, ticks_in};
use crate::{Address, Status, Topology};

const MAX_LISTED: usize = 100_000;
/// A client that goes on being limited is sighted again within this time.
const LINGER: Ticks = 3 * ROUND;

pub(crate) struct Watch {
    pub(crate) events: Arc<Events>,
    sighted: HashMap<(Address, u32), Sighting>,
    pruned_at: Ticks,
    journal: Journal,
    servers_down: HashSet<SocketAddr>,
}

impl Watch {
    pub(crate) fn new() -> Self {
        Self {
            events: Arc::new(Events::new()),
            sighted: HashMap::new(),
            pruned_at: 0,
            journal: Journal::default(),
            servers_down: HashSet::new(),
        }
    }

    /// Takes in the waiting events, and returns what should be logged.
    pub(crate) fn collect(&mut self, policy: &Compiled, now: Ticks) -> Vec<LogEvent> {
        if now >= self.pruned_at + ROUND {
            self.pruned_at = now;
            self.sighted.retain(|_, sighting| is_current(sighting, now));
        }
        let (mut notes, mut bounds) = (self.journal.due(now), None);
        for event in std::iter::from_fn(|| self.events.queue.pop()).take(self.events.queue.len()) {
            match event {
                Event::ScriptFailed(message) => notes.push(LogEvent::Complaint(message)),
                Event::LimitReason(sighting) => {
                    if let Some(bound) = bounds.get_or_insert_with(|| policy.bounds_by_space()).get(&sighting.space) {
                        notes.extend(note(&mut self.journal, &sighting, bound, policy));
                    }
                    let key = (sighting.client, sighting.space);
                    if self.sighted.len() < MAX_LISTED || self.sighted.contains_key(&key) {
                        self.sighted.insert(key, sighting);
                    } else {
                        self.events.lost_at.store(now, Relaxed);
                    }
                }
            }
        }
        notes
    }

    /// What to log of servers that have gone down or come back since the last call.
    pub(crate) fn server_changes(&mut self, topology: &Topology) -> Vec<String> {
        let targets = || topology.targets.values().flatten();
        let down = targets().filter(|target| target.status() == Status::Down).map(|target| target.endpoint).collect();
        let before = std::mem::replace(&mut self.servers_down, down);
        let describe = |target: &Arc<crate::Backend>| match (before.contains(&target.endpoint), target.status()) {
            (false, Status::Down) if target.mac().is_none() => Some("down: it answers no ARP or neighbour discovery"),
            (false, Status::Down) => Some("down: it fails its health check"),
            (true, Status::Up) if !self.servers_down.contains(&target.endpoint) => Some("up again"),
            _ => None,
        };
        targets().filter_map(|target| Some(format!("server {} is {}", target.endpoint, describe(target)?))).collect()
    }

    pub(crate) fn limited(&self, policy: &Compiled, now: Ticks) -> LimitedList {
        let bounds = policy.bounds_by_space();
        let current = self.sighted.values().filter(|sighting| is_current(sighting, now));
        let mut clients: Vec<Limited> = current
            .filter_map(|sighting| {
                let bound = bounds.get(&sighting.space)?;
                let (limit, enforced) = (&policy.limits[bound.limit as usize], bound.enforced);
                let wait_seconds = seconds((sighting.at + sighting.wait).saturating_sub(now));
                let client = policy.clients.name_of(sighting.client);
                Some(Limited { client, limit: limit.name.clone(), wait_seconds, enforced })
            })
            .collect();
        clients.sort_by(|a, b| b.wait_seconds.total_cmp(&a.wait_seconds).then_with(|| a.client.cmp(&b.client)));
        let lost_at = self.events.lost_at.load(Relaxed);
        LimitedList { clients, complete: lost_at == 0 || now > lost_at + LINGER }
    }
}

fn note(journal: &mut Journal, sighting: &Sighting, bound: &Bound, policy: &Compiled) -> Option<LogEvent> {
    if bound.count == Count::Bytes {
        journal.bandwidth_exceeded(sighting.at);
    }
    journal.is_news(sighting, ticks_in(policy.options.client_repeat_delay)).then(|| LogEvent::ClientLimited {
        client: policy.clients.name_of(sighting.client),
        limit: policy.limits[bound.limit as usize].name.clone(),
        enforced: bound.enforced,
    })
}

fn is_current(sighting: &Sighting, now: Ticks) -> bool {
    now < sighting.at + sighting.wait.max(LINGER)
}
