//! `ratewall doctor`.

use std::fmt::Write;
use std::path::Path;
use std::process::ExitCode;

use ratewall_cluster::{Address, Eviction};
use ratewall_shared::dataplane::{Finding, Severity};
use ratewall_shared::message::Refusal;
use ratewall_shared::text::printable;
use serde_json::json;

use super::{Backend, load, print};
use crate::api;

pub(super) fn run(path: &Path, json: bool, backend: &dyn Backend) -> Result<ExitCode, Refusal> {
    let config = load(path)?;
    let of_config = |severity, message| Finding { check: "config", severity, message, fix: None };
    let faults = backend.check(&config.policy).err().into_iter();
    let faults = faults.chain(config.api.iter().flat_map(api::file_faults));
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
