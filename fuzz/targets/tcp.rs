#![no_main]

#[path = "../checks/tcp.rs"]
mod tcp;

libfuzzer_sys::fuzz_target!(|input: &[u8]| tcp::check(input));
