//! What all of a worker's tasks share. They cannot borrow the engine, so they leave their questions here.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use crate::deadlines::Sweep;
use crate::executor::{Executor, Giver, Promised, promise};
use crate::handshakes::Handshakes;
use crate::heap::uncounted;
use crate::link::{Fault, Link, Links, SEGMENTS_PER_TURN};
use crate::memory::Memory;
use crate::servers::Idle;
use crate::slots::Slots;
use crate::tcp::{Arena, Stack};
use crate::turns::Turns;
use crate::{AddrPair, EngineHandle, ProxyEvent, TlsConfigs};

/// The rest are still due in the next round.
const ALARMS_PER_ROUND: usize = 1_024;

type Question = Box<dyn FnOnce(&mut dyn EngineHandle)>;

/// A time, and a number that tells alarms at the same time apart.
pub(crate) type AlarmId = (u64, u64);

pub(crate) enum Alarm {
    Flush(Rc<Link>),
    Wake(Giver<()>),
}

/// Dropping it clears its alarm, so that cancelled waits do not pile up.
pub(crate) struct Sleep {
    desk: Rc<Desk>,
    alarm: AlarmId,
    rung: Promised<()>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.rung).poll(context).map(drop)
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        self.desk.clear_alarm(self.alarm);
    }
}

#[derive(Default)]
pub(crate) struct Desk {
    pub(crate) now: Cell<u64>,
    pub(crate) workers: usize,
    pub(crate) tasks: Executor,
    pub(crate) sites: RefCell<TlsConfigs>,
    pub(crate) stack: RefCell<Stack>,
    pub(crate) links: RefCell<Links>,
    pub(crate) arena: Rc<Arena>,
    pub(crate) memory: Memory,
    pub(crate) slots: Slots,
    pub(crate) idle: Idle,
    pub(crate) handshakes: Handshakes,
    pub(crate) sweep: Cell<Sweep>,
    questions: RefCell<VecDeque<Question>>,
    /// The links that may have something to send.
    stirred: RefCell<Turns<Rc<Link>, SEGMENTS_PER_TURN>>,
    alarms: RefCell<BTreeMap<AlarmId, Alarm>>,
    serials: Cell<u64>,
}

impl Desk {
    pub(crate) fn new(workers: usize) -> Self {
        Self { workers, ..Self::default() }
    }

    pub(crate) fn link(&self, addrs: AddrPair) -> Option<Rc<Link>> {
        self.links.borrow().find(addrs)
    }

    /// Each is higher than the last.
    pub(crate) fn next_serial(&self) -> u64 {
        self.serials.replace(self.serials.get() + 1)
    }

    /// Runs `act` later in this round, in the order of asking.
    pub(crate) fn tell(&self, act: impl FnOnce(&mut dyn EngineHandle) + 'static) {
        let question = Box::new(act);
        uncounted(|| self.questions.borrow_mut().push_back(question));
    }

    /// As `tell`: it runs whether or not anyone waits for the answer.
    pub(crate) fn ask<T: 'static>(&self, act: impl FnOnce(&mut dyn EngineHandle) -> T + 'static) -> Promised<T> {
        let (giver, promised) = promise();
        self.tell(move |engine| giver.give(act(engine)));
        promised
    }

    pub(crate) fn count(&self, event: ProxyEvent) {
        self.tell(move |engine| engine.count(event));
    }

    /// Says whether there was any question.
    pub(crate) fn answer(&self, engine: &mut dyn EngineHandle) -> bool {
        std::iter::from_fn(|| self.questions.borrow_mut().pop_front()).map(|question| question(engine)).count() > 0
    }

    pub(crate) fn stir(&self, link: Rc<Link>) {
        self.stirred.borrow_mut().push(link.client.get(), link);
    }

    /// Flushes as many links as are stirred, a client at a time, until about `segments` have been sent.
    pub(crate) fn flush(&self, engine: &mut dyn EngineHandle, mut segments: usize) {
        let mut turns = self.stirred.borrow().len();
        while turns > 0 && segments > 0 {
            let Some(link) = self.stirred.borrow_mut().pop() else { return };
            let sent = link.flush(engine).max(1);
            self.stirred.borrow_mut().spend(sent);
            segments = segments.saturating_sub(sent);
            turns -= 1;
        }
    }

    pub(crate) fn set_alarm(&self, time: u64, alarm: Alarm) -> AlarmId {
        let id = (time, self.next_serial());
        uncounted(|| self.alarms.borrow_mut().insert(id, alarm));
        id
    }

    pub(crate) fn clear_alarm(&self, id: AlarmId) {
        let _dropped_after_the_borrow = self.alarms.borrow_mut().remove(&id);
    }

    pub(crate) fn sleep(self: &Rc<Self>, nanoseconds: u64) -> Sleep {
        let (giver, rung) = promise();
        Sleep { desk: Rc::clone(self), alarm: self.set_alarm(self.now.get() + nanoseconds, Alarm::Wake(giver)), rung }
    }

    pub(crate) fn ring_alarms(&self) {
        let next =
            || Some(self.alarms.borrow_mut().first_entry().filter(|due| due.key().0 <= self.now.get())?.remove());
        for alarm in std::iter::from_fn(next).take(ALARMS_PER_ROUND) {
            match alarm {
                Alarm::Flush(link) => link.ring(),
                Alarm::Wake(giver) => giver.give(()),
            }
        }
    }

    pub(crate) fn next_deadline(&self) -> u64 {
        let is_idle = self.tasks.is_idle() && self.handshakes.is_idle() && !self.sweep.get().is_behind();
        if !is_idle || self.stirred.borrow().len() > 0 || !self.questions.borrow().is_empty() {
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
