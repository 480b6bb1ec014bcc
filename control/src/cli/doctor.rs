//! `ratewall doctor`.

use std::fmt::Write;
use std::path::Path;
use std::process::ExitCode;

use ratewall_shared::dataplane::{Finding, Severity};
use ratewall_shared::message::Refusal;
use ratewall_shared::text::printable;
use serde_json::json;

use super::{Backend, load, print};

pub(super) fn run(path: &Path, json: bool, backend: &dyn Backend) -> Result<ExitCode, Refusal> {
    let config = load(path)?;
    let of_config = |severity, message| Finding { check: "config", severity, message, fix: None };
    let mut findings = vec![match backend.check(&config.policy) {
        Ok(()) => of_config(Severity::Ok, format!("{} is valid", path.display())),
        Err(error) => of_config(Severity::Error, format!("{}: {error}", path.display())),
    }];
    findings.extend(config.warnings.iter().map(|warning| of_config(Severity::Warning, warning.to_string())));
    findings.extend(backend.examine(&config.dataplane));
    let ok = findings.iter().all(|finding| finding.severity != Severity::Error);
    print(&if json { format!("{:#}\n", json!({ "ok": ok, "findings": findings })) } else { text(&findings, ok) })?;
    Ok(if ok { ExitCode::SUCCESS } else { ExitCode::FAILURE })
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
