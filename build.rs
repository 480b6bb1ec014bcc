//! Stamps the binary with its version, and with the commit where there is one.

use std::path::Path;
use std::process::Command;

fn git(arguments: &[&str]) -> Option<String> {
    let output = Command::new("git").args(arguments).output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8(output.stdout).ok()?.trim().to_owned())
}

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let mut version = env!("CARGO_PKG_VERSION").to_owned();
    // A source archive may be unpacked inside some other repository, whose commit is not ours.
    if Path::new(".git").exists()
        && let Some(commit) = git(&["rev-parse", "--short", "HEAD"])
    {
        version += &format!(" ({commit})");
        if let Some(log) = git(&["rev-parse", "--git-path", "logs/HEAD"]).filter(|log| Path::new(log).exists()) {
            println!("cargo::rerun-if-changed={log}");
        }
    }
    println!("cargo::rustc-env=RATEWALL_VERSION={version}");
}
