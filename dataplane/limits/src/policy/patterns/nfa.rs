//! The Thompson automata of all branches, in one array. regex-automata compiles each, and they are copied here
//! one at a time, so that no more than one parsed pattern is ever held.

use std::ops::Range;

use regex_automata::nfa::thompson::{self, Transition};
use regex_automata::util::look::Look;
use regex_automata::util::primitives::StateID;

use super::PatternId;

pub(super) enum State {
    /// Reads a byte, and follows the edge that has it.
    Read(Range<u32>),
    /// Follows all of its edges.
    Fork(Range<u32>),
    Look(Look, u32),
    Match(PatternId),
}

pub(super) struct Edge {
    pub(super) first: u8,
    pub(super) last: u8,
    pub(super) next: u32,
}

#[derive(Default)]
pub(super) struct Nfa {
    pub(super) states: Vec<State>,
    edges: Vec<Edge>,
}

impl Nfa {
    /// Adds a branch of `pattern`, and returns its first state.
    pub(super) fn add(&mut self, branch: &thompson::NFA, pattern: PatternId) -> u32 {
        let base = self.states.len() as u32;
        let id = |state: StateID| base + state.as_u32();
        let read = |on: &Transition| Edge { first: on.start, last: on.end, next: id(on.next) };
        let fork = |next: &StateID| Edge { first: 0, last: 0, next: id(*next) };
        for state in branch.states() {
            let state = match state {
                thompson::State::ByteRange { trans } => State::Read(self.add_edges([read(trans)])),
                thompson::State::Sparse(sparse) => State::Read(self.add_edges(sparse.transitions.iter().map(read))),
                thompson::State::Dense(dense) => {
                    let on = |byte| Some(Edge { first: byte, last: byte, next: id(dense.matches_byte(byte)?) });
                    State::Read(self.add_edges((0..=u8::MAX).filter_map(on)))
                }
                thompson::State::Union { alternates } => State::Fork(self.add_edges(alternates.iter().map(fork))),
                thompson::State::BinaryUnion { alt1, alt2 } => State::Fork(self.add_edges([alt1, alt2].map(fork))),
                thompson::State::Capture { next, .. } => State::Fork(self.add_edges([fork(next)])),
                thompson::State::Fail => State::Fork(0..0),
                thompson::State::Look { look, next } => State::Look(*look, id(*next)),
                thompson::State::Match { .. } => State::Match(pattern),
            };
            self.states.push(state);
        }
        id(branch.start_unanchored())
    }

    fn add_edges(&mut self, edges: impl IntoIterator<Item = Edge>) -> Range<u32> {
        let first = self.edges.len() as u32;
        self.edges.extend(edges);
        first..self.edges.len() as u32
    }

    #[inline]
    pub(super) fn edges(&self, range: &Range<u32>) -> &[Edge] {
        &self.edges[range.start as usize..range.end as usize]
    }
}
