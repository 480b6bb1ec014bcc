//! The fuzz targets, on their seeds. `scripts/fuzz` runs them for real.

#[path = "../../../../fuzz/checks/engine.rs"]
mod checks;
#[path = "../../../../fuzz/checks/seeds.rs"]
mod seeds;

use crate::simulation::dice::Dice;

#[test]
fn frames_leave_nothing_behind() {
    seeds::replay("frames", checks::frames::check);
}

#[test]
fn a_conversation_reads_alike_however_it_is_cut() {
    seeds::replay("http", checks::http::check);
}

#[test]
fn a_hello_reads_alike_however_it_is_cut() {
    seeds::replay("hello", checks::hello::check);
}

#[test]
fn a_request_always_has_the_same_key() {
    seeds::replay("keys", checks::keys::check);
}

#[test]
fn the_proxy_keeps_nothing_of_peers_that_have_gone() {
    seeds::replay("proxy", checks::proxy::check);
}

#[test]
fn the_proxy_keeps_nothing_of_mutated_conversations() {
    let count = std::env::var("RATEWALL_MUTANTS").map_or(100, |count| count.parse().expect("a number"));
    seeds::replay("proxy", |seed| {
        // Each seed has its own dice, since a directory has no order.
        let dice = &mut Dice::new(seed.len() as u64);
        for _ in 0..count {
            let mut input = seed.to_vec();
            (0..dice.within(1..4)).for_each(|_| mutate(&mut input, dice));
            let outcome = std::panic::catch_unwind(|| checks::proxy::check(&input));
            assert!(outcome.is_ok(), "the input was {}", input.escape_ascii());
        }
    });
}

/// Changes a byte, or cuts out or repeats a run of them, which may span steps.
fn mutate(input: &mut Vec<u8>, dice: &mut Dice) {
    let at = dice.within(0..input.len() as u64) as usize;
    let end = input.len().min(at + dice.pick(&[1, 2, 9, 40]));
    match dice.within(0..4) {
        0 => input[at] ^= 1 << dice.within(0..8),
        1 => input[at] = dice.pick(b"\0\x01\x7f\x80\xff\r\n :,09"),
        2 if end - at < input.len() => drop(input.drain(at..end)),
        _ => {
            let (run, to) = (input[at..end].to_vec(), dice.within(0..input.len() as u64) as usize);
            input.splice(to..to, run);
        }
    }
}
