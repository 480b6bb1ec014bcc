//! The Kemp LoadMaster API, as control messages.

mod call;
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
use reply::Outcome;
pub(super) use reply::{Failure, Format};
use store::ConfigStore;

pub(super) struct Kemp {
    store: ConfigStore,
    sampler: stats::Sampler,
}

impl Kemp {
    pub(super) fn new(controller: Arc<Controller>) -> Self {
        Self { store: ConfigStore::new(controller), sampler: stats::Sampler::default() }
    }

    pub(super) fn run(&self, call: &Call) -> Outcome {
        let store = &self.store;
        match call.command.as_str() {
            "get" => parameters::get(store, call),
            "getall" => parameters::get_all(store),
            "set" => parameters::set(store, call),
            "listlimitrules" => url_rules::list(store),
            "addlimitrule" => url_rules::add(store, call),
            "modlimitrule" => url_rules::modify(store, call),
            "dellimitrule" => url_rules::delete(store, call),
            "movelimitrule" => url_rules::shift(store, call),
            "listvs" => services::list(store),
            "showvs" => services::show(store, call),
            "addvs" => services::add(store, call),
            "modvs" => services::modify(store, call),
            "delvs" => services::delete(store, call),
            "showrs" => servers::show(store, call),
            "addrs" => servers::add(store, call),
            "modrs" => servers::modify(store, call),
            "delrs" => servers::delete(store, call),
            "stats" => stats::show(store, &self.sampler),
            _ => overrides::run(store, call)
                .unwrap_or_else(|| Err(Failure::new(StatusCode::METHOD_NOT_ALLOWED, "Unknown command"))),
        }
    }
}
