//! What a connection's tasks share: its streams, their windows, and the frames that wait to be written.

use std::collections::VecDeque;
use std::task::{Context, Waker};

use bytes::{Buf, Bytes};
use h2::Reason;
use http::{HeaderMap, StatusCode};
use ratewall_limits::Request;

use super::frame::{self, MAX_31_BITS, MAX_PAYLOAD};
use super::hpack::Encoder;
use crate::upstream::Feed;

const MAX_STREAMS: usize = 128;
/// Each cancelled stream is counted before it is dropped. A client with more of them waiting is sent away.
const MAX_CANCELLED: usize = 8 * MAX_STREAMS;
/// So many of the streams that we have reset are remembered, since their frames may still be on the way.
const MAX_REMEMBERED: usize = 2 * MAX_STREAMS;
/// The windows for uploads, which are what a client may have us hold.
const STREAM_WINDOW: usize = 256 << 10;
const CONNECTION_WINDOW: usize = 1 << 20;
const DEFAULT_WINDOW: usize = 65_535;
/// A window is opened by no less at a time.
const WINDOW_STEP: usize = 32 << 10;
/// With this much to write, DATA waits with its stream.
pub(super) const DATA_BUFFER: usize = 32 << 10;
/// A buffer of this size is kept for as long as a stream is open.
const SMALL_BUFFER: usize = 4 << 10;
const CLOSING_PING: [u8; 8] = *b"goodbye.";

/// How much the client may send.
struct Window {
    left: usize,
    /// What we no longer hold, and have not yet told it.
    freed: usize,
}

impl Window {
    fn free(&mut self, len: usize, id: u32, out: &mut Vec<u8>) {
        self.freed += len;
        if self.freed >= WINDOW_STEP {
            frame::write(out, frame::WINDOW_UPDATE, 0, id, &(self.freed as u32).to_be_bytes());
            self.left += std::mem::take(&mut self.freed);
        }
    }
}

struct Stream {
    id: u32,
    feed: Option<Feed>,
    /// What its `Content-Length` has yet to see.
    expected: Option<u64>,
    window: Window,
    /// Received, and not yet freed in the windows.
    held: usize,
    is_receiving: bool,
    is_sending: bool,
    /// A change of settings can make it negative.
    send_window: i64,
    unsent: Bytes,
    is_unsent_last: bool,
    is_in_turns: bool,
    /// Its task, while that waits.
    waker: Option<Waker>,
}

impl Stream {
    fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }

    fn take_turn(&mut self, turns: &mut VecDeque<u32>) {
        if !self.unsent.is_empty() && self.send_window > 0 && !std::mem::replace(&mut self.is_in_turns, true) {
            turns.push_back(self.id);
        }
    }
}

#[derive(PartialEq)]
enum Phase {
    Open,
    /// A first GOAWAY is on its way, and requests that cross it are still taken (RFC 9113 section 6.8).
    Warned,
    Closing,
}

pub(super) struct Session {
    pub(super) output: Vec<u8>,
    /// The connection's task, while that waits.
    pub(super) writer: Option<Waker>,
    pub(super) hpack: Encoder,
    /// The streams' tasks, which outlast them.
    pub(super) tasks: usize,
    /// In the order of their numbers.
    streams: VecDeque<Stream>,
    /// The streams that have DATA to send, and room for it in their own windows.
    turns: VecDeque<u32>,
    recently_reset: VecDeque<u32>,
    last_opened: u32,
    window: Window,
    send_window: i64,
    initial_send_window: i64,
    phase: Phase,
}

impl Session {
    pub(super) fn new() -> Self {
        let (mut output, mut settings) = (Vec::new(), Vec::new());
        for (name, value) in [
            (frame::MAX_CONCURRENT_STREAMS, MAX_STREAMS),
            (frame::INITIAL_WINDOW_SIZE, STREAM_WINDOW),
            (frame::MAX_HEADER_LIST_SIZE, Request::MAX_HEAD),
        ] {
            settings.extend(name.to_be_bytes().into_iter().chain((value as u32).to_be_bytes()));
        }
        frame::write(&mut output, frame::SETTINGS, 0, 0, &settings);
        let mut window = Window { left: DEFAULT_WINDOW, freed: 0 };
        window.free(CONNECTION_WINDOW - DEFAULT_WINDOW, 0, &mut output);
        Self {
            output,
            writer: None,
            hpack: Encoder::default(),
            tasks: 0,
            streams: VecDeque::new(),
            turns: VecDeque::new(),
            recently_reset: VecDeque::new(),
            last_opened: 0,
            window,
            send_window: DEFAULT_WINDOW as i64,
            initial_send_window: DEFAULT_WINDOW as i64,
            phase: Phase::Open,
        }
    }

