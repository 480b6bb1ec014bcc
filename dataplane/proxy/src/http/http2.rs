//! HTTP/2 with a client (RFC 9113). One task reads and writes the connection, and each stream has another.
//! An idle connection holds its HPACK table and no buffer.

mod frame;
mod hpack;
mod huffman;
mod receiver;
mod request;
mod session;
mod stream;

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::{Buf, BytesMut};
use frame::Frame;
use h2::Reason;
use receiver::Receiver;
use session::Session;
use tokio::io::AsyncWriteExt;

use super::{Client, Io, poll_read, poll_write};
use crate::runtime::TURN;

const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";
/// With this much to send, nothing more is read. So a client that takes no answers cannot make them pile up.
const MAX_OUTPUT: usize = 4 * session::DATA_BUFFER;
/// What one poll may decode. A few bytes of HPACK can stand for many.
const DECODED_PER_POLL: usize = 4 * TURN;

struct Connection {
    io: Box<dyn Io>,
    input: BytesMut,
    has_preface: bool,
    has_input_ended: bool,
    receiver: Receiver,
    client: Rc<Client>,
    session: Rc<RefCell<Session>>,
}

pub(super) async fn serve(io: Box<dyn Io>, client: Rc<Client>) {
    let (input, receiver, session) = (BytesMut::new(), Receiver::default(), Rc::new(RefCell::new(Session::new())));
    let mut this = Connection { io, input, has_preface: false, has_input_ended: false, receiver, client, session };
    poll_fn(|context| this.poll(context)).await;
    // Dropping the stream closes it, whether or not TLS could say goodbye.
    let _ = this.io.shutdown().await;
}

impl Connection {
    fn poll(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let shared = Rc::clone(&self.session);
        let session = &mut *shared.borrow_mut();
        session.writer = None;
        if self.client.conn.activity.is_closing.get() {
            session.warn_of_close();
        }
        if let Err(reason) = self.read(session, context) {
            self.has_input_ended = true;
            self.input.clear();
            session.fail(reason);
        }
        let was_full = session.output.len() >= MAX_OUTPUT;
        let written = loop {
            session.send_data();
            let written = poll_write(&mut self.io, &mut session.output, context);
            if written != Poll::Ready(Some(())) || !session.has_data_to_send() {
                break written;
            }
        };
        match written {
            Poll::Ready(None) => return Poll::Ready(()),
            Poll::Ready(Some(())) if session.is_over() => return Poll::Ready(()),
            Poll::Ready(Some(())) => session.shrink(),
            Poll::Pending => {}
        }
        if was_full && session.output.len() < MAX_OUTPUT {
            context.waker().wake_by_ref();
        }
        session.writer = Some(context.waker().clone());
        Poll::Pending
    }

    /// An error is the whole connection's.
    fn read(&mut self, session: &mut Session, context: &mut Context<'_>) -> Result<(), Reason> {
        self.receiver.decoded = 0;
        while !self.has_input_ended && session.output.len() < MAX_OUTPUT {
            if self.receiver.decoded >= DECODED_PER_POLL {
                context.waker().wake_by_ref();
                break;
            }
            if self.take_next(session)? {
                continue;
            }
            if self.input.is_empty() {
                self.input = BytesMut::new();
            }
            match poll_read(&mut self.io, &mut self.input, context) {
                Poll::Pending => break,
                Poll::Ready(true) => {}
                Poll::Ready(false) => {
                    self.has_input_ended = true;
                    session.end_input();
                }
            }
        }
        Ok(())
    }

    /// Acts on the preface or a frame. False if it has not all come.
    fn take_next(&mut self, session: &mut Session) -> Result<bool, Reason> {
        let len = if self.has_preface {
            let Some(frame) = Frame::parse(&self.input)? else { return Ok(false) };
            if let Some(request) = self.receiver.receive(session, &frame, &self.client.conn)? {
                stream::spawn(&self.client, &self.session, request);
            }
            frame.len()
        } else if self.input.starts_with(PREFACE) {
            self.has_preface = true;
            PREFACE.len()
        } else {
            return if PREFACE.starts_with(&self.input) { Ok(false) } else { Err(Reason::PROTOCOL_ERROR) };
        };
        self.input.advance(len);
        Ok(true)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.session.borrow_mut().drop_streams();
    }
}
