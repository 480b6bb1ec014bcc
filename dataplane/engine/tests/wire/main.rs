//! The engine as its two ports see it: packet scripts on a virtual clock. Start at `harness.rs`.

mod bandwidth;
mod blocks;
mod clients;
mod connections;
mod deadlines;
mod delays;
mod examples;
mod floods;
mod fragments;
mod framing;
mod harness;
mod host;
mod icmp;
mod matching;
mod meters;
mod mutation;
mod pools;
mod refusals;
mod reloads;
mod requests;
mod scans;
mod scripts;
mod statistics;
mod tables;
mod tracking;
