//! `ratewall doctor`.

use std::fmt::Write;
use std::path::Path;
use std::process::ExitCode;

use ratewall_cluster::{Address, Eviction};
use ratewall_shared::dataplane::{Finding, Severity};
use ratewall_shared::message::{Refusal, Reply, Request};
use ratewall_shared::stats::{MemberStats, OneWayPath, Stats};
use ratewall_shared::text::printable;
use serde_json::json;

use super::{Backend, load, print};
use crate::{api, socket};

pub(super) fn run(path: &Path, json: bool, backend: &dyn Backend) -> Result<ExitCode, Refusal> {
    let config = load(path)?;
    let of_config = |severity, message| Finding { check: "config", severity, message, fix: None };
    let faults = backend.check(&config.policy).err().into_iter();
    let faults = faults.chain(config.api.iter().flat_map(|settings| api::examine(settings).0));
    let store = config.cluster.as_ref().map(Address::new);
    let faults = faults.chain(store.clone().and_then(Result::err));
    let mut findings: Vec<_> =
        faults.map(|fault| of_config(Severity::Error, format!("{}: {fault}", path.display()))).collect();
    if findings.is_empty() {
        findings.push(of_config(Severity::Ok, format!("{} is valid", path.display())));
    }
    findings.extend(config.warnings.iter().map(|warning| of_config(Severity::Warning, warning.to_string())));
    findings.extend(store.iter().flatten().map(redis));
    findings.extend(backend.examine(&config.dataplane));
    // Only a ratewall that runs on the config knows its bonds' partners, and its traffic's paths.
    if let Ok(Reply::Stats(stats)) = socket::call(&config.socket, &Request::Stats) {
        findings.extend(of_bonds(&stats).chain(of_paths(&stats)));
    }
    let ok = findings.iter().all(|finding| finding.severity != Severity::Error);
    print(&if json { format!("{:#}\n", json!({ "ok": ok, "findings": findings })) } else { text(&findings, ok) })?;
    Ok(if ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Never an error, since a node runs without Redis.
fn redis(store: &Address) -> Finding {
    let eviction = store.eviction();
    let fix = matches!(eviction, Ok(Eviction::Possible(_)));
    let fix = fix.then(|| "redis-cli CONFIG SET maxmemory-policy noeviction".to_owned());
    let (severity, message) = match eviction.map(|eviction| eviction.warning()) {
        Ok(None) => (Severity::Ok, "Redis answers, and evicts no keys".to_owned()),
        Ok(Some(warning)) => (Severity::Warning, warning),
        Err(fault) => {
            (Severity::Warning, format!("Redis is out of reach ({fault}), so this node would keep to its share"))
        }
    };
    Finding { check: "redis", severity, message, fix }
}

fn of_bonds(stats: &Stats) -> impl Iterator<Item = Finding> {
    let members = stats.ports.iter().flat_map(|port| &port.bond).flat_map(|bond| &bond.members);
    members.map(|MemberStats { state, port, .. }| Finding {
        check: "bonds",
        severity: if state.is_sound() { Severity::Ok } else { Severity::Warning },
        message: format!("the {} bond's member {} {}", port.side, port.name, state.describe()),
        fix: None,
    })
}

fn of_paths(stats: &Stats) -> Vec<Finding> {
    let finding = |severity, message| Finding { check: "paths", severity, message, fix: None };
    let mut warnings: Vec<_> = stats.one_way_paths.iter().map(OneWayPath::to_string).collect();
    if let Some(count) = stats.notices.get("unseen_handshake").filter(|count| **count > 0) {
        warnings.push(format!(
            "{count} connections went on although no answer to their SYN crossed, so their requests met no limit. \
             Unless they were forged, some replies go round the box"
        ));
    }
    if warnings.is_empty() {
        return vec![finding(Severity::Ok, "the running ratewall sees no one-way path".to_owned())];
    }
    warnings.iter().map(|warning| finding(Severity::Warning, format!("{warning}. {}", OneWayPath::CURE))).collect()
}

fn text(findings: &[Finding], ok: bool) -> String {
    let mut text = String::new();
    for Finding { check, severity, message, fix } in findings {
        let severity = match severity {
            Severity::Ok => "ok",
            Severity::Warning => "warning",
            Severity::Error => "ERROR",
        };
        let _ = writeln!(text, "{severity:<8}{check:<11}{}", printable(message));
        if let Some(fix) = fix {
            let _ = writeln!(text, "{:<19}fix: {}", "", printable(fix));
        }
    }
    text + if ok { "Nothing here stops ratewall run.\n" } else { "ratewall run would fail.\n" }
}
