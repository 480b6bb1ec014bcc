//! The state file, which carries blocks and budgets over a restart. Trouble with it never stops the traffic.

mod format;

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};
use std::{env, fs};

use ipnet::IpNet;
use ratewall_shared::budgets::Budgets;
use ratewall_shared::config::StateFile;
use ratewall_shared::text::printable;

use crate::Controller;
use crate::save::Staged;

/// How soon a `block` or an `unblock` is on disk.
const SAVE_INTERVAL: Duration = Duration::from_secs(1);
/// A save is followed by a rest this many times as long, so that a stream of blocks cannot keep a core busy.
const REST_PER_SAVE: u32 = 20;
const RETRY_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq)]
pub(crate) struct State {
    /// Each with the time that it had left when the budgets were taken.
    pub(crate) blocks: Vec<(IpNet, Duration)>,
    pub(crate) budgets: Budgets,
}

/// A place where the state may be saved.
pub(crate) struct Store(PathBuf);

/// Finds the file for the config at `config`, and reads it. There is no store if saving could destroy something.
pub(crate) fn open(setting: &StateFile, config: &Path) -> (Option<Store>, Option<State>) {
    let Some(store) = locate(setting, config).map(Store) else { return (None, None) };
    let bytes = match fs::metadata(&store.0) {
        Err(error) if error.kind() == ErrorKind::NotFound => return (Some(store), None),
        Ok(file) if !file.is_file() => {
            tracing::warn!("{store} is not a regular file, so no state is kept; change control.state_file");
            return (None, None);
        }
        _ => fs::read(&store.0).map_err(|error| format!("cannot be read: {error}")),
    };
    let problem = match bytes.and_then(|bytes| format::decode(&bytes)) {
        Ok(state) => {
            let keys: usize = state.budgets.limits.iter().map(|limit| limit.budgets.len()).sum();
            tracing::info!("read {} block(s) and {keys} budget(s) from {store}", state.blocks.len());
            return (Some(store), Some(state));
        }
        Err(problem) => printable(&problem),
    };
    match store.set_aside() {
        Ok(aside) => {
            tracing::warn!("{store} {problem}. It is set aside as {aside}; blocks and budgets start afresh");
            (Some(store), None)
        }
        Err(error) => {
            tracing::warn!(
                "{store} {problem}, and cannot be set aside: {error}. No state is kept; move it and restart"
            );
            (None, None)
        }
    }
}

/// By default it is named after the config file, which no two instances share.
fn locate(setting: &StateFile, config: &Path) -> Option<PathBuf> {
    match setting {
        StateFile::Off => None,
        StateFile::At(path) => Some(path.clone()),
        StateFile::Auto => {
            let mut name = config.file_name()?.to_owned();
            name.push(".state");
            let listed = env::var_os("STATE_DIRECTORY").unwrap_or_default();
            let directory = env::split_paths(&listed).find(|directory| directory.is_absolute());
            Some(directory.map_or_else(|| config.with_file_name(&name), |directory| directory.join(&name)))
        }
    }
}

impl Store {
    /// Saves when the blocks change, and a last time when the keeper is dropped.
    pub(crate) fn keep(self, controller: Arc<Controller>) -> io::Result<Keeper> {
        let (stop, stopped) = mpsc::channel();
        let thread = thread::Builder::new().name("state".into()).spawn(move || {
            let (mut rest, mut is_due) = (SAVE_INTERVAL, false);
            while stopped.recv_timeout(rest) == Err(RecvTimeoutError::Timeout) {
                let started = Instant::now();
                is_due = (controller.take_blocks_changed() || is_due) && !self.save(&controller.state());
                rest = if is_due { RETRY_INTERVAL } else { started.elapsed() * REST_PER_SAVE };
                rest = rest.clamp(SAVE_INTERVAL, RETRY_INTERVAL);
            }
            self.save(&controller.state());
        })?;
        Ok(Keeper { stop, thread: Some(thread) })
    }

    /// Says whether it worked.
    fn save(&self, state: &State) -> bool {
        let outcome = match state.blocks.is_empty() && state.budgets.limits.is_empty() {
            true if !self.0.exists() => Ok(()),
            _ => format::encode(state)
                .map_err(io::Error::other)
                .and_then(|bytes| Staged::write_private(&self.0, &bytes)?.commit()),
        };
        let warn = |error: &io::Error| {
            tracing::warn!(
                "cannot save blocks and budgets to {self}: {error}; put that right, or change control.state_file"
            )
        };
        outcome.inspect_err(warn).is_ok()
    }

    fn set_aside(&self) -> io::Result<Self> {
        let mut stamp = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        loop {
            let mut aside = self.0.clone().into_os_string();
            aside.push(format!(".aside-{stamp}"));
            if fs::symlink_metadata(&aside).is_err() {
                return fs::rename(&self.0, &aside).map(|()| Self(aside.into()));
            }
            stamp += 1;
        }
    }
}

impl std::fmt::Display for Store {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&printable(&self.0.to_string_lossy()))
    }
}

pub(crate) struct Keeper {
    stop: Sender<()>,
    thread: Option<JoinHandle<()>>,
}

impl Drop for Keeper {
    fn drop(&mut self) {
        let _ = self.stop.send(());
        // A panic has been logged already.
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
