//! A request's body, between the client's connection that feeds it and the server's that reads it.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use hyper::body::Frame;

use crate::conn::Conn;
use crate::runtime::Sleep;

/// Some servers never send a 100, and some clients would wait for ever. After this long, we send it.
const CONTINUE_AFTER_NS: u64 = 3_000_000_000;

pub(super) type NextFrame = Poll<Option<io::Result<Frame<Bytes>>>>;

#[derive(Default)]
struct Pipe {
    /// In one piece, so that tiny frames or chunks cost no more than their bytes.
    data: BytesMut,
    trailers: Option<HeaderMap>,
    /// Read or discarded since the feed last asked.
    taken: usize,
    is_whole: bool,
    has_lost_feed: bool,
    has_lost_reader: bool,
    /// The client waits for a 100.
    is_held_back: bool,
    is_continue_due: bool,
    reader: Option<Waker>,
    feeder: Option<Waker>,
}

fn wake(waker: &mut Option<Waker>) {
    waker.take().into_iter().for_each(Waker::wake);
}

/// The end that the client's connection holds. Dropping it before `finish` breaks the body off.
pub(crate) struct Feed(Rc<RefCell<Pipe>>);

impl Feed {
    pub(crate) fn new(is_held_back: bool) -> (Self, RequestBody) {
        let pipe = Rc::new(RefCell::new(Pipe { is_held_back, ..Pipe::default() }));
        (Self(Rc::clone(&pipe)), RequestBody { pipe, taken_back: Vec::new(), continue_timer: None })
    }

    pub(crate) fn push(&self, data: &[u8]) {
        let pipe = &mut *self.0.borrow_mut();
        pipe.is_held_back = false;
        if pipe.has_lost_reader {
            pipe.taken += data.len();
            return wake(&mut pipe.feeder);
        }
        pipe.data.extend_from_slice(data);
        wake(&mut pipe.reader);
    }

    pub(crate) fn finish(&self, trailers: Option<HeaderMap>) {
        let pipe = &mut *self.0.borrow_mut();
        (pipe.is_whole, pipe.is_held_back) = (true, false);
        pipe.trailers = trailers.filter(|trailers| !trailers.is_empty());
        wake(&mut pipe.reader);
    }

    /// Has this task woken when the reader next takes something, goes, or wants a 100 sent.
    pub(crate) fn watch(&self, context: &Context<'_>) {
        self.0.borrow_mut().feeder = Some(context.waker().clone());
    }

    pub(crate) fn unread(&self) -> usize {
        self.0.borrow().data.len()
    }

    /// The bytes that have left since the last call.
    pub(crate) fn take_count(&self) -> usize {
        std::mem::take(&mut self.0.borrow_mut().taken)
    }

    /// Whether the rest is of no use once there is an answer: nobody reads it, or the client has not begun.
    pub(crate) fn is_unwanted(&self) -> bool {
        let pipe = self.0.borrow();
        pipe.has_lost_reader || pipe.is_held_back
    }

    /// Whether the client has waited long enough for its server's 100.
    pub(crate) fn is_continue_due(&self) -> bool {
        let pipe = self.0.borrow();
        pipe.is_held_back && pipe.is_continue_due
    }

    /// The client is being sent a 100, so from now on it is the one to wait for.
    pub(crate) fn on_continue(&self) {
        let pipe = &mut *self.0.borrow_mut();
        pipe.is_held_back = false;
        wake(&mut pipe.reader);
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        let pipe = &mut *self.0.borrow_mut();
        pipe.has_lost_feed = true;
        wake(&mut pipe.reader);
    }
}

/// Once it is dropped, what the client still sends is discarded.
pub(crate) struct RequestBody {
    pipe: Rc<RefCell<Pipe>>,
    /// What a server has turned away unread, with the next part last.
    taken_back: Vec<Bytes>,
    continue_timer: Option<Box<Sleep<Conn>>>,
}

impl RequestBody {
    pub(super) fn poll_frame(&mut self, context: &Context<'_>) -> NextFrame {
        if let Some(data) = self.taken_back.pop() {
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        let pipe = &mut *self.pipe.borrow_mut();
        if pipe.has_lost_feed && !pipe.is_whole {
            return Poll::Ready(Some(Err(ErrorKind::UnexpectedEof.into())));
        }
        if !pipe.data.is_empty() {
            let data = std::mem::take(&mut pipe.data).freeze();
            pipe.taken += data.len();
            wake(&mut pipe.feeder);
            return Poll::Ready(Some(Ok(Frame::data(data))));
        }
        if pipe.is_whole {
            return Poll::Ready(pipe.trailers.take().map(|trailers| Ok(Frame::trailers(trailers))));
        }
        pipe.reader = Some(context.waker().clone());
        Poll::Pending
    }

    pub(super) fn is_end_stream(&self) -> bool {
        let pipe = self.pipe.borrow();
        pipe.is_whole && pipe.data.is_empty() && pipe.trailers.is_none() && self.taken_back.is_empty()
    }

    /// Has it give `parts` again, before the rest.
    pub(super) fn put_back(mut self, parts: Vec<Bytes>) -> Self {
        self.taken_back.extend(parts.into_iter().rev());
        self
    }

    /// Whether the client is waiting for a 100 from `server`. Until that comes, it is not late with its body.
    pub(super) fn awaits_continue(&mut self, server: &Conn, context: &mut Context<'_>) -> bool {
        let pipe = &mut *self.pipe.borrow_mut();
        if pipe.is_held_back && !pipe.is_continue_due {
            let timer = self.continue_timer.get_or_insert_with(|| Box::new(server.runtime.sleep(CONTINUE_AFTER_NS)));
            if Pin::new(timer).poll(context).is_ready() {
                pipe.is_continue_due = true;
                wake(&mut pipe.feeder);
            }
        }
        pipe.is_held_back
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        let pipe = &mut *self.pipe.borrow_mut();
        pipe.has_lost_reader = true;
        pipe.taken += std::mem::take(&mut pipe.data).len();
        pipe.trailers = None;
        wake(&mut pipe.feeder);
    }
}
