//! One HTTP connection: what its client and its server say, and whether each heard what it should have.

use std::net::SocketAddr;

use ratewall_engine::Side;
use smoltcp::socket::tcp::{RecvError, State};

use super::Dice;
use super::endpoint::Endpoint;
use crate::harness::{Inside, Outside};

/// All that one end has to say.
#[derive(Default)]
struct Script {
    bytes: Vec<u8>,
    head_ends: Vec<usize>,
    ends: Vec<usize>,
}

impl Script {
    fn add(&mut self, dice: &mut Dice, first_line: &str, has_body: bool) {
        let padding = "p".repeat(dice.pick(&[0, 0, 200, 4_000]));
        // A body that is taken for a head would be counted as a request.
        let decoy = format!("GET /{} HTTP/1.1\r\n\r\n", dice.roll());
        let longest = dice.pick(&[1, 100, 3_000, 40_000]);
        let body: Vec<u8> = decoy.bytes().cycle().take(dice.within(0..longest) as usize).collect();
        let (framing, body) = match dice.chance(40) {
            _ if !has_body && !first_line.starts_with("HTTP") => (String::new(), body),
            true => ("Transfer-Encoding: chunked\r\n".to_owned(), chunked(&body, dice.pick(&[70, 1_000, 9_000]))),
            false => (format!("Content-Length: {}\r\n", body.len()), body),
        };
        self.bytes.extend(format!("{first_line}\r\nX-Padding: {padding}\r\n{framing}\r\n").bytes());
        self.head_ends.push(self.bytes.len());
        self.bytes.extend(body.iter().filter(|_| has_body));
        self.ends.push(self.bytes.len());
    }

    /// The first `count` messages, or all that there are.
    fn first(&self, count: usize) -> &[u8] {
        &self.bytes[..self.ends.iter().take(count).next_back().map_or(0, |&end| end)]
    }
}

fn chunked(body: &[u8], size: usize) -> Vec<u8> {
    let chunk = |data: &[u8]| [format!("{:x}\r\n", data.len()).as_bytes(), data, b"\r\n"].concat();
    body.chunks(size).chain([&[][..]]).flat_map(chunk).collect()
}

/// How many of `ends` lie within `bytes`.
fn reached(ends: &[usize], bytes: &[u8]) -> usize {
    ends.partition_point(|&end| end <= bytes.len())
}

struct Party {
    endpoint: Endpoint,
    script: Script,
    written: usize,
    heard: Vec<u8>,
    saw_fin: bool,
    state: State,
    /// The program neither reads nor writes before this time.
    busy_until: u64,
    next_turn: u64,
    /// A client pipelines, and a server answers as soon as it has a head.
    is_eager: bool,
    /// It sends its FIN right behind its last message.
    closes_early: bool,
}

pub(super) struct Talk {
    dice: Dice,
    /// By side.
    parties: [Party; 2],
}

impl Talk {
    pub(super) fn new(dice: &mut Dice, client: SocketAddr, service: SocketAddr, servers: &[SocketAddr]) -> Self {
        let (mut requests, mut responses) = (Script::default(), Script::default());
        for number in 0..dice.within(1..7) {
            let method = dice.pick(&["GET", "GET", "POST", "HEAD"]);
            // The server declines, but until it has, what follows cannot be read.
            let upgrade = dice.pick(&["", "", "", "", "\r\nUpgrade: h2c"]);
            requests.add(dice, &format!("{method} /{number} HTTP/1.1\r\nHost: a{upgrade}"), method == "POST");
            responses.add(dice, "HTTP/1.1 200 OK", method != "HEAD");
        }
        let mut caller = Endpoint::new(dice, Outside, &[client.ip()]);
        let (socket, context) = caller.socket();
        socket.connect(context, service, client.port()).expect("an unused socket");
        let mut listener = Endpoint::new(dice, Inside, &Vec::from_iter(servers.iter().map(SocketAddr::ip)));
        listener.socket().0.listen(servers[0].port()).expect("an unused socket");
        let parties = [(caller, requests), (listener, responses)].map(|(endpoint, script)| Party {
            endpoint,
            script,
            written: 0,
            heard: Vec::new(),
            saw_fin: false,
            state: State::Listen,
            busy_until: 0,
            next_turn: dice.within(0..500),
            is_eager: dice.chance(40),
            closes_early: dice.chance(25),
        });
        Self { dice: dice.fork(), parties }
    }

    pub(super) fn receive(&mut self, side: Side, frame: Vec<u8>) {
        let party = &mut self.parties[side as usize];
        party.endpoint.receive(frame);
        party.next_turn = 0;
    }

