//! Both ends of a TCP connection. They put segments in order and acknowledge them; everything
//! else, resending included, is up to the script.

use std::collections::BTreeMap;
use std::ops::Range;

use ratewall_engine::Side::{self, Inside, Outside};

use super::{ACK, FIN, Path, RST, SYN, Segment, Wall};

pub(crate) const OK: &str = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

const SEGMENT_SIZE: usize = 1_400;
const WINDOW: i64 = 0xffff << 7;
/// Both ends' numbers wrap within their first message.
const FIRST_NUMBERS: [u32; 2] = [u32::MAX - 20, i32::MAX as u32 - 20];

pub(crate) fn get(target: &str) -> String {
    format!("GET {target} HTTP/1.1\r\nHost: example.com\r\n\r\n")
}

/// What a client learns of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Status(u16),
    Closed,
    Reset,
    Silence,
}

/// One host's socket. Offsets count from the first byte of data.
#[derive(Default)]
pub(crate) struct End {
    pub(crate) received: Vec<u8>,
    /// It has all of its peer's data, and the FIN.
    pub(crate) saw_fin: bool,
    pub(crate) is_reset: bool,
    /// How much of what it wrote has been acknowledged.
    pub(crate) acknowledged: usize,
    /// This many of the next segments to it are lost beyond the wall.
    pub(crate) losses: usize,
    /// The number of its SYN.
    initial: u32,
    saw_syn: bool,
    /// How far its peer's numbers are from those that the peer itself uses. Only a SYN cookie makes them differ.
    skew: u32,
    written: Vec<u8>,
    transmitted: usize,
    sent_fin: bool,
    early: BTreeMap<i64, Segment>,
}

impl End {
    pub(crate) fn is_open(&self) -> bool {
        self.saw_syn && !self.is_reset
    }

    pub(crate) fn text(&self) -> String {
        String::from_utf8_lossy(&self.received).into_owned()
    }

    /// The first header of this name that it has received.
    pub(crate) fn header(&self, name: &str) -> Option<String> {
        self.text().lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(": ")?.to_owned()))
    }

    /// Of the responses that it has received.
    pub(crate) fn statuses(&self) -> Vec<u16> {
        self.text().split("HTTP/1.1 ").skip(1).filter_map(|rest| rest.get(..3)?.parse().ok()).collect()
    }

    fn number(&self, offset: usize) -> u32 {
        self.initial.wrapping_add(1).wrapping_add(offset as u32)
    }

    fn offset(&self, number: u32) -> i64 {
        (number.wrapping_sub(self.number(0)) as i32).into()
    }

    fn next(&self) -> usize {
        self.transmitted + usize::from(self.sent_fin)
    }

    fn expected(&self) -> usize {
        self.received.len() + usize::from(self.saw_fin)
    }

    fn take_data(&mut self, offset: i64, segment: Segment) {
        if self.early.get(&offset).is_none_or(|other| other.data.len() <= segment.data.len()) {
            self.early.insert(offset, segment);
        }
        while let Some(entry) = self.early.first_entry().filter(|entry| *entry.key() <= self.received.len() as i64) {
            let (offset, segment) = entry.remove_entry();
            if let Some(new) = segment.data.get((self.received.len() as i64 - offset) as usize..) {
                self.received.extend(new);
                self.saw_fin |= segment.has(FIN);
            }
        }
    }
}

pub(crate) struct Connection<'a> {
    wall: &'a Wall,
    pub(crate) path: Path,
    pub(crate) client: End,
    pub(crate) server: End,
}

impl<'a> Connection<'a> {
    /// With nothing sent yet.
    pub(crate) fn new(wall: &'a Wall, path: Path) -> Self {
        let [client, server] = FIRST_NUMBERS.map(|initial| End { initial, ..End::default() });
        Self { wall, path, client, server }
    }

    pub(crate) fn open(wall: &'a Wall, path: Path) -> Option<Self> {
        let mut connection = Self::new(wall, path);
        connection.handshake().then_some(connection)
    }

    /// One whose handshake the wall never saw.
    pub(crate) fn already_open(wall: &'a Wall, path: Path) -> Self {
        let mut connection = Self::new(wall, path);
        (connection.client.saw_syn, connection.server.saw_syn) = (true, true);
        connection
    }

    /// The next connection between the same ports, with nothing sent yet.
    pub(crate) fn successor(&self) -> Self {
        let fresh = |end: &End| End { initial: end.initial.wrapping_add(1 << 28), ..End::default() };
        Self { wall: self.wall, path: self.path, client: fresh(&self.client), server: fresh(&self.server) }
    }

    pub(crate) fn syn(&self, from: Side) -> Segment {
        let seq = self.end(from).initial;
        match self.end(from).saw_syn {
            true => Segment { seq, flags: SYN | ACK, ..self.bare(from, 0) },
            false => Segment { seq, flags: SYN, ..Segment::default() },
        }
    }

    /// Sends or resends the client's SYN. True if it is answered.
    pub(crate) fn handshake(&mut self) -> bool {
        self.inject(Outside, &self.syn(Outside));
        self.client.saw_syn
    }

