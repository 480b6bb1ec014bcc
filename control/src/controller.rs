//! Answers control messages. Every change, from any front end, is validated, applied and saved here.

mod blocking;
mod certificates;
mod cluster;
mod draining;
mod record;
mod reload;
mod saving;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, TryLockError};
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use ratewall_cluster::{Fingerprint, View};
use ratewall_shared::cluster::Sharing;
use ratewall_shared::config::{Config, ConfigError, hidden_by_change};
use ratewall_shared::dataplane::Dataplane;
use ratewall_shared::limit_summary::LimitSummary;
use ratewall_shared::message::{Edit, ExplainArgs, Reason, Refusal, Reply, Request};
use ratewall_shared::notices::{self, PANIC_IN_CONTROL};
use ratewall_shared::policy::{ClientPolicy, Policy};
use ratewall_shared::stats::Stats;
use ratewall_shared::sync::lock;
use ratewall_shared::text::{TextFile, printable};
use serde_json::Value;

pub(crate) use self::certificates::CertificateName;
pub(crate) use self::cluster::Joining;
use self::record::{logged, summary};
use self::reload::Startup;
pub(crate) use self::reload::{Commit, Reload, can_read_again};
pub(crate) use self::saving::Saver;
use self::saving::Saving;
use crate::blocks::Blocks;
use crate::document::Document;
use crate::explain;
use crate::logs::Summary;
use crate::save::Staged;

pub struct Controller {
    path: PathBuf,
    startup: Startup,
    reloaders: Mutex<Vec<Box<dyn Reload>>>,
    cluster: OnceLock<View>,
    /// `None` where no state is kept.
    saving: Option<Saving>,
    /// Held for the whole of a change, so changes take turns. Taken before `dataplane`.
    loaded: Mutex<Loaded>,
    /// Held only for a call, so that statistics and ticks go on while a large file is parsed.
    dataplane: Mutex<Box<dyn Dataplane>>,
}

struct Loaded {
    file: TextFile,
    config: Config,
    /// Those that the dataplane enforces.
    blocks: Blocks,
    last_lift: SystemTime,
    sharing: Sharing,
    /// In a cluster, the networks that an operator has blocked or unblocked here, until the others can know.
    unsynced: BTreeSet<IpNet>,
    /// Of `file`, once it has been asked for.
    fingerprint: Option<Fingerprint>,
}

impl Loaded {
    fn written(&self, key: &[String]) -> Result<Value, Refusal> {
        Document::parse(&self.file.text)?.written(key)
    }

    fn hidden_by(&self, new: &Config) -> impl Iterator<Item = String> {
        hidden_by_change(&self.config.policy, &new.policy).into_iter().map(|warning| printable(&warning))
    }
}

impl Controller {
    /// `config` is what `file`, read from `path`, holds, and `dataplane` already enforces it.
    pub fn new(path: &Path, file: TextFile, config: Config, dataplane: Box<dyn Dataplane>) -> Self {
        Self {
            path: path.to_owned(),
            startup: Startup::new(&file, &config),
            reloaders: Mutex::default(),
            cluster: OnceLock::new(),
            saving: None,
            loaded: Mutex::new(Loaded {
                sharing: config.first_sharing(),
                file,
                config,
                blocks: Blocks::default(),
                last_lift: SystemTime::UNIX_EPOCH,
                unsynced: BTreeSet::new(),
                fingerprint: None,
            }),
            dataplane: Mutex::new(dataplane),
        }
    }

    /// For blocks that the dataplane already enforces.
    pub(crate) fn with_blocks(self, blocks: Blocks) -> Self {
        self.loaded().blocks = blocks;
        self
    }

    pub fn handle(&self, request: &Request) -> Reply {
        let once_saved = |reply| self.save_blocks().map(|()| reply);
        let reply = match request {
            Request::Stats => {
                let mut stats = lock(&self.dataplane).stats();
                stats.notices.extend(notices::counts());
                stats.certificates.extend(lock(&self.reloaders).iter().filter_map(|each| each.certificate()));
                Ok(Reply::Stats(Box::new(Stats { cluster: self.cluster.get().map(View::health), ..stats })))
            }
            Request::Cluster => {
                self.cluster.get().map(|view| Reply::Cluster(Box::new(view.overview()))).ok_or_else(|| {
                    Reason::NotFound.because("this ratewall is in no cluster; add a [cluster] table, and restart")
                })
            }
            Request::Allowances => Ok(Reply::Allowances(LimitSummary::all(&self.loaded().config.policy))),
            Request::ResetStats => {
                lock(&self.dataplane).reset_stats();
                notices::reset();
                tracing::info!("statistics reset");
                Ok(Reply::Done { warnings: Vec::new() })
            }
            Request::Get { key } => self.get(key),
            Request::Reload => logged("reload", self.reload().map(done)),
            Request::GetWritten { key } => self.loaded().written(key).map(Reply::Value),
            Request::Change { edits, confirmed } => {
                logged(&summary(edits), self.change(self.loaded(), edits, *confirmed).map(done))
            }
            Request::ChangeIf { key, written, edits, confirmed } => self.change_if(key, written, edits, *confirmed),
            Request::Block { networks, duration, confirmed } => {
                let what = format!("block for {duration}: {}", networks.join(" "));
                logged(&what, self.block(networks, duration, *confirmed)).and_then(once_saved)
            }
            Request::Unblock { networks } => {
                logged(&format!("unblock {}", networks.join(" ")), self.unblock(networks)).and_then(once_saved)
            }
            Request::Limited => Ok(self.limited()),
            Request::Explain(args) => self.explain(args),
        };
        reply.unwrap_or_else(Reply::Refused)
    }

