//! Loading the file again: what follows it, and what waits for a restart.

use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use ratewall_shared::config::{ClusterSettings, Config, ConfigError, Log, StateFile, schema};
use ratewall_shared::dataplane::Settings;
use ratewall_shared::message::{Reason, Refusal};
use ratewall_shared::stats::CertificateStats;
use ratewall_shared::sync::lock;
use ratewall_shared::text::TextFile;

use super::Controller;

/// The keys of `[api]` that follow a reload. No command may change them, since they say who may give commands.
const RELOADED_IN_API: [&str; 5] = ["user", "password_file", "api_key_file", "certificate", "key"];

/// Something beside the policy that follows a reload.
pub(crate) trait Reload: Send {
    /// Does all that can fail, and changes nothing. An error refuses the whole reload.
    fn prepare(&self, config: &Config, warnings: &mut Vec<String>) -> Result<Option<Commit<'_>>, String>;

    /// The one that it has in use.
    fn certificate(&self) -> Option<CertificateStats> {
        None
    }
}

pub(crate) type Commit<'a> = Box<dyn FnOnce() + 'a>;

/// The settings that stay as they were at start.
pub(super) struct Startup {
    pub(super) text: String,
    dataplane: Settings,
    control: (PathBuf, StateFile),
    metrics: Option<SocketAddr>,
    api: Option<SocketAddr>,
    log: Log,
    cluster: Option<ClusterSettings>,
}

impl Startup {
    pub(super) fn new(file: &TextFile, config: &Config) -> Self {
        Self {
            text: file.text.clone(),
            dataplane: config.dataplane.clone(),
            control: (config.socket.clone(), config.state_file.clone()),
            metrics: config.metrics,
            api: config.api.as_ref().map(|api| api.listen),
            log: config.log.clone(),
            cluster: config.cluster.clone(),
        }
    }

    /// Whether `key` has the value that it had at start, whatever `config` says.
    pub(super) fn is_in_force_for(&self, key: &[String], config: &Config) -> bool {
        match key {
            [table, ..] if table == "api" && (self.api.is_none() || config.api.is_none()) => true,
            [table, name, ..] if reloaded_keys(table).contains(&name.as_str()) => false,
            _ => key.first().is_some_and(|table| schema::NEED_RESTART.contains(&table.as_str())),
        }
    }

    fn changes_in(&self, config: &Config) -> impl Iterator<Item = String> {
        let api = config.api.as_ref().map(|api| api.listen);
        let changes = [
            ("the changes in [dataplane] need", self.dataplane != config.dataplane),
            ("the changes in [control] need", self.control.0 != config.socket || self.control.1 != config.state_file),
            ("the changes in [log] need", self.log != config.log),
            ("the changes in [api] need", self.api.is_some() != api.is_some()),
            ("api.listen needs", self.api.zip(api).is_some_and(|(old, new)| old != new)),
            ("the changes in [cluster] need", self.cluster != config.cluster),
            ("the changes in [metrics] need", self.metrics != config.metrics),
        ];
        changes
            .into_iter()
            .filter(|(_, changed)| *changed)
            .map(|(what, _)| format!("{what} a restart; the rest is in force"))
    }
}

/// Of a table whose other keys need a restart.
pub(super) fn reloaded_keys(table: &str) -> &'static [&'static str] {
    match table {
        "dataplane" => &schema::LIVE_PLACEMENT,
        "api" => &RELOADED_IN_API,
        _ => &[],
    }
}

/// Refuses a key that no command can change. `config` is the file's path.
pub(super) fn check_editable(key: &[String], config: &Path) -> Result<(), Refusal> {
    let step = match key {
        [table, name, ..] if table == "dataplane" && reloaded_keys(table).contains(&name.as_str()) => return Ok(()),
        [table, name] if reloaded_keys(table).contains(&name.as_str()) => "reload",
        [table, ..] if schema::NEED_RESTART.contains(&table.as_str()) => "restart",
        _ => return Ok(()),
    };
    Err(Reason::NeedsRestart.because(format!(
        "{} needs a {step}; edit {}, then {step}",
        key.join("."),
        config.display()
    )))
}

/// A pipe has given all that it had, and opening it again would hold up every later change.
pub(crate) fn can_read_again<'a>(
    table: &str,
    files: impl IntoIterator<Item = &'a PathBuf>,
    warnings: &mut Vec<String>,
) -> bool {
    let has_pipe = files.into_iter().any(|path| fs::metadata(path).is_ok_and(|file| !file.is_file() && !file.is_dir()));
    warnings.extend(has_pipe.then(|| {
        format!(
            "[{table}] names a pipe or device, so its credentials and certificates need a restart; the rest is in force"
        )
    }));
    !has_pipe
}

impl Controller {
    pub(crate) fn follow_reloads(&self, reloader: Box<dyn Reload>) {
        lock(&self.reloaders).push(reloader);
    }

    pub(super) fn reload(&self) -> Result<Vec<String>, Refusal> {
        let mut loaded = self.loaded();
        let file = Config::read(&self.path).map_err(|error| Reason::Invalid.because(error))?;
        let config = Config::parse(&file.text, &self.path).map_err(|error| Reason::Invalid.because(error))?;
        self.check_ports_kept(&config.dataplane)?;
        let mut warnings: Vec<String> = config.warnings.iter().map(ToString::to_string).collect();
        warnings.extend(loaded.hidden_by(&config).chain(self.startup.changes_in(&config)));
        let reloaders = lock(&self.reloaders);
        let commits = reloaders.iter().map(|reloader| reloader.prepare(&config, &mut warnings));
        let commits: Vec<_> = commits.collect::<Result<_, _>>().map_err(|fault| Reason::Invalid.because(fault))?;
        self.apply(&config.policy, &loaded.blocks, loaded.sharing)?;
        commits.into_iter().flatten().for_each(|commit| commit());
        self.set_config(&mut loaded, file, config);
        Ok(warnings)
    }

    /// An emptied or half-written file is valid, and would lift every limit.
    fn check_ports_kept(&self, new: &Settings) -> Result<(), Refusal> {
        let running = &self.startup.dataplane;
        for (key, old, new) in [("outside", &running.outside, &new.outside), ("inside", &running.inside, &new.inside)] {
            if let (Some(port), None) = (old, new) {
                let message = format!(
                    "dataplane.{key} is missing, as if the file were emptied or cut short; \
                     restore the file, or add {key} = \"{port}\" under [dataplane]"
                );
                return Err(Reason::Invalid.because(ConfigError { path: self.path.clone(), line: None, message }));
            }
        }
        Ok(())
    }
}
