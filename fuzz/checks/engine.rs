//! The checks that drive the engine. Whoever includes this provides the wire tests' `crate::harness`.

pub(crate) mod frames;
pub(crate) mod hello;
pub(crate) mod http;
pub(crate) mod keys;
pub(crate) mod proxy;

use ratewall_engine::Sizes;

/// For a connection or two. Each input gets new tables, so they are small.
const SMALL: Sizes = Sizes { workers: 1, max_flows: 64, max_keys: 8_192, max_held: 4_096 };

/// Splits at each `||`. Unlike lengths, marks survive a fuzzer's insertions. There is always a first part.
fn parts(mut input: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let Some(end) = input.windows(2).position(|pair| pair == b"||") {
        parts.push(&input[..end]);
        input = &input[end + 2..];
    }
    parts.push(input);
    parts
}
