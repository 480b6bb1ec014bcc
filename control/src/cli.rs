//! The command line.

mod args;
mod blocks;
mod check;
mod cluster;
mod config;
mod describe;
mod doctor;
mod explain;
mod layout;
mod manual;
mod pools;
mod remote;
mod replay;
mod report;
mod services;
mod top;

use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches};
use ratewall_shared::config::Config;
use ratewall_shared::message::{Reason, Refusal};
use ratewall_shared::text::printable;
use serde_json::{Value, json};

pub use crate::backend::{Backend, Replayed};
use args::{Args, Command};

/// A command's result, for people and for scripts.
struct Output {
    text: String,
    json: Value,
    warnings: Vec<String>,
}

/// Runs the command that the process was started with.
pub fn main(version: &'static str, backend: &dyn Backend) -> ExitCode {
    let args = Args::from_arg_matches(&Args::command().version(version).get_matches()).unwrap_or_else(|e| e.exit());
    let outcome = match &args.command {
        Command::Run(file) => {
            return crate::daemon::run(&file.config, args.json, backend)
                .map_or_else(|e| fail(&e, args.json), |()| ExitCode::SUCCESS);
        }
        Command::Check(file) => {
            load(&file.config).and_then(|config| check::run(&file.config, &config, args.json, backend))
        }
        Command::Doctor(file) => {
            return doctor::run(&file.config, args.json, backend).unwrap_or_else(|e| fail(&e, args.json));
        }
        Command::Replay(job) => replay::run(job, backend),
        Command::Top(socket) => top::run(&socket.socket, args.json),
        Command::Completions { shell } => Ok(manual::completions(*shell)),
        Command::Manual => Ok(manual::page(version)),
        Command::Remote(command) => remote::run(command),
    };
    let is_stdout_taken = matches!(&args.command, Command::Replay(job) if replay::writes_to_stdout(job));
    let printed = outcome.and_then(|output| {
        output.warnings.iter().for_each(|warning| complain("warning", warning));
        let text = if args.json { format!("{:#}\n", output.json) } else { output.text };
        if is_stdout_taken { write(io::stderr(), &text) } else { print(&text) }
    });
    printed.map_or_else(|refusal| fail(&refusal, args.json && !is_stdout_taken), |()| ExitCode::SUCCESS)
}

fn load(path: &Path) -> Result<Config, Refusal> {
    Config::load(path).map_err(|error| Reason::Invalid.because(error))
}

fn print(text: &str) -> Result<(), Refusal> {
    write(io::stdout().lock(), text)
}

/// A reader that has seen enough, such as `head`, is no failure.
fn write(mut stream: impl Write, text: &str) -> Result<(), Refusal> {
    match stream.write_all(text.as_bytes()).and_then(|()| stream.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Reason::Failed.because(format!("cannot write the output: {error}")))
        }
        _ => Ok(()),
    }
}

fn complain(label: &str, message: &str) {
    let lines: Vec<String> = message.lines().map(printable).collect();
    let _ = writeln!(io::stderr(), "{label}: {}", lines.join("\n  "));
}

fn fail(refusal: &Refusal, json: bool) -> ExitCode {
    let cure = if refusal.reason == Reason::NeedsConfirmation { "; add --yes if that is meant" } else { "" };
    let message = format!("{refusal}{cure}");
    complain("error", &message);
    if json {
        let _ = print(&format!("{:#}\n", json!({ "ok": false, "reason": refusal.reason, "error": message })));
    }
    ExitCode::FAILURE
}
