//! Checks each frame from the client, and acts on it (RFC 9113 sections 5 and 6).

use std::ops::Range;

use h2::Reason;
use http::StatusCode;
use http::request::Parts;
use ratewall_limits::Request;

use super::frame::{self, Frame, MAX_31_BITS, MAX_PAYLOAD};
use super::hpack::Decoder;
use super::request::{Fields, Invalid};
use super::session::Session;
use crate::conn::Conn;
use crate::engine::ProxyEvent;
use crate::http::headers;
use crate::upstream::{Feed, RequestBody};

/// Before decoding. It is more than a head may be, so that one that is a little too large gets its 431.
const MAX_BLOCK: usize = Request::MAX_HEAD + 2 * MAX_PAYLOAD;

/// A stream that has been opened. An error is the status to answer it with.
pub(super) struct Opened {
    pub(super) id: u32,
    pub(super) request: Result<(Parts, Option<RequestBody>), StatusCode>,
}

/// What a HEADERS frame says of its block.
#[derive(Clone, Copy)]
struct Block {
    id: u32,
    is_end: bool,
    depends_on_itself: bool,
}

#[derive(Default)]
pub(super) struct Receiver {
    hpack: Decoder,
    /// A block that is to be continued.
    partial: Option<(Block, Vec<u8>)>,
    has_settings: bool,
    /// The highest stream that the client has used, and the last that it passed over.
    last_id: u32,
    skipped: Range<u32>,
    /// The work that decoding has taken, in bytes. The caller resets it.
    pub(super) decoded: usize,
}

impl Receiver {
    /// An error is the whole connection's.
    pub(super) fn receive(
        &mut self,
        session: &mut Session,
        frame: &Frame<'_>,
        conn: &Conn,
    ) -> Result<Option<Opened>, Reason> {
        let (id, is_idle) = (frame.id, frame.id.is_multiple_of(2) || frame.id > self.last_id);
        let is_allowed = match frame.kind {
            kind if !self.has_settings => kind == frame::SETTINGS && id == 0,
            frame::CONTINUATION => self.partial.as_ref().is_some_and(|(block, _)| block.id == id),
            _ if self.partial.is_some() => false,
            frame::DATA | frame::RST_STREAM => !is_idle,
            frame::HEADERS => !id.is_multiple_of(2),
            frame::PRIORITY => id != 0,
            frame::SETTINGS | frame::PING | frame::GOAWAY => id == 0,
            frame::WINDOW_UPDATE => id == 0 || !is_idle,
            kind => kind != frame::PUSH_PROMISE,
        };
        if !is_allowed {
            return Err(Reason::PROTOCOL_ERROR);
        }
        match frame.kind {
            frame::DATA => {
                session.on_data(id, frame.unpadded()?, frame.payload.len(), frame.has(frame::END_STREAM))?;
            }
            frame::HEADERS => {
                let (mut part, mut depends_on_itself) = (frame.unpadded()?, false);
                if frame.has(frame::HAS_PRIORITY) {
                    let ([parent @ .., _], rest) = part.split_first_chunk::<5>().ok_or(Reason::PROTOCOL_ERROR)?;
                    (part, depends_on_itself) = (rest, frame::number(*parent) == id);
                }
                let block = Block { id, is_end: frame.has(frame::END_STREAM), depends_on_itself };
                if frame.has(frame::END_HEADERS) {
                    return self.on_block(session, block, part, conn);
                }
                self.partial = Some((block, part.to_vec()));
            }
            frame::CONTINUATION => {
                let (block, mut bytes) = self.partial.take().ok_or(Reason::PROTOCOL_ERROR)?;
                bytes.extend_from_slice(frame.payload);
                if bytes.len() > MAX_BLOCK {
                    conn.runtime.count(ProxyEvent::MalformedHead);
                    return Err(Reason::ENHANCE_YOUR_CALM);
                }
                if frame.has(frame::END_HEADERS) {
                    return self.on_block(session, block, &bytes, conn);
                }
                self.partial = Some((block, bytes));
            }
            frame::PRIORITY => {
                let [parent @ .., _] = frame.fixed::<5>()?;
                if frame::number(parent) == id {
                    return Err(Reason::PROTOCOL_ERROR);
                }
            }
            frame::RST_STREAM => frame.fixed::<4>().map(|_| session.close(id))?,
            frame::SETTINGS => self.on_settings(session, frame)?,
            frame::PING => session.on_ping(frame.fixed()?, frame.has(frame::ACK)),
            // We open no streams, so it changes nothing. The client closes when it has its answers.
            frame::GOAWAY if frame.payload.len() < 8 => return Err(Reason::FRAME_SIZE_ERROR),
            frame::WINDOW_UPDATE => session.on_window_update(id, frame::number(frame.fixed()?))?,
            _ => {}
        }
        Ok(None)
    }

