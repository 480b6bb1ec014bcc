//! The engine as its two ports see it: packet scripts on a virtual clock. Start at `harness.rs`.

mod bandwidth;
mod clients;
mod connections;
mod fragments;
mod framing;
mod harness;
mod matching;
mod mutation;
mod refusals;
mod reloads;
mod requests;
mod tables;
mod tracking;
