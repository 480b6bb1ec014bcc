//! The checks that drive the engine, in one library so that the engine is compiled once for all of their targets.
#![allow(dead_code, unused_imports, reason = "the checks use a part of the harness")]

#[path = "checks/engine.rs"]
mod checks;
#[path = "../dataplane/engine/tests/wire"]
mod wire {
    pub(crate) mod harness;
}

use wire::harness;

pub fn frames(input: &[u8]) {
    checks::frames::check(input);
}

pub fn hello(input: &[u8]) {
    checks::hello::check(input);
}

pub fn http(input: &[u8]) {
    checks::http::check(input);
}

pub fn keys(input: &[u8]) {
    checks::keys::check(input);
}

pub fn proxy(input: &[u8]) {
    checks::proxy::check(input);
}
