//! Times the API tiers example, without the limiter's own work: `cargo run -p ratewall-script --example cost`.

use std::error::Error;
use std::hint::black_box;
use std::time::Instant;

use ratewall_script::{Host, Scripts, Spent};
use ratewall_shared::policy::{Field, KeyPart, Script};

const RUNS: u32 = 2_000;
const ROUNDS: u32 = 50;

struct GoldClient;

impl Host for GoldClient {
    fn value(&mut self, part: &KeyPart, out: &mut Vec<u8>) {
        let is_header = matches!(part, KeyPart::Request(Field::Header(_)));
        out.extend_from_slice(if is_header { b"example-gold-key" } else { b"/api/items" });
    }

    fn spend(&mut self, _: &str, _: &[u8], _: u32) -> Option<Spent> {
        Some(Spent { exceeded: false, wait_seconds: 0.0 })
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let source = include_str!("../../../examples/api-tiers-script.lua").to_owned();
    let mut scripts = Scripts::new(&[&Script { origin: "api-tiers-script.lua".to_owned(), source }])?;
    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let start = Instant::now();
        for _ in 0..RUNS {
            black_box(scripts.run(0, &mut GoldClient)?);
        }
        rounds.push(start.elapsed() / RUNS);
    }
    rounds.sort();
    println!("a run takes {:?} (median of {ROUNDS} rounds of {RUNS}; best {:?})", rounds[rounds.len() / 2], rounds[0]);
    Ok(())
}