    /// Periodic work. An error means that the dataplane has failed.
    pub fn tick(&self, now: SystemTime) -> Result<(), String> {
        PANIC_IN_CONTROL.catch(|| self.try_loaded().map(|mut loaded| self.lift_expired(&mut loaded, now)));
        PANIC_IN_CONTROL.catch(|| lock(&self.dataplane).tick()).unwrap_or(Ok(()))
    }

    /// Logs the statistics if they are due, and no change is under way.
    pub(crate) fn summarise(&self, summary: &mut Summary, now: Duration) {
        let Some(loaded) = self.try_loaded() else { return };
        let options = &loaded.config.policy.options;
        summary.tick(now, options.log_statistics.then_some(options.log_interval), || lock(&self.dataplane).stats());
    }

    fn loaded(&self) -> MutexGuard<'_, Loaded> {
        self.loaded.lock().unwrap_or_else(|poisoned| self.roll_back(poisoned.into_inner()))
    }

    /// `None` while a change is under way, for which the tick must not wait.
    fn try_loaded(&self) -> Option<MutexGuard<'_, Loaded>> {
        match self.loaded.try_lock() {
            Ok(loaded) => Some(loaded),
            Err(TryLockError::Poisoned(poisoned)) => Some(self.roll_back(poisoned.into_inner())),
            Err(TryLockError::WouldBlock) => None,
        }
    }

    /// After a panic. `Loaded` is the last thing that a change touches, so only the dataplane can be ahead of it.
    fn roll_back<'a>(&self, loaded: MutexGuard<'a, Loaded>) -> MutexGuard<'a, Loaded> {
        self.loaded.clear_poison();
        let outcome = PANIC_IN_CONTROL.catch(|| self.apply(&loaded.config.policy, &loaded.blocks, loaded.sharing));
        if let Err(fault) = outcome.unwrap_or_else(|| Err(Reason::Failed.because("another panic"))) {
            tracing::error!(
                "cannot put the policy back after a panic ({fault}); a change may still be live, so reload"
            );
        }
        loaded
    }

    fn limited(&self) -> Reply {
        let loaded = self.loaded();
        let blocks = loaded.blocks.list(&loaded.config.policy, SystemTime::now());
        Reply::Limited { list: lock(&self.dataplane).limited(), blocks }
    }

    fn explain(&self, args: &ExplainArgs) -> Result<Reply, Refusal> {
        let loaded = self.loaded();
        let (query, warnings) = explain::resolve(args, &loaded.config.policy)?;
        let mut explanation = lock(&self.dataplane)
            .explain_on_vlan(&query, args.vlan.unwrap_or(0))
            .map_err(|e| Reason::Invalid.because(e))?;
        explain::mark_overlong_delays(&mut explanation, &loaded.config.policy);
        loaded.blocks.complete(&mut explanation, query.client, &loaded.config.policy, SystemTime::now());
        Ok(Reply::Explained { question: Box::new(query), explanation, warnings })
    }

    fn get(&self, key: &[String]) -> Result<Reply, Refusal> {
        let loaded = self.loaded();
        let read = |key: &[String]| {
            let text =
                if self.startup.is_in_force_for(key, &loaded.config) { &self.startup.text } else { &loaded.file.text };
            Document::parse(text)?.get(key, &loaded.config.policy)
        };
        let mut value = read(key)?;
        if let ([name], Some(table)) = (key, value.as_object_mut()) {
            for &live in reload::reloaded_keys(name) {
                match read(&[name.clone(), live.to_owned()])? {
                    Value::Null => table.remove(live),
                    now => table.insert(live.to_owned(), now),
                };
            }
        }
        Ok(Reply::Value(value))
    }

    fn change_if(&self, key: &[String], written: &Value, edits: &[Edit], confirmed: bool) -> Result<Reply, Refusal> {
        let loaded = self.loaded();
        if loaded.written(key)? != *written {
            return Err(Reason::Conflict.because(format!("{} has changed meanwhile; read it again", key.join("."))));
        }
        logged(&summary(edits), self.change(loaded, edits, confirmed).map(done))
    }

    fn change(
        &self,
        mut loaded: MutexGuard<'_, Loaded>,
        edits: &[Edit],
        confirmed: bool,
    ) -> Result<Vec<String>, Refusal> {
        edits.iter().try_for_each(|edit| reload::check_editable(subject(edit), &self.path))?;
        self.check_untouched(&loaded.file)?;
        let mut document = Document::parse(&loaded.file.text)?;
        edits.iter().try_for_each(|edit| document.edit(edit))?;
        let file = TextFile { text: document.text(), format: loaded.file.format };
        let config = Config::parse(&file.text, &self.path).map_err(|error| invalid_after(edits, &error))?;
        if !confirmed {
            check_overrides(&loaded.config.policy.client, &config.policy.client)?;
        }
        let fresh = config.warnings_since(&file.text, &loaded.config, &loaded.file.text, &self.path);
        let warnings = fresh.iter().map(ToString::to_string).chain(loaded.hidden_by(&config)).collect();

        let staged = Staged::write(&self.path, &file.encode()).map_err(|error| self.unsaved(&error))?;
        self.apply(&config.policy, &loaded.blocks, loaded.sharing)?;
        let saved = self.check_untouched(&loaded.file).and_then(|()| staged.commit().map_err(|e| self.unsaved(&e)));
        if let Err(refusal) = saved {
            return Err(match self.apply(&loaded.config.policy, &loaded.blocks, loaded.sharing) {
                Ok(()) => refusal,
                Err(stuck) => Reason::Failed.because(format!("{refusal}. The change is still live ({stuck}); reload")),
            });
        }
        self.set_config(&mut loaded, file, config);
        Ok(warnings)
    }

    fn set_config(&self, loaded: &mut Loaded, file: TextFile, config: Config) {
        self.saving.iter().for_each(|saving| saving.note_policy(&loaded.config.policy, &config.policy));
        (loaded.file, loaded.config, loaded.fingerprint) = (file, config, None);
    }

    fn apply(&self, policy: &Policy, blocks: &Blocks, sharing: Sharing) -> Result<(), Refusal> {
        let policy = Policy { blocks: blocks.networks(), sharing, ..policy.clone() };
        lock(&self.dataplane).apply(&policy).map_err(|error| Reason::Invalid.because(error))
    }

    fn check_untouched(&self, loaded: &TextFile) -> Result<(), Refusal> {
        if Config::read(&self.path).map_err(|error| Reason::Conflict.because(error))? == *loaded {
            return Ok(());
        }
        let path = self.path.display();
        Err(Reason::Conflict.because(format!(
            "{path} was edited since it was loaded, and saving would overwrite that; run `ratewall reload` first"
        )))
    }

    fn unsaved(&self, error: &io::Error) -> Refusal {
        let path = self.path.display();
        let cure = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "nothing was changed; make room on its disk",
            _ => "let ratewall replace files in its directory, or edit it and reload",
        };
        Reason::Failed.because(format!("cannot save {path}: {error}; {cure}"))
    }
}

