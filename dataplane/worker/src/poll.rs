//! The poll loop: one worker's way from port to engine to port.

use std::time::Duration;
use std::{mem, thread};

use crossbeam_channel::{Receiver, Sender, TryRecvError};
use ratewall_engine::{BURST, DropReason, Engine, FramePool, Handoff, Side, Update};
use ratewall_shared::dataplane::{Drain, Idle};

use crate::handoff::Rings;
use crate::{Port, backoff};

/// How often a worker looks for commands, in nanoseconds: even an empty channel costs a fence.
const COMMAND_INTERVAL: u64 = 200_000;
const PUBLISH_INTERVAL: u64 = 20_000_000;

/// What the control thread asks of a worker. Closing the channel stops it.
pub(crate) enum Command {
    /// Answered, once every open flow is under the new policy, with the old one to free.
    Adopt(Box<Update>, Sender<Update>),
    Publish(Sender<()>),
    Drain(Drain),
}

/// What workers pass to each other.
pub(crate) enum Message<F> {
    /// For the engine that owns the flow.
    Handoff(Handoff<F>),
    /// From a worker with no transmit queue on this side.
    Transmit(Side, F),
}

/// Nanoseconds since the workers started, from the CPU's counter where that is steady.
#[derive(Clone)]
pub(crate) struct Clock {
    counter: quanta::Clock,
    epoch: u64,
}

impl Clock {
    pub(crate) fn start() -> Self {
        let counter = quanta::Clock::new();
        Self { epoch: counter.raw(), counter }
    }

    #[inline]
    pub(crate) fn now(&self) -> u64 {
        self.counter.delta_as_nanos(self.epoch, self.counter.raw())
    }
}

pub(crate) struct Worker<P: Port, A: FramePool<Frame = P::Frame>> {
    pub(crate) engine: Engine<A>,
    pub(crate) ports: [P; 2],
    /// By side: the worker that sends for this one, if it has no queue there.
    pub(crate) relays: [Option<usize>; 2],
    pub(crate) rings: Rings<Message<P::Frame>>,
    pub(crate) commands: Receiver<Command>,
    pub(crate) idle: Idle,
    pub(crate) shares_core: bool,
}

/// A replaced policy, and where to send it once the engine has settled.
type Retiring = Option<(Update, Sender<Update>)>;

impl<P: Port, A: FramePool<Frame = P::Frame>> Worker<P, A> {
    /// Forwards until the command channel closes.
    pub(crate) fn run(mut self, clock: &Clock) {
        let mut frames = Vec::with_capacity(4 * BURST);
        let mut handoffs = Vec::with_capacity(4 * BURST);
        let mut retiring = None;
        let (mut last_packet, mut next_commands, mut next_publish) = (0, 0, 0);
        let (mut now, mut moved) = (clock.now(), 0);
        let (mut counted_to, mut busy) = (now, 0);
        loop {
            let before = now;
            now = clock.now().max(now);
            busy += if moved > 0 { now - before } else { 0 };
            moved = 0;
            for side in Side::BOTH {
                moved += self.receive(side, &mut frames, now);
            }
            moved += self.take_messages(&mut handoffs, now);
            self.engine.poll(now);
            moved += self.flush();

            if now >= next_commands {
                next_commands = now + COMMAND_INTERVAL;
                self.engine.count_time(mem::take(&mut busy), now - mem::replace(&mut counted_to, now));
                self.tend_ports(now);
                if !self.handle_commands(&mut retiring) {
                    return;
                }
                if now >= next_publish {
                    next_publish = now + PUBLISH_INTERVAL;
                    self.engine.publish();
                }
            }
            if moved == 0 && retiring.is_none() {
                self.wait_idle(now - last_packet, now);
            } else {
                last_packet = now;
                if self.shares_core && self.rings.is_congested() {
                    thread::yield_now();
                }
            }
        }
    }

