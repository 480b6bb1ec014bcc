//! The state file, which carries blocks and budgets over a restart or a crash: a snapshot, and the changes since.
//! Trouble with it never stops the traffic.

mod format;
mod replay;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{env, fs};

use ipnet::IpNet;
use ratewall_shared::budgets::Budgets;
use ratewall_shared::config::StateFile;
use ratewall_shared::policy::Policy;
use ratewall_shared::text::printable;
pub(crate) use replay::saved_limits;

use crate::save::Staged;

/// Changes may take as many bytes as their snapshot, or this many. So snapshots cost no more than the changes did.
const LEAST_ROOM: u64 = 1 << 20;

/// All of it, or only what has changed.
#[derive(Debug, PartialEq)]
pub(crate) struct State {
    /// Each with the time that it had left when the budgets were taken. One that was lifted has none.
    pub(crate) blocks: Vec<(IpNet, Duration)>,
    pub(crate) budgets: Budgets,
}

impl State {
    fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.budgets.limits.is_empty()
    }
}

/// A place where the state may be saved.
pub(crate) struct StateStore {
    path: PathBuf,
    file: FileState,
}

#[derive(Clone, Copy)]
enum FileState {
    Absent,
    /// It holds all that was given to `save`, and may grow to `limit`.
    Current {
        length: u64,
        limit: u64,
    },
    /// It is another process's, or a save has failed. Only a snapshot puts that right.
    Stale,
}

/// Finds the file for the config at `config`, and reads it. There is no store if saving could destroy something.
pub(crate) fn open(setting: &StateFile, config: &Path, policy: &Policy) -> (Option<StateStore>, Option<State>) {
    let Some(path) = locate(setting, config) else { return (None, None) };
    let store = StateStore { path, file: FileState::Absent };
    let bytes = match fs::metadata(&store.path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return (Some(store), None),
        Ok(file) if !file.is_file() => {
            tracing::warn!("{store} is not a regular file, so no state is kept; change control.state_file");
            return (None, None);
        }
        _ => fs::read(&store.path).map_err(|error| format!("cannot be read: {error}")),
    };
    let problem = match bytes.and_then(|bytes| format::decode(&bytes)) {
        Ok(format::Contents { snapshot, changes, damaged }) => {
            if damaged > 0 {
                tracing::warn!("{store} has {damaged} unfinished or damaged change(s); all the rest is in force");
            }
            let state = replay::replay(snapshot, changes, policy);
            let keys: usize = state.budgets.limits.iter().map(|limit| limit.budgets.len()).sum();
            tracing::info!("read {} block(s) and {keys} budget(s) from {store}", state.blocks.len());
            return (Some(StateStore { file: FileState::Stale, ..store }), Some(state));
        }
        Err(problem) => printable(&problem),
    };
    match store.set_aside() {
        Ok(aside) => {
            let aside = printable(&aside.to_string_lossy());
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

impl StateStore {
    /// Appends the `changes` since the last call. Where there are none to be had, or they cannot be appended,
    /// it replaces the file with a snapshot of the `whole`. Either is on disk when it returns.
    pub(crate) fn save(
        &mut self,
        changes: impl FnOnce() -> Option<State>,
        whole: impl FnOnce() -> State,
    ) -> io::Result<()> {
        // Stale from here on, so that no error or panic loses the changes.
        let before = std::mem::replace(&mut self.file, FileState::Stale);
        let appended = match (before, changes()) {
            (FileState::Stale, _) | (_, None) => None,
            (_, Some(changes)) if changes.is_empty() => Some(before),
            (FileState::Absent, _) => None,
            (FileState::Current { length, limit }, Some(changes)) => self.append(&changes, length, limit),
        };
        self.file = appended.map_or_else(|| self.replace(&whole()), Ok)?;
        Ok(())
    }

    /// A failure needs no report, since the snapshot that follows either works or meets it too.
    fn append(&self, changes: &State, length: u64, limit: u64) -> Option<FileState> {
        let line = format::encode_change(changes).ok()?;
        let longer = Some(length + line.len() as u64).filter(|&longer| longer <= limit)?;
        // By its path each time, in case it has been deleted or replaced.
        let mut file = fs::OpenOptions::new().append(true).open(&self.path).ok()?;
        file.metadata().ok().filter(|file| file.len() == length)?;
        file.write_all(&line).and_then(|()| file.sync_data()).ok()?;
        Some(FileState::Current { length: longer, limit })
    }

    fn replace(&self, state: &State) -> io::Result<FileState> {
        if state.is_empty() && !self.path.exists() {
            return Ok(FileState::Absent);
        }
        let bytes = format::encode(state)?;
        Staged::write_private(&self.path, &bytes)?.commit()?;
        let length = bytes.len() as u64;
        Ok(FileState::Current { length, limit: length + length.max(LEAST_ROOM) })
    }

    fn set_aside(&self) -> io::Result<PathBuf> {
        let mut stamp = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        loop {
            let mut aside = self.path.clone().into_os_string();
            aside.push(format!(".aside-{stamp}"));
            if fs::symlink_metadata(&aside).is_err() {
                return fs::rename(&self.path, &aside).map(|()| aside.into());
            }
            stamp += 1;
        }
    }
}

impl std::fmt::Display for StateStore {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&printable(&self.path.to_string_lossy()))
    }
}
