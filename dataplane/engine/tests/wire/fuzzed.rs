//! The fuzz targets, on their seeds. `scripts/fuzz` runs them for real.

#[path = "../../../../fuzz/checks/engine.rs"]
mod checks;
#[path = "../../../../fuzz/checks/seeds.rs"]
mod seeds;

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
