//! The socket from outside: by scripts of packets, across simulated paths, and on the fuzz target's seeds.

#[path = "../../../engine/tests/wire/simulation/dice.rs"]
#[allow(dead_code, reason = "these tests use a part of it")]
mod dice;
#[path = "../../../../fuzz/checks/tcp.rs"]
mod fuzz;
mod handshakes;
mod losses;
mod path;
mod receiving;
mod script;
#[path = "../../../../fuzz/checks/seeds.rs"]
mod seeds;
mod sending;
mod simulation;

#[test]
fn no_segment_causes_a_panic_or_a_wrong_byte() {
    seeds::replay("tcp", fuzz::check);
    for seed in 0..2_000 {
        let mut dice = dice::Dice::new(seed);
        fuzz::check(&(0..dice.within(0..2_000)).map(|_| dice.roll() as u8).collect::<Vec<_>>());
    }
}