    #[inline]
    fn receive(&mut self, side: Side, frames: &mut Vec<P::Frame>, now: u64) -> usize {
        let too_long = self.ports[side as usize].receive(frames);
        if too_long > 0 {
            self.engine.count_received(too_long);
            self.engine.count_dropped(DropReason::Oversize, too_long);
        }
        let received = frames.len();
        if received > 0 {
            self.engine.handle_burst(side, frames, now);
        }
        received + too_long
    }

    #[inline]
    fn take_messages(&mut self, handoffs: &mut Vec<Handoff<P::Frame>>, now: u64) -> usize {
        let output = self.engine.output();
        let received = self.rings.receive(|message| match message {
            Message::Handoff(handoff) => handoffs.push(handoff),
            Message::Transmit(side, frame) => output.to[side as usize].push(frame),
        });
        if !handoffs.is_empty() {
            self.engine.handle_handoffs(handoffs, now);
        }
        received
    }

    /// Empties the engine's output, and returns how many frames it offered to the ports.
    #[inline]
    fn flush(&mut self) -> usize {
        let offered = Side::BOTH.into_iter().map(|side| self.transmit(side)).sum();
        let output = self.engine.output();
        P::free(&mut output.discarded);
        let mut refused = 0;
        for handoff in output.handoffs.drain(..) {
            refused += usize::from(!self.rings.send(handoff.worker(), Message::Handoff(handoff)));
        }
        self.count_dropped(DropReason::HandoffFull, refused);
        offered
    }

    #[inline]
    fn transmit(&mut self, side: Side) -> usize {
        let frames = &mut self.engine.output().to[side as usize];
        let offered = frames.len();
        if offered == 0 {
            return 0;
        }
        if let Some(relay) = self.relays[side as usize] {
            let mut refused = 0;
            for frame in frames.drain(..) {
                refused += usize::from(!self.rings.send(relay, Message::Transmit(side, frame)));
            }
            self.count_dropped(DropReason::HandoffFull, refused);
        } else {
            let sent = self.ports[side as usize].send(frames);
            let refused = frames.len();
            P::free(frames);
            self.engine.count_sent(sent.frames);
            self.count_dropped(DropReason::Oversize, sent.too_long);
            self.count_dropped(DropReason::TxFull, refused);
        }
        offered
    }

    #[inline]
    fn count_dropped(&mut self, reason: DropReason, frames: usize) {
        if frames > 0 {
            self.engine.count_dropped(reason, frames);
        }
    }

    #[cold]
    fn tend_ports(&mut self, now: u64) {
        for tally in self.ports.iter_mut().filter_map(|port| port.tend(now)) {
            self.engine.count_received(tally.received);
            self.engine.count_generated(tally.generated);
            self.engine.count_sent(tally.sent);
            tally.dropped().into_iter().for_each(|(reason, frames)| self.engine.count_dropped(reason, frames));
        }
    }

    /// Carries out waiting commands. Returns false when it is time to stop.
    /// Answers are best effort: whoever asked may have given up waiting.
    #[cold]
    fn handle_commands(&mut self, retiring: &mut Retiring) -> bool {
        if let Some((old, done)) = retiring.take_if(|_| self.engine.is_settled()) {
            let _ = done.try_send(old);
        }
        loop {
            match self.commands.try_recv() {
                Ok(Command::Adopt(update, done)) => {
                    *retiring = Some((self.engine.adopt(*update), done));
                }
                Ok(Command::Publish(done)) => {
                    self.engine.publish();
                    let _ = done.try_send(());
                }
                Ok(Command::Drain(step)) => self.engine.drain(step),
                Err(TryRecvError::Empty) => return true,
                Err(TryRecvError::Disconnected) => return false,
            }
        }
    }

    fn wait_idle(&mut self, silence: u64, now: u64) {
        let sleep = match self.idle {
            Idle::Sleep => backoff::sleep(silence, self.engine.next_deadline().saturating_sub(now)),
            Idle::Poll => None,
        };
        match sleep {
            Some(sleep) => self.rings.wait(Duration::from_nanos(sleep)),
            None if self.shares_core => thread::yield_now(),
            None => {}
        }
    }
}
