//! The Kemp LoadMaster API, as control messages.

mod call;
mod certificates;
mod health;
mod inventory;
mod limits;
mod overrides;
mod parameters;
mod reply;
mod servers;
mod services;
mod stats;
mod store;
mod url_rules;

use std::sync::Arc;

use http::StatusCode;

use crate::Controller;
pub(super) use call::Call;
use reply::{Answer, Field, Outcome, fields};
pub(super) use reply::{Failure, Format};
use store::{ConfigStore, Turns};

type Command = fn(&Kemp, &ConfigStore<'_>, &Call) -> Outcome;

/// All but those on client limits, whose names are made of parts.
const COMMANDS: [(&str, Command); 24] = [
    ("listapi", |_, _, _| Ok(list_commands())),
    ("get", |_, store, call| parameters::get(store, call)),
    ("getall", |_, store, _| parameters::get_all(store)),
    ("set", |_, store, call| parameters::set(store, call)),
    ("listlimitrules", |_, store, _| url_rules::list(store)),
    ("addlimitrule", |_, store, call| url_rules::add(store, call)),
    ("modlimitrule", |_, store, call| url_rules::modify(store, call)),
    ("dellimitrule", |_, store, call| url_rules::delete(store, call)),
    ("movelimitrule", |_, store, call| url_rules::shift(store, call)),
    ("listvs", |_, store, _| services::list(store)),
    ("showvs", |_, store, call| services::show(store, call)),
    ("addvs", |_, store, call| services::add(store, call)),
    ("modvs", |_, store, call| services::modify(store, call)),
    ("delvs", |_, store, call| services::delete(store, call)),
    ("showrs", |_, store, call| servers::show(store, call)),
    ("addrs", |_, store, call| servers::add(store, call)),
    ("modrs", |_, store, call| servers::modify(store, call)),
    ("delrs", |_, store, call| servers::delete(store, call)),
    ("enablers", |_, store, call| servers::enable_everywhere(store, call, true)),
    ("disablers", |_, store, call| servers::enable_everywhere(store, call, false)),
    ("listcert", |_, store, _| certificates::list(store)),
    ("addcert", |_, store, call| certificates::add(store, call)),
    ("delcert", |_, store, call| certificates::delete(store, call)),
    ("stats", |kemp, store, _| stats::show(store, &kemp.sampler)),
];

pub(super) struct Kemp {
    controller: Arc<Controller>,
    turns: Turns,
    sampler: stats::Sampler,
}

impl Kemp {
    pub(super) fn new(controller: Arc<Controller>) -> Self {
        Self { controller, turns: Turns::default(), sampler: stats::Sampler::default() }
    }

    /// Also gives the warnings for whoever made the call.
    pub(super) fn run(&self, call: &Call) -> (Outcome, Vec<String>) {
        let store = ConfigStore::new(&self.controller, &self.turns);
        let outcome = match COMMANDS.iter().find(|(name, _)| *name == call.command) {
            Some((_, command)) => command(self, &store, call),
            None => overrides::run(&store, call)
                .unwrap_or_else(|| Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, "Unknown command"))),
        };
        // A command that reads or deletes has no settings.
        let has_settings = ["add", "mod", "move", "set", "able"].iter().any(|verb| call.command.contains(verb));
        if outcome.is_err() || !has_settings {
            return (outcome, store.into_warnings());
        }
        let mut warnings = call.warnings();
        warnings.iter().for_each(|warning| tracing::warn!("Kemp API, {}: {warning}", call.command));
        // The controller has logged these.
        warnings.extend(store.into_warnings());
        (outcome, warnings)
    }
}

fn list_commands() -> Answer {
    let names = COMMANDS.iter().map(|(name, _)| (*name).to_owned()).chain(overrides::commands());
    Answer::Data(fields! { "commands" => Field::Words("cmd", names.collect()), "Version" => parameters::VERSION })
}
