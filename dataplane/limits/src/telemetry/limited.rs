//! The control thread's list of who is limited now, kept from the workers' events.

use std::net::SocketAddr;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use ratewall_base::Address;
use ratewall_shared::explain::{Limited, LimitedList};
use ratewall_shared::policy::Count;

use super::events::{Event, Events, ExceededEvent, ROUND};
use super::log_throttle::{LogEvent, LogThrottle};
use crate::ids::LimitId;
use crate::policy::{Backend, CompiledLimit, CompiledPolicy, Status, Topology};
use crate::ticks::Ticks;

const MAX_LISTED: usize = 100_000;
/// A client that goes on being limited is reported again within this time.
const LINGER: Ticks = Ticks(3 * ROUND.0);

pub(crate) struct LimitedClients {
    pub(crate) events: Arc<Events>,
    exceeded: HashMap<(Address, LimitId), ExceededEvent>,
    pruned_at: Ticks,
    throttle: LogThrottle,
    servers_down: HashSet<SocketAddr>,
}

impl LimitedClients {
    pub(crate) fn new() -> Self {
        Self {
            events: Arc::new(Events::new()),
            exceeded: HashMap::new(),
            pruned_at: Ticks::ZERO,
            throttle: LogThrottle::default(),
            servers_down: HashSet::new(),
        }
    }

    /// Takes in the waiting events, and returns what should be logged.
    pub(crate) fn collect(&mut self, policy: &CompiledPolicy, now: Ticks) -> Vec<LogEvent> {
        if now >= self.pruned_at + ROUND {
            self.pruned_at = now;
            self.exceeded.retain(|_, event| is_current(event, now));
        }
        let (mut log, mut limits) = (self.throttle.due(now), None);
        for event in std::iter::from_fn(|| self.events.queue.pop()).take(self.events.queue.len()) {
            match event {
                Event::ScriptFailed(message) => log.push(LogEvent::Complaint(message)),
                Event::Exceeded(event) => {
                    if let Some(limit) = limits.get_or_insert_with(|| policy.limits_by_id()).get(&event.limit_id) {
                        log.extend(log_event(&mut self.throttle, &event, limit, policy));
                    }
                    let key = (event.client, event.limit_id);
                    if self.exceeded.len() < MAX_LISTED || self.exceeded.contains_key(&key) {
                        self.exceeded.insert(key, event);
                    } else {
                        self.events.lost_at.set(now);
                    }
                }
            }
        }
        log
    }

    /// What to log of servers that have gone down or come back since the last call.
    pub(crate) fn server_changes(&mut self, topology: &Topology) -> Vec<String> {
        let backends = || topology.targets.values().flatten();
        let down =
            backends().filter(|backend| backend.status() == Status::Down).map(|backend| backend.endpoint).collect();
        let before = std::mem::replace(&mut self.servers_down, down);
        let describe = |backend: &Arc<Backend>| match (before.contains(&backend.endpoint), backend.status()) {
            (false, Status::Down) if backend.mac().is_none() => Some("down: it answers no ARP or neighbour discovery"),
            (false, Status::Down) => Some("down: it fails its health check"),
            (true, Status::Up) if !self.servers_down.contains(&backend.endpoint) => Some("up again"),
            _ => None,
        };
        backends()
            .filter_map(|backend| Some(format!("server {} is {}", backend.endpoint, describe(backend)?)))
            .collect()
    }

    pub(crate) fn list(&self, policy: &CompiledPolicy, now: Ticks) -> LimitedList {
        let limits = policy.limits_by_id();
        let current = self.exceeded.values().filter(|event| is_current(event, now));
        let mut clients: Vec<Limited> = current
            .filter_map(|event| {
                let limit = limits.get(&event.limit_id)?;
                let (limit, enforced) = (&policy.info_of(limit), limit.enforced);
                let wait_seconds = (event.at + event.wait).saturating_sub(now).as_secs_f64();
                let client = policy.clients.name_of(event.client);
                Some(Limited { client, limit: limit.name.clone(), wait_seconds, enforced })
            })
            .collect();
        clients.sort_by(|a, b| b.wait_seconds.total_cmp(&a.wait_seconds).then_with(|| a.client.cmp(&b.client)));
        let lost_at = self.events.lost_at.get();
        LimitedList { clients, complete: lost_at.is_zero() || now > lost_at + LINGER }
    }
}

fn log_event(
    throttle: &mut LogThrottle,
    event: &ExceededEvent,
    limit: &CompiledLimit,
    policy: &CompiledPolicy,
) -> Option<LogEvent> {
    if limit.count == Count::Bytes {
        throttle.bandwidth_exceeded(event.at);
    }
    throttle.is_news(event, Ticks::from(policy.options.client_repeat_delay)).then(|| LogEvent::ClientLimited {
        client: policy.clients.name_of(event.client),
        limit: policy.info_of(limit).name.clone(),
        enforced: limit.enforced,
    })
}

fn is_current(event: &ExceededEvent, now: Ticks) -> bool {
    now < event.at + event.wait.max(LINGER)
}
