#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| ratewall_fuzz::frames(input));