    fn find(&self, id: u32) -> Option<usize> {
        self.streams.binary_search_by_key(&id, |stream| stream.id).ok()
    }

    /// Whether a new stream may open. If not, it has been dealt with.
    pub(super) fn admit(&mut self, id: u32, is_end: bool) -> Result<bool, Reason> {
        if self.tasks >= self.streams.len() + MAX_CANCELLED {
            return Err(Reason::ENHANCE_YOUR_CALM);
        }
        let has_room = self.phase != Phase::Closing && self.streams.len() < MAX_STREAMS;
        if !has_room {
            self.refuse(id, Reason::REFUSED_STREAM, is_end);
        }
        Ok(has_room)
    }

    /// The caller starts its task.
    pub(super) fn open(&mut self, id: u32, feed: Option<Feed>, expected: Option<u64>) {
        (self.last_opened, self.tasks) = (id, self.tasks + 1);
        self.streams.push_back(Stream {
            id,
            is_receiving: feed.is_some(),
            feed,
            expected,
            window: Window { left: STREAM_WINDOW, freed: 0 },
            held: 0,
            is_sending: true,
            send_window: self.initial_send_window,
            unsent: Bytes::new(),
            is_unsent_last: false,
            is_in_turns: false,
            waker: None,
        });
    }

    /// Resets a stream that is not open. `is_end` says that the client has no more to send on it.
    pub(super) fn refuse(&mut self, id: u32, reason: Reason, is_end: bool) {
        frame::write(&mut self.output, frame::RST_STREAM, 0, id, &u32::from(reason).to_be_bytes());
        if !is_end {
            if self.recently_reset.len() == MAX_REMEMBERED {
                self.recently_reset.pop_front();
            }
            self.recently_reset.push_back(id);
        }
    }

    /// Resets a stream, if it is open.
    pub(super) fn reset(&mut self, id: u32, reason: Reason) {
        if let Some(place) = self.find(id) {
            self.refuse(id, reason, !self.streams[place].is_receiving);
            self.close(id);
        }
    }

    /// Forgets a stream, which ends its task.
    pub(super) fn close(&mut self, id: u32) {
        let Some(mut stream) = self.find(id).and_then(|place| self.streams.remove(place)) else { return };
        self.window.free(stream.held, 0, &mut self.output);
        if stream.is_in_turns {
            self.turns.retain(|&other| other != id);
        }
        stream.wake();
    }

    fn close_if_done(&mut self, place: usize) {
        if let Stream { id, is_receiving: false, is_sending: false, .. } = self.streams[place] {
            self.close(id);
        }
    }

    /// `len` includes the padding.
    pub(super) fn on_data(&mut self, id: u32, data: &[u8], len: usize, is_end: bool) -> Result<(), Reason> {
        self.window.left = self.window.left.checked_sub(len).ok_or(Reason::FLOW_CONTROL_ERROR)?;
        let Some(place) = self.find(id) else {
            self.window.free(len, 0, &mut self.output);
            if !self.recently_reset.contains(&id) {
                self.refuse(id, Reason::STREAM_CLOSED, false);
            }
            return Ok(());
        };
        let stream = &mut self.streams[place];
        stream.held += data.len();
        self.window.free(len - data.len(), 0, &mut self.output);
        let is_wrong_length = |left| left < data.len() as u64 || (is_end && left > data.len() as u64);
        match stream.feed.as_ref().filter(|_| stream.is_receiving) {
            None => self.reset(id, Reason::STREAM_CLOSED),
            Some(_) if len > stream.window.left => self.reset(id, Reason::FLOW_CONTROL_ERROR),
            Some(_) if stream.expected.is_some_and(is_wrong_length) => self.reset(id, Reason::PROTOCOL_ERROR),
            Some(feed) => {
                stream.expected = stream.expected.map(|left| left - data.len() as u64);
                stream.window.left -= len;
                stream.window.free(len - data.len(), id, &mut self.output);
                feed.push(data);
                if is_end {
                    feed.finish(None);
                    stream.is_receiving = false;
                    self.close_if_done(place);
                }
            }
        }
        Ok(())
    }

