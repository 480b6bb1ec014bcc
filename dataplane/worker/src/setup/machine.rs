//! The machine as /sys, /proc and /dev show it. Tests put a made-up one in a directory.

use std::path::{Path, PathBuf};
use std::{env, fs};

#[derive(Clone, Copy)]
pub(super) enum Capability {
    NetAdmin = 12,
    NetRaw = 13,
    IpcLock = 14,
}

pub(super) struct Machine {
    root: PathBuf,
}

impl Machine {
    pub(super) fn at(root: impl Into<PathBuf>) -> Self {
        Self { root: root.into() }
    }

    pub(super) fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.root.join(path)
    }

    pub(super) fn text(&self, path: &str) -> Option<String> {
        fs::read_to_string(self.path(path)).ok().map(|text| text.trim().to_owned())
    }

    pub(super) fn number(&self, path: &str) -> Option<usize> {
        self.text(path)?.parse().ok()
    }

    /// The last part of a link's target.
    pub(super) fn link(&self, path: &str) -> Option<String> {
        Some(fs::read_link(self.path(path)).ok()?.file_name()?.to_str()?.to_owned())
    }

    pub(super) fn list(&self, path: &str) -> Vec<String> {
        let entries = fs::read_dir(self.path(path)).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort();
        names
    }

    /// The first word after `label`, in a file of labelled lines.
    pub(super) fn field(&self, path: &str, label: &str) -> Option<String> {
        let text = self.text(path)?;
        text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()).map(str::to_owned)
    }

    /// False where there is no telling.
    pub(super) fn lacks(&self, capability: Capability) -> bool {
        let held = self.field("proc/self/status", "CapEff:").and_then(|mask| u64::from_str_radix(&mask, 16).ok());
        held.is_some_and(|held| held >> capability as u32 & 1 == 0)
    }

    /// A command of `scripts/nic`, under its installed name if it has one.
    pub(super) fn nic_command(&self, arguments: &str) -> String {
        let is_installed = ["usr/sbin", "usr/bin", "usr/local/sbin", "usr/local/bin"]
            .iter()
            .any(|directory| self.path(directory).join("ratewall-nic").exists());
        format!("sudo {} {arguments}", if is_installed { "ratewall-nic" } else { "scripts/nic" })
    }
}

/// This program, as a word for a shell.
pub(super) fn own_program() -> String {
    let path = env::current_exe().map_or_else(|_| "ratewall".into(), |path| path.to_string_lossy().into_owned());
    shell_word(&path)
}

pub(super) fn shell_word(text: &str) -> String {
    match text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        true => text.to_owned(),
        false => format!("'{}'", ratewall_shared::text::printable(text).replace('\'', r"'\''")),
    }
}
