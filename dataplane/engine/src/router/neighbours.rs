//! One worker's cache of its neighbours' MAC addresses, and the frames that wait for one.
//!
//! Only a neighbour's own word makes an entry. So a scan of a network, which fills the look-ups, displaces none.

use std::collections::VecDeque;

use hashbrown::HashMap;
use ratewall_base::{Address, MacAddr, Time};

const SECOND: u64 = 1_000_000_000;
const MAX_KNOWN: usize = 16_384;
const MAX_LOOK_UPS: usize = 128;
const MAX_HELD: usize = 256;
const MAX_HELD_FOR_ONE: usize = 64;
/// An entry that is older is still used, while its neighbour is asked again.
const FRESH_NS: u64 = 15 * SECOND;
const RETRY_NS: u64 = SECOND / 2;
/// A look-up fails after this many questions. An old entry gets as many to itself, and then as many to everyone.
const QUESTIONS: u8 = 4;
/// Look-ups of hosts that are neither routers nor servers begin no faster than this, after a burst.
const LOOK_UP_INTERVAL_NS: u64 = SECOND / 1_000;
const LOOK_UP_BURST: u64 = 64;
/// How far a search for an entry that is not in use goes.
const SECOND_CHANCES: usize = 8;

struct Known {
    /// `None` once it has stopped answering.
    mac: Option<MacAddr>,
    ask_at: Time,
    questions: u8,
    is_used: bool,
}

struct LookUp {
    address: Address,
    ask_at: Time,
    questions: u8,
    is_favoured: bool,
}

pub(super) struct Neighbours<F> {
    known: HashMap<Address, Known>,
    /// The keys of `known`, from the next to be displaced.
    order: VecDeque<Address>,
    /// From the oldest.
    look_ups: VecDeque<LookUp>,
    look_ups_full_at: Time,
    /// From the oldest.
    held: VecDeque<(Address, F)>,
    /// Whom to ask, and where if not by broadcast.
    questions: VecDeque<(Address, Option<MacAddr>)>,
    /// Look-ups that newer ones have displaced, whose frames are still held.
    displaced: Vec<Address>,
}

impl<F> Neighbours<F> {
    pub(super) fn new() -> Self {
        Self {
            // With room to spare, so that it never grows to be rid of deleted slots.
            known: HashMap::with_capacity(2 * MAX_KNOWN),
            order: VecDeque::with_capacity(MAX_KNOWN),
            look_ups: VecDeque::with_capacity(MAX_LOOK_UPS),
            look_ups_full_at: Time::ZERO,
            held: VecDeque::with_capacity(MAX_HELD),
            questions: VecDeque::with_capacity(2 * MAX_LOOK_UPS),
            displaced: Vec::with_capacity(MAX_HELD),
        }
    }

    pub(super) fn held(&self) -> usize {
        self.held.len()
    }

    /// Whether it is known or being looked up.
    pub(super) fn has(&self, address: Address) -> bool {
        self.known.contains_key(&address) || self.look_ups.iter().any(|each| each.address == address)
    }

    /// Using an old entry is what has it confirmed, so the cache needs no sweep.
    #[inline]
    pub(super) fn find(&mut self, address: Address, now: Time) -> Option<MacAddr> {
        let known = self.known.get_mut(&address)?;
        known.is_used = true;
        if now >= known.ask_at && known.mac.is_some() && self.questions.len() < MAX_LOOK_UPS {
            (known.ask_at, known.questions) = (now + RETRY_NS, known.questions + 1);
            known.mac = known.mac.filter(|_| known.questions <= 2 * QUESTIONS);
            self.questions.push_back((address, known.mac.filter(|_| known.questions <= QUESTIONS)));
        }
        known.mac
    }

    pub(super) fn learn(&mut self, address: Address, mac: MacAddr, now: Time) {
        self.look_ups.retain(|each| each.address != address);
        let entry = Known { mac: Some(mac), ask_at: now + FRESH_NS, questions: 0, is_used: false };
        if let Some(known) = self.known.get_mut(&address) {
            *known = Known { is_used: known.is_used, ..entry };
            return;
        }
        if self.order.len() == MAX_KNOWN {
            self.displace_unused();
        }
        self.known.insert(address, entry);
        self.order.push_back(address);
    }

    fn displace_unused(&mut self) {
        for _ in 0..SECOND_CHANCES {
            let first = self.order.front().and_then(|first| self.known.get_mut(first));
            if !first.is_some_and(|first| std::mem::take(&mut first.is_used)) {
                break;
            }
            self.order.rotate_left(1);
        }
        self.order.pop_front().map(|first| self.known.remove(&first));
    }

    /// Makes sure that it is being looked up. False if it cannot be, for now.
    pub(super) fn look_up(&mut self, address: Address, is_favoured: bool, now: Time) -> bool {
        if self.look_ups.iter().any(|each| each.address == address) {
            return true;
        }
        if !is_favoured {
            if self.look_ups_full_at - now >= LOOK_UP_BURST * LOOK_UP_INTERVAL_NS {
                return false;
            }
            self.look_ups_full_at = now.max(self.look_ups_full_at) + LOOK_UP_INTERVAL_NS;
        }
        if self.look_ups.len() == MAX_LOOK_UPS {
            let oldest = self.look_ups.iter().position(|each| !each.is_favoured);
            let Some(oldest) = oldest.and_then(|place| self.look_ups.remove(place)) else { return false };
            self.displaced.push(oldest.address);
        }
        self.look_ups.push_back(LookUp { address, ask_at: now + RETRY_NS, questions: 1, is_favoured });
        self.questions.push_back((address, None));
        true
    }

    /// Gives back a frame for which there is no room: this one, or the oldest.
    pub(super) fn hold(&mut self, neighbour: Address, frame: F) -> Option<F> {
        if self.held.iter().filter(|(each, _)| *each == neighbour).count() == MAX_HELD_FOR_ONE {
            return Some(frame);
        }
        let oldest = if self.held.len() == MAX_HELD { self.held.pop_front() } else { None };
        self.held.push_back((neighbour, frame));
        oldest.map(|(_, frame)| frame)
    }

    pub(super) fn take_held(&mut self, neighbour: Address) -> impl Iterator<Item = F> {
        let held = &mut self.held;
        (0..held.len()).filter_map(move |_| match held.pop_front()? {
            (each, frame) if each == neighbour => Some(frame),
            other => {
                held.push_back(other);
                None
            }
        })
    }

    pub(super) fn next_question(&mut self) -> Option<(Address, Option<MacAddr>)> {
        self.questions.pop_front()
    }

    /// Repeats the questions that are due, and gives a look-up that is over with no answer.
    pub(super) fn next_failure(&mut self, now: Time) -> Option<Address> {
        for (place, each) in self.look_ups.iter_mut().enumerate().filter(|(_, each)| now >= each.ask_at) {
            if each.questions == QUESTIONS {
                return self.look_ups.remove(place).map(|failed| failed.address);
            }
            (each.ask_at, each.questions) = (now + RETRY_NS, each.questions + 1);
            self.questions.push_back((each.address, None));
        }
        self.displaced.pop()
    }
}
