//! The fuzz target, on its seeds. `scripts/fuzz` runs it for real.

#[path = "../../../fuzz/checks/messages.rs"]
mod messages;
#[path = "../../../fuzz/checks/seeds.rs"]
mod seeds;

#[test]
fn the_saved_file_holds_the_policy_in_force() {
    seeds::replay("messages", messages::check);
}
