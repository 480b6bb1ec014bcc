#![no_main]

/// With it, the check sees heap that a connection leaves behind.
#[global_allocator]
static ALLOCATOR: ratewall_engine::CountingAllocator = ratewall_engine::CountingAllocator;

libfuzzer_sys::fuzz_target!(|input: &[u8]| ratewall_fuzz::proxy(input));