    /// Writes and transmits.
    pub(crate) fn send(&mut self, from: Side, data: impl AsRef<[u8]>) {
        let range = self.write(from, data);
        for start in range.clone().step_by(SEGMENT_SIZE) {
            self.transmit(from, start..range.end.min(start + SEGMENT_SIZE));
        }
    }

    /// Adds to a stream without sending, and returns the place.
    pub(crate) fn write(&mut self, from: Side, data: impl AsRef<[u8]>) -> Range<usize> {
        let written = &mut self.end_mut(from).written;
        let start = written.len();
        written.extend(data.as_ref());
        start..written.len()
    }

    /// Sends or resends a part of what was written, as one segment.
    pub(crate) fn transmit(&mut self, from: Side, range: Range<usize>) {
        let segment = self.segment(from, range);
        self.inject(from, &segment);
    }

    /// A part of what was written, which from now on counts as transmitted.
    pub(crate) fn segment(&mut self, from: Side, range: Range<usize>) -> Segment {
        let end = self.end_mut(from);
        end.transmitted = end.transmitted.max(range.end);
        Segment { seq: end.number(range.start), data: end.written[range].to_vec(), ..self.bare(from, ACK) }
    }

    /// With no data, and the numbers that `from` would use now.
    pub(crate) fn bare(&self, from: Side, flags: u8) -> Segment {
        let (end, peer) = (self.end(from), self.end(from.other()));
        Segment {
            seq: end.number(end.next()),
            ack: peer.number(end.expected()).wrapping_add(end.skew),
            flags,
            data: Vec::new(),
        }
    }

    /// Sends a segment without its supposed sender knowing.
    pub(crate) fn inject(&mut self, from: Side, segment: &Segment) {
        self.wall.route(&self.path, from, segment);
        self.deliver();
    }

    pub(crate) fn finish(&mut self, from: Side) {
        let fin = self.bare(from, FIN | ACK);
        if !self.end(from).is_reset && !std::mem::replace(&mut self.end_mut(from).sent_fin, true) {
            self.inject(from, &fin);
        }
    }

    pub(crate) fn close(&mut self) {
        self.finish(Outside);
        self.finish(Inside);
    }

    pub(crate) fn reset(&mut self, from: Side) {
        self.end_mut(from).is_reset = true;
        self.inject(from, &self.bare(from, RST | ACK));
    }

    /// The server answers 200 if it gets the whole request.
    pub(crate) fn request(&mut self, request: &str) -> Outcome {
        let earlier = self.client.statuses().len();
        self.send(Outside, request);
        if self.server.received == self.client.written && !self.server.is_reset {
            self.send(Inside, OK);
        }
        match self.client.statuses().get(earlier) {
            Some(&status) => Outcome::Status(status),
            None if self.client.is_reset => Outcome::Reset,
            None if self.client.saw_fin => Outcome::Closed,
            None => Outcome::Silence,
        }
    }

    /// Gives each end what the wall has sent it, until neither has more to say.
    pub(crate) fn deliver(&mut self) {
        let path = self.path;
        while let arrivals @ [_, ..] = &self.wall.take_if(|seen| seen.segment(&path).is_some())[..] {
            for (to, segment) in arrivals.iter().filter_map(|seen| Some((seen.to, seen.segment(&path)?))) {
                if let Some(reply) = self.receive(to, segment) {
                    self.wall.route(&path, to, &reply);
                }
            }
        }
    }

    /// As strict as RFC 9293 and RFC 5961 allow. Returns the reply.
    fn receive(&mut self, side: Side, segment: Segment) -> Option<Segment> {
        let (peer, skew) = (self.end(side.other()), self.end(side).skew);
        let (offset, peer_initial) = (peer.offset(segment.seq.wrapping_sub(skew)), peer.initial);
        let end = self.end_mut(side);
        if end.losses > 0 || end.is_reset {
            end.losses = end.losses.saturating_sub(1);
            return None;
        }
        let (acknowledged, expected) = (end.offset(segment.ack), end.expected() as i64);
        if segment.has(RST) {
            end.is_reset = if end.saw_syn { offset == expected } else { segment.has(ACK) && acknowledged == 0 };
            return None;
        }
        if segment.has(SYN) {
            if !(end.saw_syn && segment.has(ACK)) {
                (end.saw_syn, end.skew) = (true, segment.seq.wrapping_sub(peer_initial));
            }
            return Some(if segment.has(ACK) { self.bare(side, ACK) } else { self.syn(side) });
        }
        if !end.saw_syn || !segment.has(ACK) || offset > expected + WINDOW || acknowledged > end.next() as i64 {
            return None;
        }
        end.acknowledged = end.acknowledged.max(acknowledged.max(0) as usize);
        if segment.data.is_empty() && !segment.has(FIN) {
            return None;
        }
        end.take_data(offset, segment);
        Some(self.bare(side, ACK))
    }

    fn end(&self, side: Side) -> &End {
        if side == Outside { &self.client } else { &self.server }
    }

    fn end_mut(&mut self, side: Side) -> &mut End {
        if side == Outside { &mut self.client } else { &mut self.server }
    }
}
