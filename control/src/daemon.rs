//! `ratewall run`: start-up, signals and the tick.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, ScopedJoinHandle};
use std::time::{Duration, Instant, SystemTime};

use ratewall_shared::config::{Config, ConfigError};
use ratewall_shared::message::{Reason, Refusal, Request};
use ratewall_shared::notices::PANIC_IN_CONTROL;
use ratewall_shared::policy::{Mode, Policy};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::Controller;
use crate::backend::{Backend, failure};
use crate::blocks::Blocks;
use crate::controller::{Joining, Saver};
use crate::logs::{self, Summary};
use crate::notify::Notifier;
use crate::socket::{Listener, Server};

const TICK: Duration = Duration::from_millis(100);

pub(crate) fn run(path: &Path, json: bool, backend: &dyn Backend) -> Result<(), Refusal> {
    let signals = Signals::catch().map_err(|error| Reason::Failed.because(format!("cannot catch signals: {error}")))?;
    let file = Config::read(path).map_err(|error| Reason::Invalid.because(error))?;
    let config = Config::parse(&file.text, path).map_err(|error| Reason::Invalid.because(error))?;
    let _logs = logs::start(&config.log, json)
        .map_err(|error| Reason::Failed.because(format!("cannot start the log: {error}; check [log]")))?;
    config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    for (key, port) in [("outside", &config.dataplane.outside), ("inside", &config.dataplane.inside)] {
        if port.is_none() && (key == "outside" || config.dataplane.mode != Mode::OneArm) {
            let message =
                format!("dataplane.{key} is missing; under [dataplane], add {key} = \"PCI address or interface\"");
            return Err(Reason::Invalid.because(ConfigError { path: path.to_owned(), line: None, message }));
        }
    }
    // Before the dataplane, so that a second ratewall never touches the ports of the first.
    let listener = Listener::claim(&config.socket)?;
    let metrics = config.metrics.map(crate::metrics::bind).transpose()?;
    let api = config.api.as_ref().map(crate::api::Listener::open).transpose()?;
    let joining = config.cluster.clone().map(Joining::new).transpose()?;
    let (store, saved) = crate::state::open(&config.state_file, path, &config.policy);
    let blocks = saved.as_ref().map(|saved| Blocks::resume(&saved.blocks, saved.budgets.taken_at, SystemTime::now()));
    let blocks = blocks.unwrap_or_default();
    let policy = Policy { blocks: blocks.networks(), sharing: config.first_sharing(), ..config.policy.clone() };
    let budgets = saved.map(|saved| saved.budgets);
    let budgets = joining.iter().fold(budgets, |budgets, joining| Some(joining.with_its_secret(budgets)));
    let dataplane = backend.start(&config.dataplane, &policy, budgets.as_ref());
    drop(budgets);
    let dataplane = dataplane.map_err(failure)?;
    drop(policy);
    let socket = config.socket.to_string_lossy().into_owned();
    let controller = Arc::new(Controller::new(path, file, config, dataplane).with_blocks(blocks).with_store(store));
    let node = joining.map(|joining| joining.join(&controller)).transpose()?;
    let saver = Saver::start(Arc::clone(&controller));
    let saver = saver.map_err(|error| Reason::Failed.because(format!("cannot start a thread: {error}")))?;
    let metrics = metrics.map(|listener| crate::metrics::start(listener, &controller)).transpose()?;
    let api = api.map(|listener| listener.serve(Arc::clone(&controller))).transpose()?;
    let server = Server::start(listener, Arc::clone(&controller)).map_err(|error| Reason::Failed.because(error))?;
    tracing::info!(socket, "running");

    let notifier = Notifier::from_environment();
    notifier.ready();
    let outcome = supervise(&controller, &signals, &notifier);
    notifier.stopping();
    // Before the last save, and while commands and the cluster still work, since budgets are spent meanwhile.
    let outcome = outcome.and_then(|()| drain(&controller, &signals, &notifier));
    if let Err(fault) = &outcome {
        tracing::error!("stopping: {fault}");
    }
    drop(server);
    drop(api);
    drop(metrics);
    drop(node);
    drop(saver);
    drop(controller);
    tracing::info!("stopped");
    outcome.map_err(failure)
}

fn supervise(controller: &Controller, signals: &Signals, notifier: &Notifier) -> Result<(), String> {
    thread::scope(|scope| {
        let (started, mut summary) = (Instant::now(), Summary::default());
        let (mut reload, mut last_ping) = (None, started);
        while !signals.stop.swap(false, Ordering::SeqCst) {
            controller.tick(SystemTime::now())?;
            notifier.alive(&mut last_ping);
            PANIC_IN_CONTROL.catch(|| controller.summarise(&mut summary, started.elapsed()));
            // On its own thread, so that a large file does not hold up the tick. The controller logs the outcome.
            if reload.as_ref().is_none_or(ScopedJoinHandle::is_finished) && signals.reload.swap(false, Ordering::SeqCst)
            {
                let work = || notifier.reloading(|| PANIC_IN_CONTROL.catch(|| controller.handle(&Request::Reload)));
                let spawned = thread::Builder::new().spawn_scoped(scope, work);
                reload = spawned.inspect_err(|error| tracing::warn!("cannot reload: {error}; try again")).ok();
            }
            thread::sleep(TICK);
        }
        Ok(())
    })
}

/// A second signal cuts it short.
fn drain(controller: &Controller, signals: &Signals, notifier: &Notifier) -> Result<(), String> {
    let (deadline, mut last_ping) = (Instant::now() + controller.drain_timeout(), Instant::now());
    controller.drain(
        || Instant::now() >= deadline || signals.stop.load(Ordering::SeqCst),
        || {
            controller.tick(SystemTime::now())?;
            notifier.alive(&mut last_ping);
            notifier.still_stopping();
            thread::sleep(TICK);
            Ok(())
        },
    )
}

#[derive(Default)]
struct Signals {
    stop: Arc<AtomicBool>,
    reload: Arc<AtomicBool>,
}

impl Signals {
    fn catch() -> io::Result<Self> {
        let signals = Self::default();
        for (signal, flag) in [(SIGTERM, &signals.stop), (SIGINT, &signals.stop), (SIGHUP, &signals.reload)] {
            signal_hook::flag::register(signal, Arc::clone(flag))?;
        }
        Ok(signals)
    }
}
