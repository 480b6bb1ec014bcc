//! Keeps the state file up to date: blocks before they are acknowledged, and budgets every few seconds.

use std::collections::{BTreeMap, HashSet};
use std::io::{self, ErrorKind};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use ipnet::IpNet;
use ratewall_shared::budgets::{Budgets, LimitBudgets};
use ratewall_shared::message::{Reason, Refusal};
use ratewall_shared::notices::{PANIC_IN_CONTROL, STATE_NOT_SAVED};
use ratewall_shared::policy::{Limit, Policy};
use ratewall_shared::sync::lock;

use super::Controller;
use crate::blocks::Blocks;
use crate::state::{State, StateStore, saved_limits};

/// A save is followed by a rest this many times as long, so that busy keys cannot keep a core busy.
const REST_PER_SAVE: u32 = 20;
const SHORTEST_REST: Duration = Duration::from_secs(2);
/// With the time that saves take, this is what a crash can refund.
const LONGEST_REST: Duration = Duration::from_secs(5);
const LONGEST_REST_AFTER_FAILURE: Duration = Duration::from_secs(60);

pub(super) struct Saving {
    /// Taken before the controller's locks.
    store: Mutex<StateStore>,
    /// Held only for a moment.
    unsaved: Mutex<Unsaved>,
}

#[derive(Default)]
struct Unsaved {
    /// With their ends. `None` is lifted.
    blocks: BTreeMap<IpNet, Option<SystemTime>>,
    /// A limit has changed or gone, so what the file says of it would be misread.
    needs_snapshot: bool,
}

impl Saving {
    pub(super) fn note_blocks(&self, before: &Blocks, after: &Blocks) {
        lock(&self.unsaved).blocks.extend(before.differences(after).map(|network| (network, after.end_of(&network))));
    }

    pub(super) fn note_policy(&self, before: &Policy, after: &Policy) {
        let figures = |limit: &Limit| {
            let rate = limit.rate.map(|rate| (rate.count, rate.period, rate.burst));
            (limit.name.clone(), limit.count, rate, limit.block_for, limit.average.map(|average| average.interval))
        };
        let kept: HashSet<_> = saved_limits(after).map(figures).collect();
        lock(&self.unsaved).needs_snapshot |= saved_limits(before).any(|limit| !kept.contains(&figures(limit)));
    }
}

impl Controller {
    pub(crate) fn with_store(self, store: Option<StateStore>) -> Self {
        Self { saving: store.map(|store| Saving { store: store.into(), unsaved: Mutex::default() }), ..self }
    }

    /// Returns once every change to the blocks is on disk. Calls that wait together share one write.
    /// A block that cannot be saved stays in force, since it may be all that holds off an attack.
    pub(super) fn save_blocks(&self) -> Result<(), Refusal> {
        self.save(Vec::new).map_err(|fault| {
            Reason::Failed.because(format!("the change is in force, but would not outlast a restart: {fault}"))
        })
    }

    fn save(&self, changed_budgets: impl FnOnce() -> Vec<LimitBudgets>) -> Result<(), String> {
        let Some(saving) = &self.saving else { return Ok(()) };
        let mut store = lock(&saving.store);
        let changes = || {
            let (Unsaved { blocks, needs_snapshot }, limits) =
                (std::mem::take(&mut *lock(&saving.unsaved)), changed_budgets());
            let taken_at = SystemTime::now();
            let left =
                |end: Option<SystemTime>| end.and_then(|end| end.duration_since(taken_at).ok()).unwrap_or_default();
            let blocks = blocks.into_iter().map(|(network, end)| (network, left(end))).collect();
            (!needs_snapshot).then_some(State { blocks, budgets: Budgets { taken_at, secret: [0; 2], limits } })
        };
        store.save(changes, || self.state()).map_err(|error| {
            STATE_NOT_SAVED.add();
            let cure = match error.kind() {
                ErrorKind::StorageFull | ErrorKind::QuotaExceeded => "make room on its disk",
                _ => "let ratewall write in its directory, or set control.state_file to another path or \"off\"",
            };
            format!("cannot save {store}: {error}; {cure}")
        })
    }

    fn state(&self) -> State {
        let budgets = lock(&self.dataplane).budgets();
        State { blocks: self.loaded().blocks.time_left(budgets.taken_at), budgets }
    }
}

/// The thread that saves. Dropping it leaves a snapshot and nothing else in the file.
pub(crate) struct Saver {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Saver {
    pub(crate) fn start(controller: Arc<Controller>) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name("state".into()).spawn(move || {
            let Some(saving) = &controller.saving else { return };
            let (mut rest, mut was_saved) = (SHORTEST_REST, true);
            while stopped.recv_timeout(rest) == Err(RecvTimeoutError::Timeout) {
                let started = Instant::now();
                was_saved = round(&controller, was_saved);
                let longest = if was_saved { LONGEST_REST } else { LONGEST_REST_AFTER_FAILURE };
                rest = (started.elapsed() * REST_PER_SAVE).clamp(SHORTEST_REST, longest);
            }
            lock(&saving.unsaved).needs_snapshot = true;
            round(&controller, true);
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

/// Says whether it worked, and logs where that differs from the round before.
fn round(controller: &Controller, was_saved: bool) -> bool {
    let outcome = PANIC_IN_CONTROL.catch(|| controller.save(|| lock(&controller.dataplane).changed_budgets()));
    match &outcome {
        Some(Ok(())) if !was_saved => tracing::info!("blocks and budgets are saved again"),
        Some(Err(fault)) if was_saved => tracing::warn!("blocks and budgets would not outlast a restart: {fault}"),
        _ => {}
    }
    outcome == Some(Ok(()))
}

impl Drop for Saver {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