    fn on_settings(&mut self, session: &mut Session, frame: &Frame<'_>) -> Result<(), Reason> {
        if frame.has(frame::ACK) {
            return frame.fixed::<0>().map(drop);
        }
        let (settings, []) = frame.payload.as_chunks::<6>() else { return Err(Reason::FRAME_SIZE_ERROR) };
        let mut window = None;
        for &[high, low, ref value @ ..] in settings {
            match (u16::from_be_bytes([high, low]), u32::from_be_bytes(*value)) {
                (frame::HEADER_TABLE_SIZE, _) => session.hpack.on_table_size(),
                (frame::ENABLE_PUSH, 2..) | (frame::MAX_FRAME_SIZE, ..0x4000 | 0x100_0000..) => {
                    return Err(Reason::PROTOCOL_ERROR);
                }
                (frame::INITIAL_WINDOW_SIZE, size) if size > MAX_31_BITS => return Err(Reason::FLOW_CONTROL_ERROR),
                (frame::INITIAL_WINDOW_SIZE, size) => window = Some(size),
                _ => {}
            }
        }
        self.has_settings = true;
        frame::write(&mut session.output, frame::SETTINGS, frame::ACK, 0, &[]);
        window.map_or(Ok(()), |size| session.set_initial_window(size))
    }

    /// Every block is decoded, whatever becomes of its stream, since it may change the table.
    fn on_block(
        &mut self,
        session: &mut Session,
        Block { id, is_end, depends_on_itself }: Block,
        bytes: &[u8],
        conn: &Conn,
    ) -> Result<Option<Opened>, Reason> {
        let mut fields = Fields::new(depends_on_itself);
        self.hpack.decode(bytes, |field| fields.add(field)).ok_or(Reason::COMPRESSION_ERROR)?;
        let work = fields.work().min(4 * Request::MAX_HEAD);
        self.decoded += work;
        // A request that goes ahead is charged by its own task.
        let charge = || conn.runtime.tasks.spend(work);
        if id <= self.last_id {
            charge();
            if self.skipped.contains(&id) {
                return Err(Reason::PROTOCOL_ERROR);
            }
            return session.on_trailers(id, fields.into_trailers().filter(|_| is_end)).map(|()| None);
        }
        if id > self.last_id + 2 {
            self.skipped = self.last_id + 1..id;
        }
        self.last_id = id;
        if !session.admit(id, is_end)? {
            charge();
            return Ok(None);
        }
        let request = fields.into_request(is_end).inspect_err(|_| {
            charge();
            conn.runtime.count(ProxyEvent::MalformedHead);
        });
        let (request, feed, length) = match request {
            Ok((head, _)) if is_end => (Ok((head, None)), None, None),
            Ok((head, length)) => {
                let (feed, body) = Feed::new(headers::expects_continue(&head));
                (Ok((head, Some(body))), Some(feed), length)
            }
            Err(Invalid::Answer(status)) => (Err(status), (!is_end).then(|| Feed::new(false).0), None),
            Err(Invalid::Malformed) => {
                session.refuse(id, Reason::PROTOCOL_ERROR, is_end);
                return Ok(None);
            }
        };
        session.open(id, feed, length);
        Ok(Some(Opened { id, request }))
    }
}