fn subject(edit: &Edit) -> &[String] {
    match edit {
        Edit::Set { key, .. } | Edit::Add { list: key, .. } | Edit::Remove { key } | Edit::Move { key, .. } => key,
    }
}

/// The line is left out, since it is one of a file that was never saved.
fn invalid_after(edits: &[Edit], error: &ConfigError) -> Refusal {
    let mut edited = edits.iter().filter_map(|edit| subject(edit).first());
    let lead = if edited.any(|table| error.message.starts_with(table)) { "" } else { "this change would break " };
    Reason::Invalid.because(format!("{lead}{}", error.message))
}

fn done(warnings: Vec<String>) -> Reply {
    Reply::Done { warnings }
}

/// Refuses an override that the change puts above the client default, or raises further above it.
fn check_overrides(old: &ClientPolicy, new: &ClientPolicy) -> Result<(), Refusal> {
    let mut accepted = HashMap::new();
    for entry in &old.overrides {
        accepted.extend(entry.quota.above(&old.default).map(|kind| ((entry.network, kind), entry.quota.get(kind))));
    }
    for entry in &new.overrides {
        for kind in entry.quota.above(&new.default) {
            let (network, key, value) = (entry.network, kind.key(), entry.quota.get(kind));
            if accepted.get(&(network, kind)).is_none_or(|&before| value > before) {
                let default = new.default.get(kind);
                return Err(Reason::NeedsConfirmation.because(format!(
                    "the override for {network} would have {key} = {value}, above the client default ({default})"
                )));
            }
        }
    }
    Ok(())
}
