//! Whatever clients and servers say to the proxy, nothing panics, and nothing is left once they have gone.
//!
//! An input is steps with `||` between them. A step is a letter, a digit that chooses a client or a server, and bytes.
//!
//! | letter | step |
//! |---|---|
//! | `c`, `s` | the client or the server says the bytes. A client connects first if it has to |
//! | `h` | the client says HTTP/2's preface, and then the bytes |
//! | `H` | the client says an HTTP/2 frame, without the length: its type, flags, the stream's last byte and payload |
//! | `C`, `S` | as `c` and `s`, cut into segments as long as the first byte says |
//! | `b`, `B` | the client or the server says 8,900 bytes, the given ones over and over |
//! | `f`, `F` | the client or the server closes |
//! | `r`, `R` | the client or the server resets |
//! | `z` | the client closes its TCP window |
//! | `p` | a pause, whose length the digit chooses |

use std::sync::LazyLock;

use ratewall_shared::policy::Policy;

use super::{SMALL, parts};
use crate::harness::peer::{Peer, USUAL, assert_all_ends, config, start_proxy};
use crate::harness::*;

/// So few connections that clients displace each other. The first two clients are one.
const RULES: &str = "max_proxied_connections = 3
    [[rule]]\nwhen = { path = '^/delay' }\nrate = '1/s'\naction = 'delay'\nmax_delay = '3s'
    [[rule]]\nwhen = { path = '^/once' }\nrate = '1/day'\nstatus = 429
    [[rule]]\nwhen = { path = '^/drop' }\nrate = '1/day'\naction = 'drop'
    [[rule]]\nwhen = { path = '^/one' }\nconcurrent = 1\naction = 'reset'";
const CLIENTS: [&str; 4] = ["10.0.0.1", "10.0.0.1", "10.0.0.2", "2001:db8:1::1"];
const PAUSES_MS: [u64; 8] = [1, 30, 600, 2_500, 6_000, 21_000, 80_000, 301_000];
const MOST_STEPS: usize = 40;
const MOST_CUTS: usize = 12;

static POLICY: LazyLock<Policy> = LazyLock::new(|| parse_policy(&config(RULES)));

struct Scene<'a> {
    wall: &'a Wall,
    clients: [Option<Peer<'a>>; CLIENTS.len()],
    /// With the newest last.
    servers: Vec<Peer<'a>>,
}

impl<'a> Scene<'a> {
    /// Everyone follows what the proxy has said, and servers accept its connections.
    fn hear(&mut self, frames: &[Seen]) {
        self.clients.iter_mut().flatten().chain(&mut self.servers).for_each(|peer| peer.hear(frames));
        for mut server in frames.chunks(1).filter_map(|frame| Peer::server(self.wall, frame, 1)) {
            let frames = server.say(SYN | ACK, b"");
            self.servers.push(server);
            self.hear(&frames);
        }
    }

    /// Servers are counted from the newest.
    fn peer(&mut self, is_client: bool, number: usize) -> Option<&mut Peer<'a>> {
        if !is_client {
            return self.servers.iter_mut().nth_back(number);
        }
        let (wall, number) = (self.wall, number % CLIENTS.len());
        Some(self.clients[number].get_or_insert_with(|| Peer::client(wall, wall.path(ip(CLIENTS[number])), 1, USUAL)))
    }

    fn say(&mut self, is_client: bool, number: usize, flags: u8, data: &[u8]) {
        let frames = self.peer(is_client, number).map(|peer| peer.say(flags, data));
        self.hear(&frames.unwrap_or_default());
    }

    fn step(&mut self, letter: u8, number: usize, bytes: &[u8]) {
        match (letter, bytes) {
            (b'c' | b's', _) => self.say(letter == b'c', number, ACK, bytes),
            (b'h', _) => self.say(true, number, ACK, &[b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", bytes].concat()),
            (b'H', &[kind, flags, stream, ref payload @ ..]) => {
                let [high, low] = (payload.len() as u16).to_be_bytes();
                self.say(true, number, ACK, &[&[0, high, low, kind, flags, 0, 0, 0, stream], payload].concat());
            }
            (b'C' | b'S', &[len, ref data @ ..]) => {
                let len = usize::from(len).max(data.len().div_ceil(MOST_CUTS)).max(1);
                data.chunks(len).for_each(|part| self.say(letter == b'C', number, ACK, part));
            }
            (b'b' | b'B', [_, ..]) => self.say(letter == b'b', number, ACK, &bytes.repeat(8_900 / bytes.len())),
            (b'f' | b'F', _) => self.say(letter == b'f', number, ACK | FIN, b""),
            (b'R', _) => self.say(false, number, RST, b""),
            (b'r', _) => {
                self.say(true, number, RST, b"");
                self.clients[number % CLIENTS.len()] = None;
            }
            (b'z', _) => {
                self.peer(true, number).inspect(|peer| peer.send(&peer.next(ACK, b""), 0, &[]));
            }
            (b'p', _) => self.wall.leap(millis(PAUSES_MS[number])),
            _ => {}
        }
        self.hear(&self.wall.take());
    }
}

pub(crate) fn check(input: &[u8]) {
    let wall = start_proxy(SMALL, &POLICY);
    let mut scene = Scene { wall: &wall, clients: Default::default(), servers: Vec::new() };
    for step in parts(input).into_iter().take(MOST_STEPS) {
        if let &[letter, digit, ref bytes @ ..] = step {
            scene.step(letter, usize::from(digit % 8), bytes);
        }
    }
    // Nobody says goodbye. As it is dropped, the wall checks that the proxy has caught no panic.
    assert_all_ends(&wall, seconds(3 * 3_600));
}