    /// A stream's second block, which is `None` if it is malformed.
    pub(super) fn on_trailers(&mut self, id: u32, trailers: Option<HeaderMap>) -> Result<(), Reason> {
        let Some(place) = self.find(id) else {
            return if self.recently_reset.contains(&id) { Ok(()) } else { Err(Reason::STREAM_CLOSED) };
        };
        let stream = &mut self.streams[place];
        match stream.feed.as_ref().filter(|_| stream.is_receiving) {
            None => self.reset(id, Reason::STREAM_CLOSED),
            Some(feed) if trailers.is_some() && stream.expected.unwrap_or(0) == 0 => {
                feed.finish(trailers);
                stream.is_receiving = false;
                self.close_if_done(place);
            }
            Some(_) => self.reset(id, Reason::PROTOCOL_ERROR),
        }
        Ok(())
    }

    pub(super) fn on_window_update(&mut self, id: u32, more: u32) -> Result<(), Reason> {
        let widen = |window: &mut i64| {
            *window += i64::from(more);
            match more {
                0 => Err(Reason::PROTOCOL_ERROR),
                _ if *window > MAX_31_BITS.into() => Err(Reason::FLOW_CONTROL_ERROR),
                _ => Ok(()),
            }
        };
        match self.find(id) {
            None if id == 0 => return widen(&mut self.send_window),
            None if more == 0 => return Err(Reason::PROTOCOL_ERROR),
            None => {}
            Some(place) => match widen(&mut self.streams[place].send_window) {
                Ok(()) => self.streams[place].take_turn(&mut self.turns),
                Err(reason) => self.reset(id, reason),
            },
        }
        Ok(())
    }

    pub(super) fn set_initial_window(&mut self, size: u32) -> Result<(), Reason> {
        let change = i64::from(size) - std::mem::replace(&mut self.initial_send_window, size.into());
        for stream in &mut self.streams {
            stream.send_window += change;
            if stream.send_window > MAX_31_BITS.into() {
                return Err(Reason::FLOW_CONTROL_ERROR);
            }
            stream.take_turn(&mut self.turns);
        }
        Ok(())
    }

    pub(super) fn on_ping(&mut self, payload: [u8; 8], is_ack: bool) {
        if !is_ack {
            frame::write(&mut self.output, frame::PING, frame::ACK, 0, &payload);
        } else if self.phase == Phase::Warned && payload == CLOSING_PING {
            self.go_away(Reason::NO_ERROR);
        }
    }

    /// A stream's task begins its turn. False if the stream has closed.
    pub(super) fn resume(&mut self, id: u32) -> bool {
        self.find(id).map(|place| self.streams[place].waker = None).is_some()
    }

    /// A stream's task ends its turn. The windows open by what its server has taken. False if the stream has closed.
    pub(super) fn suspend(&mut self, id: u32, context: &Context<'_>) -> bool {
        let Some(place) = self.find(id) else { return false };
        let stream = &mut self.streams[place];
        stream.waker = Some(context.waker().clone());
        if let Some(feed) = &stream.feed {
            feed.watch(context);
            let taken = feed.take_count();
            stream.held -= taken;
            self.window.free(taken, 0, &mut self.output);
            stream.window.free(if stream.is_receiving { taken } else { 0 }, id, &mut self.output);
        }
        if !self.output.is_empty() {
            self.wake_writer();
        }
        true
    }

    pub(super) fn wake_writer(&mut self) {
        self.writer.take().into_iter().for_each(Waker::wake);
    }

    pub(super) fn feed(&self, id: u32) -> Option<&Feed> {
        self.streams[self.find(id)?].feed.as_ref()
    }

