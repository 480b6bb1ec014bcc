//! What all of a worker's tasks share. They cannot borrow the engine, so they leave their questions here.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use crate::deadlines::Sweep;
use crate::executor::{Executor, Giver, Promised, promise};
use crate::handshakes::Handshakes;
use crate::link::{Fault, Link, Links};
use crate::servers::Idle;
use crate::tcp::Stack;
use crate::{Ends, Event, Gate, Sites};

type Question = Box<dyn FnOnce(&mut dyn Gate)>;

/// A time, and a number that tells alarms at the same time apart.
pub(crate) type AlarmId = (u64, u64);

pub(crate) enum Alarm {
    Flush(Rc<Link>),
    Wake(Giver<()>),
}

#[derive(Default)]
pub(crate) struct Desk {
    pub(crate) now: Cell<u64>,
    pub(crate) workers: usize,
    pub(crate) tasks: Executor,
    pub(crate) sites: RefCell<Sites>,
    pub(crate) stack: RefCell<Stack>,
    pub(crate) links: RefCell<Links>,
    pub(crate) idle: Idle,
    pub(crate) handshakes: Handshakes,
    pub(crate) sweep: Cell<Sweep>,
    /// Room for a request's header lines.
    pub(crate) text: RefCell<Vec<u8>>,
    questions: RefCell<VecDeque<Question>>,
    /// The links that may have something to send.
    stirred: RefCell<VecDeque<Rc<Link>>>,
    alarms: RefCell<BTreeMap<AlarmId, Alarm>>,
    alarms_set: Cell<u64>,
}

impl Desk {
    pub(crate) fn new(workers: usize) -> Self {
        Self { workers, ..Self::default() }
    }

    pub(crate) fn link(&self, ends: Ends) -> Option<Rc<Link>> {
        self.links.borrow().find(ends)
    }

    /// Runs `act` later in this round, in the order of asking.
    pub(crate) fn tell(&self, act: impl FnOnce(&mut dyn Gate) + 'static) {
        self.questions.borrow_mut().push_back(Box::new(act));
    }

    /// As `tell`: it runs whether or not anyone waits for the answer.
    pub(crate) fn ask<T: 'static>(&self, act: impl FnOnce(&mut dyn Gate) -> T + 'static) -> Promised<T> {
        let (giver, promised) = promise();
        self.tell(move |gate| giver.give(act(gate)));
        promised
    }

    pub(crate) fn count(&self, event: Event) {
        self.tell(move |gate| gate.count(event));
    }

    /// Says whether there was any question.
    pub(crate) fn answer(&self, gate: &mut dyn Gate) -> bool {
        std::iter::from_fn(|| self.questions.borrow_mut().pop_front()).map(|question| question(gate)).count() > 0
    }

    pub(crate) fn stir(&self, link: Rc<Link>) {
        self.stirred.borrow_mut().push_back(link);
    }

    /// Gives each stirred link one turn, until about `segments` have been sent.
    pub(crate) fn flush(&self, gate: &mut dyn Gate, mut segments: usize) {
        let mut turns = self.stirred.borrow().len();
        while turns > 0 && segments > 0 {
            let Some(link) = self.stirred.borrow_mut().pop_front() else { return };
            segments = segments.saturating_sub(link.flush(gate).max(1));
            turns -= 1;
        }
    }

    pub(crate) fn set_alarm(&self, time: u64, alarm: Alarm) -> AlarmId {
        let id = (time, self.alarms_set.replace(self.alarms_set.get() + 1));
        self.alarms.borrow_mut().insert(id, alarm);
        id
    }

    pub(crate) fn clear_alarm(&self, id: AlarmId) {
        let _dropped_after_the_borrow = self.alarms.borrow_mut().remove(&id);
    }

    pub(crate) fn sleep(&self, nanoseconds: u64) -> Promised<()> {
        let (giver, promised) = promise();
        self.set_alarm(self.now.get() + nanoseconds, Alarm::Wake(giver));
        promised
    }

    pub(crate) fn ring_alarms(&self) {
        let next =
            || Some(self.alarms.borrow_mut().first_entry().filter(|due| due.key().0 <= self.now.get())?.remove());
        while let Some(alarm) = next() {
            match alarm {
                Alarm::Flush(link) => link.ring(),
                Alarm::Wake(giver) => giver.give(()),
            }
        }
    }

    pub(crate) fn next_deadline(&self) -> u64 {
        let is_idle = self.tasks.is_idle() && self.handshakes.is_idle();
        if !is_idle || !self.stirred.borrow().is_empty() || !self.questions.borrow().is_empty() {
            return self.now.get();
        }
        self.alarms.borrow().first_key_value().map_or(u64::MAX, |(&(time, _), _)| time)
    }

    /// Breaks the cycles: nearly all that is here points back here.
    pub(crate) fn clear(&self) {
        let links = self.links.borrow().all();
        links.iter().for_each(|link| link.remove(Fault::Broken));
        while self.tasks.clear() | self.idle.clear() | !self.questions.take().is_empty() {}
        drop((self.stirred.take(), self.alarms.take()));
    }
}
