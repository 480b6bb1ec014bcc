#![no_main]
#![allow(dead_code, unused_imports, reason = "each target uses a part of the harness")]

#[path = "../checks/engine.rs"]
mod checks;
#[path = "../../dataplane/engine/tests/wire"]
mod wire {
    pub(crate) mod harness;
}

use wire::harness;

libfuzzer_sys::fuzz_target!(|input: &[u8]| checks::hello::check(input));