    /// A response's head, or without a status its trailers.
    pub(super) fn send_fields(&mut self, id: u32, status: Option<StatusCode>, fields: &HeaderMap, is_last: bool) {
        let Some(place) = self.find(id) else { return };
        self.output.reserve(SMALL_BUFFER / 4);
        let flags = if is_last { frame::END_STREAM } else { 0 };
        frame::write_block(&mut self.output, flags, id, |out| self.hpack.encode(status, fields, out));
        self.streams[place].is_sending = !is_last;
        self.close_if_done(place);
    }

    /// Sends `data` as the windows allow. The stream must have nothing `unsent`.
    pub(super) fn offer(&mut self, id: u32, data: Bytes, is_last: bool) {
        let Some(place) = self.find(id) else { return };
        let stream = &mut self.streams[place];
        if !data.is_empty() {
            (stream.unsent, stream.is_unsent_last) = (data, is_last);
            stream.take_turn(&mut self.turns);
            self.send_data();
        } else if is_last {
            frame::write(&mut self.output, frame::DATA, frame::END_STREAM, id, &[]);
            stream.is_sending = false;
            self.close_if_done(place);
        }
    }

    pub(super) fn unsent(&self, id: u32) -> usize {
        self.find(id).map_or(0, |place| self.streams[place].unsent.len())
    }

    pub(super) fn has_data_to_send(&self) -> bool {
        !self.turns.is_empty() && self.send_window > 0
    }

    /// Fills the buffer, with a frame of each stream in turn.
    pub(super) fn send_data(&mut self) {
        while self.output.len() < DATA_BUFFER && self.has_data_to_send() {
            let Some(place) = self.turns.pop_front().and_then(|id| self.find(id)) else { continue };
            let stream = &mut self.streams[place];
            stream.is_in_turns = false;
            let room = stream.send_window.min(self.send_window).clamp(0, MAX_PAYLOAD as i64);
            let len = stream.unsent.len().min(room as usize);
            if len == 0 {
                continue;
            }
            stream.is_sending = !stream.is_unsent_last || len < stream.unsent.len();
            let flags = if stream.is_sending { 0 } else { frame::END_STREAM };
            frame::write(&mut self.output, frame::DATA, flags, stream.id, &stream.unsent[..len]);
            stream.unsent.advance(len);
            if stream.unsent.is_empty() {
                stream.unsent = Bytes::new();
            }
            stream.send_window -= len as i64;
            self.send_window -= len as i64;
            stream.take_turn(&mut self.turns);
            stream.wake();
            self.close_if_done(place);
        }
    }

    fn write_go_away(&mut self, last: u32, reason: Reason) {
        frame::write(&mut self.output, frame::GOAWAY, 0, 0, [last, reason.into()].map(u32::to_be_bytes).as_flattened());
    }

    fn go_away(&mut self, reason: Reason) {
        self.phase = Phase::Closing;
        self.write_go_away(self.last_opened, reason);
    }

    /// Begins to close, without the loss of a request.
    pub(super) fn warn_of_close(&mut self) {
        if self.phase == Phase::Open {
            self.phase = Phase::Warned;
            self.write_go_away(MAX_31_BITS, Reason::NO_ERROR);
            frame::write(&mut self.output, frame::PING, 0, 0, &CLOSING_PING);
        }
    }

    /// The client has closed its side. Whole requests are still answered. If it has gone, the GOAWAY draws a reset.
    pub(super) fn end_input(&mut self) {
        let cut: Vec<u32> = self.streams.iter().filter(|stream| stream.is_receiving).map(|stream| stream.id).collect();
        cut.into_iter().for_each(|id| self.reset(id, Reason::CANCEL));
        if !self.streams.is_empty() {
            self.go_away(Reason::NO_ERROR);
        }
        self.phase = Phase::Closing;
    }

    pub(super) fn fail(&mut self, reason: Reason) {
        self.go_away(reason);
        self.drop_streams();
    }

    pub(super) fn drop_streams(&mut self) {
        self.turns.clear();
        self.streams.drain(..).for_each(|mut stream| stream.wake());
    }

    pub(super) fn is_over(&self) -> bool {
        self.phase == Phase::Closing && self.streams.is_empty()
    }

    /// Frees what is not in use, once all has been written.
    pub(super) fn shrink(&mut self) {
        if self.streams.is_empty() {
            (self.output, self.streams, self.turns) = Default::default();
        } else if self.output.capacity() > SMALL_BUFFER {
            self.output = Vec::new();
        }
    }
}
