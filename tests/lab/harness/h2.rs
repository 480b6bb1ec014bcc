//! Cleartext HTTP/2 frame by frame, for what no real client does on demand. It decodes no headers.

use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::TcpStream;

const DATA: u8 = 0;
const HEADERS: u8 = 1;
const RST_STREAM: u8 = 3;
const SETTINGS: u8 = 4;
const GOAWAY: u8 = 7;
const END_STREAM: u8 = 1;
const END_HEADERS: u8 = 4;
const CANCEL: u32 = 8;
pub(crate) const ENHANCE_YOUR_CALM: u32 = 11;

/// What is queued goes out in one write, at the next `flush` or `outcome`.
pub(crate) struct H2 {
    stream: TcpStream,
    queued: Vec<u8>,
    bodies: HashMap<u32, String>,
    ended: HashMap<u32, Result<String, u32>>,
}

impl H2 {
    pub(crate) fn new(stream: TcpStream) -> Self {
        let queued = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
        let mut connection = Self { stream, queued, bodies: HashMap::new(), ended: HashMap::new() };
        connection.queue(SETTINGS, 0, 0, &[]);
        connection
    }

    fn queue(&mut self, kind: u8, flags: u8, id: u32, payload: &[u8]) {
        let len = (payload.len() as u32).to_be_bytes();
        self.queued.extend([&len[1..], &[kind, flags], &id.to_be_bytes(), payload].concat());
    }

    /// Any method but GET leaves the stream open for `data`.
    pub(crate) fn request(&mut self, id: u32, method: &str, path: &str) {
        self.request_with(id, method, path, &[]);
    }

    /// `more` is HPACK for further fields.
    pub(crate) fn request_with(&mut self, id: u32, method: &str, path: &str, more: &[u8]) {
        let fields = [(":method", method), (":scheme", "http"), (":authority", "lab.test"), (":path", path)];
        let literal = |(name, value): (&str, &str)| {
            [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
        };
        let flags = END_HEADERS | if method == "GET" { END_STREAM } else { 0 };
        self.queue(HEADERS, flags, id, &[&fields.map(literal).concat(), more].concat());
    }

    pub(crate) fn data(&mut self, id: u32, data: &[u8], is_last: bool) {
        self.queue(DATA, is_last.into(), id, data);
    }

    pub(crate) fn cancel(&mut self, id: u32) {
        self.queue(RST_STREAM, 0, id, &CANCEL.to_be_bytes());
    }

    pub(crate) fn flush(&mut self) {
        self.try_flush().unwrap();
    }

    pub(crate) fn try_flush(&mut self) -> io::Result<()> {
        self.stream.write_all(&std::mem::take(&mut self.queued))
    }

    /// The body of a stream's response, or the code that it was reset with.
    #[track_caller]
    pub(crate) fn outcome(&mut self, id: u32) -> Result<String, u32> {
        while !self.ended.contains_key(&id) {
            self.flush();
            let (kind, flags, id, payload) = self.frame();
            let body = self.bodies.entry(id).or_default();
            body.push_str(if kind == DATA { str::from_utf8(&payload).unwrap() } else { "" });
            match kind {
                DATA | HEADERS if flags & END_STREAM != 0 => drop(self.ended.insert(id, Ok(body.clone()))),
                RST_STREAM => {
                    self.ended.entry(id).or_insert(Err(u32::from_be_bytes(payload.try_into().unwrap())));
                }
                SETTINGS if flags == 0 => self.queue(SETTINGS, 1, 0, &[]),
                GOAWAY => panic!("sent away: {payload:?}"),
                _ => {}
            }
        }
        self.ended[&id].clone()
    }

    #[track_caller]
    pub(crate) fn get(&mut self, id: u32, path: &str) -> Result<String, u32> {
        self.request(id, "GET", path);
        self.outcome(id)
    }

    #[track_caller]
    pub(crate) fn await_goaway(&mut self) {
        while self.frame().0 != GOAWAY {}
    }

    #[track_caller]
    fn frame(&mut self) -> (u8, u8, u32, Vec<u8>) {
        let mut head = [0; 9];
        self.stream.read_exact(&mut head).expect("a frame");
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        self.stream.read_exact(&mut payload).unwrap();
        (head[3], head[4], u32::from_be_bytes(head[5..].try_into().unwrap()), payload)
    }
}