    /// Gives one end its turn, if that is due, and returns what it sends.
    pub(super) fn run(&mut self, side: Side, now: u64) -> Vec<Vec<u8>> {
        let [client, server] = &mut self.parties;
        let (party, peer) = if side == Outside { (client, &server.script) } else { (server, &client.script) };
        if now < party.next_turn {
            return Vec::new();
        }
        let mut sent = party.endpoint.poll(now);
        if now >= party.busy_until && party.act(side, peer, &mut self.dice) {
            party.busy_until = now + if self.dice.chance(3) { 400 } else { self.dice.within(1..4) };
        }
        sent.extend(party.endpoint.poll(now));
        party.state = party.endpoint.socket().0.state();
        party.next_turn = party.endpoint.next_poll(now);
        if party.busy_until > now {
            party.next_turn = party.next_turn.min(party.busy_until);
        }
        sent
    }

    pub(super) fn next_turn(&self) -> u64 {
        self.parties[0].next_turn.min(self.parties[1].next_turn)
    }

    /// Each end has read all that it ever will, or else the client has been refused.
    pub(super) fn is_over(&self) -> bool {
        let [client, server] = &self.parties;
        let is_over = |party: &Party| party.saw_fin || party.state == State::Closed;
        is_over(client) && (is_over(server) || client.heard != server.script.bytes)
    }

    /// How many requests the server answered, and whether the next was refused.
    pub(super) fn judge(&self) -> Result<(usize, bool), String> {
        let [client, server] = &self.parties;
        let (requests, responses) = (&client.script, &server.script);
        let is_heard = |&count: &usize| client.heard.starts_with(responses.first(count));
        let answered = (1..=responses.ends.len()).take_while(is_heard).count();
        let rest = &client.heard[responses.first(answered).len()..];
        let was_refused = answered < requests.ends.len();
        let fault = if !requests.bytes.starts_with(&server.heard) {
            "the server heard what the client never said"
        } else if !client.saw_fin {
            "the client's stream never came to its end"
        } else if !server.heard.starts_with(requests.first(answered)) {
            "an admitted request did not arrive"
        } else if reached(&requests.head_ends, &server.heard) > answered {
            "a refused request arrived"
        } else if was_refused
            && !is_refusal(rest, requests.bytes[requests.first(answered).len()..].starts_with(b"HEAD"))
        {
            "the client got neither its response nor a whole 429"
        } else if !was_refused && (!rest.is_empty() || !server.saw_fin) {
            "a connection with no refusal did not end cleanly"
        } else {
            return Ok((answered, was_refused));
        };
        let describe = |party: &Party| {
            let Party { state, written, script: Script { head_ends, ends, .. }, heard, .. } = party;
            format!("is {state}, heard {}, and wrote {written} of {ends:?} with heads to {head_ends:?}", heard.len())
        };
        Err(format!("{fault}: the client {}; the server {}", describe(client), describe(server)))
    }
}

impl Party {
    /// Reads, writes and closes. True if it got anything done.
    fn act(&mut self, side: Side, peer: &Script, dice: &mut Dice) -> bool {
        let (socket, before) = (self.endpoint.socket().0, (self.heard.len(), self.written));
        while socket.can_recv() {
            socket.recv(|data| (data.len(), self.heard.extend_from_slice(data))).expect("data");
        }
        self.saw_fin |= socket.recv_slice(&mut []) == Err(RecvError::Finished);
        let due = match (side, self.is_eager) {
            (Outside, true) => usize::MAX,
            (Outside, false) => reached(&peer.ends, &self.heard) + 1,
            (Inside, true) => reached(&peer.head_ends, &self.heard),
            (Inside, false) => reached(&peer.ends, &self.heard),
        };
        let unwritten = &self.script.first(due)[self.written..];
        let piece = &unwritten[..unwritten.len().min(dice.pick(&[1, 20, 700, 50_000, 50_000]))];
        self.written += socket.send_slice(piece).unwrap_or(0);

        let has_said_all = self.written == self.script.bytes.len();
        let is_done = match side {
            Outside if self.saw_fin && self.heard != peer.bytes => true,
            Outside => has_said_all && (self.closes_early || self.heard == peer.bytes),
            Inside => has_said_all && (self.closes_early || self.saw_fin),
        };
        if is_done {
            socket.close();
        }
        (self.heard.len(), self.written) != before
    }
}

fn is_refusal(response: &[u8], is_head: bool) -> bool {
    let text = String::from_utf8_lossy(response);
    text.split_once("\r\n\r\n").is_some_and(|(head, body)| {
        let has_its_length = head.lines().any(|line| line == format!("Content-Length: {}", body.len()));
        head.starts_with("HTTP/1.1 429 ") && if is_head { body.is_empty() } else { has_its_length }
    })
}
