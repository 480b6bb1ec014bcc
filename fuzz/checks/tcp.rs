//! Whatever a peer sends to a TCP socket, it does not panic or spin, and no byte moves to another place in a stream.
//!
//! An input is a byte of options, and then steps of eight bytes, whose numbers are taken near those that are in use.

use ratewall_base::Time;
use ratewall_tcp::{Config, Socket};
use smoltcp::wire::{TcpControl, TcpRepr, TcpSeqNumber, TcpTimestampRepr};

const FIRST: u32 = u32::MAX - 5_000;
const MTU: usize = 1_500;

struct Scene {
    socket: Socket,
    now: Time,
    written: u32,
    read: u32,
    /// As the socket's segments show them: the offsets that it has sent up to, and expects next.
    sent: u32,
    expected: u32,
    /// The peer's last acknowledgement that was of something sent.
    acked: u32,
}

/// Each byte of a stream follows from its offset.
fn stream(offset: u32, len: usize) -> Vec<u8> {
    (0..len as u32).map(|n| (offset.wrapping_add(n) % 251) as u8).collect()
}

fn number(offset: u32) -> u32 {
    FIRST.wrapping_add(1).wrapping_add(offset)
}

fn near(offset: u32, choice: u8) -> u32 {
    let unit = [0, 0, 0, 1, 724, 1_448, 20_000, 1 << 27][usize::from(choice >> 5)];
    offset.wrapping_add_signed((i32::from(choice & 31) - 16).wrapping_mul(unit))
}

fn segment(control: TcpControl, offset: u32, ack: Option<u32>) -> TcpRepr<'static> {
    TcpRepr {
        src_port: 2,
        dst_port: 1,
        control,
        seq_number: TcpSeqNumber(number(offset) as i32),
        ack_number: ack.map(|ack| TcpSeqNumber(number(ack) as i32)),
        window_len: u16::MAX,
        window_scale: None,
        max_seg_size: None,
        sack_permitted: false,
        sack_ranges: [None; 3],
        timestamp: None,
        payload: &[],
    }
}

impl Scene {
    fn drain(&mut self) {
        while let Some(sent) = self.socket.poll_transmit(true, self.now) {
            let offset = (sent.header.seq_number.0 as u32).wrapping_sub(number(0));
            let data = sent.payload.concat();
            assert!(20 + sent.wire_len() <= MTU && data == stream(offset, data.len()));
            if !data.is_empty() || sent.header.control == TcpControl::Fin {
                self.sent =
                    self.sent.max(offset + data.len() as u32 + u32::from(sent.header.control == TcpControl::Fin));
            }
            self.expected = sent.header.ack_number.map_or(0, |ack| (ack.0 as u32).wrapping_sub(number(0)));
        }
        assert!(self.socket.deadline(true) > self.now);
    }

    fn receive(&mut self, [flags, seq, ack, len, window, from, to]: [u8; 7]) {
        let control = match flags {
            0 => TcpControl::Rst,
            1 => TcpControl::Syn,
            2..5 => TcpControl::Fin,
            _ => TcpControl::None,
        };
        let (offset, ack) = (near(self.expected, seq), near(if flags & 8 == 0 { self.acked } else { self.sent }, ack));
        self.acked = if ack <= self.sent { self.acked.max(ack) } else { self.acked };
        let block = |base| Some((number(near(base, from)), number(near(base, to))));
        let clock = (self.now.as_nanos() / 1_000_000) as u32;
        let segment = TcpRepr {
            window_len: [0, 1, 700, u16::MAX][usize::from(window % 8).min(3)],
            sack_ranges: [block(self.sent), block(self.acked), None].map(|block| block.filter(|_| flags & 16 != 0)),
            timestamp: (flags & 32 != 0).then(|| TcpTimestampRepr::new(near(clock, window), near(clock, from))),
            payload: &stream(offset, if flags & 64 == 0 { 0 } else { 1 + 6 * usize::from(len) }),
            ..segment(control, offset, Some(ack))
        };
        self.socket.handle_segment(&segment, self.now);
    }

    fn step(&mut self, [kind, rest @ ..]: [u8; 8]) {
        let size = usize::from(rest[0]) << (rest[1] % 8);
        match kind {
            0 => self.socket.close(),
            1 if size == 0 => self.socket.abort(),
            1..4 => self.socket.set_buffer_limit(size),
            4..8 => self.socket.handle_too_big(size, Some(number(near(self.acked, rest[2])))),
            8..40 => self.written += self.socket.write(&stream(self.written, size)) as u32,
            40..64 => {
                let data = self.socket.peek().concat();
                assert!(data == stream(self.read, data.len()));
                self.socket.consume(size.min(data.len()), self.now);
                self.read += size.min(data.len()) as u32;
            }
            64..80 => self.now = self.now + size as u64 * 10_000,
            80..100 => self.now = self.socket.deadline(true).min(self.now + 100_000_000_000),
            _ => self.receive(rest),
        }
    }
}

pub(crate) fn check(input: &[u8]) {
    let Some((&options, steps)) = input.split_first() else { return };
    let has = |bit: u8| options & bit != 0;
    let config =
        Config { local_port: 1, remote_port: 2, initial_seq: FIRST, timestamp_offset: 0, mtu: MTU, is_ipv6: false };
    let socket = if has(1) { Socket::connect(config) } else { Socket::listen(config) };
    let mut scene = Scene { socket, now: Time::ZERO, written: 0, read: 0, sent: 0, expected: 0, acked: 0 };
    let syn = TcpRepr {
        sack_permitted: has(2),
        timestamp: has(4).then(|| TcpTimestampRepr::new(0, 0)),
        window_scale: has(8).then_some(if has(16) { 255 } else { 2 }),
        max_seg_size: Some(if has(32) { u16::from(options >> 6) } else { 1_460 }),
        ..segment(TcpControl::Syn, u32::MAX, has(1).then_some(0))
    };
    scene.drain();
    scene.socket.handle_segment(&syn, scene.now);
    scene.drain();
    for &step in steps.as_chunks().0 {
        scene.step(step);
        // As in a burst, some segments follow one another with nothing sent between them.
        if step[0] < 200 {
            scene.drain();
        }
    }
}
