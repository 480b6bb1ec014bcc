//! Scripts of packets, in tcpdump's notation. Both streams are numbered from 0 at their first byte.
//!
//! `1000:2000 ack 5 sack 10:20 win 100` is data, `P`, `F`, `S` or `R` before that is its flag, and `ack 5` is a bare
//! acknowledgement. Segments are 1,000 bytes, and the first numbers are such that both wrap at once.

use ratewall_base::Time;
use ratewall_tcp::{Config, Socket, Transmit};
use smoltcp::wire::{TcpControl, TcpRepr, TcpSeqNumber, TcpTimestampRepr};

const OURS: u32 = u32::MAX - 1_500;
const THEIRS: u32 = i32::MAX as u32 - 1_500;
const CLOCK: u32 = 5_000;
const MILLISECOND: u64 = 1_000_000;
pub(crate) const CONFIG: Config =
    Config { local_port: 1, remote_port: 2, initial_seq: OURS, timestamp_offset: CLOCK, mtu: 1_500, is_ipv6: false };

pub(crate) struct Script {
    pub(crate) socket: Socket,
    pub(crate) now: Time,
    /// After the furthest that the peer has sent.
    peer_sent: i64,
    /// The last segment that the socket has sent.
    pub(crate) last: Option<TcpRepr<'static>>,
}

fn number(first: u32, offset: i64) -> u32 {
    first.wrapping_add(1).wrapping_add(offset as u32)
}

fn offset(first: u32, number: u32) -> i64 {
    (number.wrapping_sub(first).wrapping_sub(1) as i32).into()
}

fn range(text: &str) -> (i64, i64) {
    let (start, end) = text.split_once(':').expect("a range");
    (start.parse().expect("a number"), end.parse().expect("a number"))
}

impl Script {
    pub(crate) fn new(socket: Socket) -> Self {
        Self { socket, now: Time::ZERO, peer_sent: 0, last: None }
    }

    /// A client has connected over a path of 100 ms, with SACK and a large window.
    pub(crate) fn open() -> Self {
        Self::open_with(CONFIG, "mss 1000 scale 7 sackOK")
    }

    pub(crate) fn open_with(config: Config, options: &str) -> Self {
        let mut script = Self::new(Socket::listen(config));
        script.receive(&format!("S -1:-1 {options}")).sends(&["S -1:-1 ack 0"]).wait(100).receive("ack 0").sends(&[]);
        script
    }

    pub(crate) fn seq(offset: i64) -> u32 {
        number(OURS, offset)
    }

    pub(crate) fn wait(&mut self, milliseconds: u64) -> &mut Self {
        self.now = self.now + milliseconds * MILLISECOND;
        self
    }

    /// It sends nothing for just that long, and then asks to be polled.
    #[track_caller]
    pub(crate) fn sleeps(&mut self, milliseconds: u64) -> &mut Self {
        let until = self.now + milliseconds * MILLISECOND;
        while self.sends(&[]).socket.deadline(true) < until - MILLISECOND {
            self.now = self.socket.deadline(true);
        }
        assert!(
            self.socket.deadline(true) < until + MILLISECOND,
            "due in {} ns",
            self.socket.deadline(true) - self.now
        );
        self.now = until.max(self.socket.deadline(true));
        self
    }

    #[track_caller]
    pub(crate) fn write(&mut self, len: usize) -> &mut Self {
        assert_eq!(self.socket.write(&vec![0; len]), len);
        self
    }

    pub(crate) fn receive(&mut self, text: &str) -> &mut Self {
        let (mut words, mut at) = (text.split_whitespace(), (self.peer_sent, self.peer_sent));
        let mut segment = TcpRepr {
            src_port: 2,
            dst_port: 1,
            control: TcpControl::None,
            seq_number: TcpSeqNumber(0),
            ack_number: None,
            window_len: u16::MAX,
            window_scale: None,
            max_seg_size: None,
            sack_permitted: false,
            sack_ranges: [None; 3],
            timestamp: None,
            payload: &[],
        };
        while let Some(word) = words.next() {
            let mut value = || words.next().expect("a value");
            match word {
                "S" => segment.control = TcpControl::Syn,
                "F" => segment.control = TcpControl::Fin,
                "R" => segment.control = TcpControl::Rst,
                "sackOK" => segment.sack_permitted = true,
                "ack" => segment.ack_number = value().parse().ok().map(|ack| TcpSeqNumber(number(OURS, ack) as i32)),
                "win" => segment.window_len = value().parse().expect("a window"),
                "mss" => segment.max_seg_size = value().parse().ok(),
                "scale" => segment.window_scale = value().parse().ok(),
                // The peer's clock, and the millisecond of the script that it echoes.
                "ts" => {
                    let (clock, echo) = range(value());
                    segment.timestamp = Some(TcpTimestampRepr::new(clock as u32, CLOCK + echo as u32));
                }
                "sack" => {
                    for (slot, (start, end)) in segment.sack_ranges.iter_mut().zip(value().split(',').map(range)) {
                        *slot = Some((number(OURS, start), number(OURS, end)));
                    }
                }
                _ => at = range(word),
            }
        }
        let payload: Vec<u8> = (at.0..at.1).map(|offset| offset as u8).collect();
        if !payload.is_empty() || segment.control == TcpControl::Fin {
            self.peer_sent = self.peer_sent.max(at.1 + i64::from(segment.control == TcpControl::Fin));
        }
        let seq_number = TcpSeqNumber(number(THEIRS, at.0) as i32);
        self.socket.handle_segment(&TcpRepr { seq_number, payload: &payload, ..segment }, self.now);
        self
    }

    /// All that it sends now. An acknowledgement of nothing is left out of segments with data.
    pub(crate) fn take(&mut self) -> Vec<String> {
        let mut segments = Vec::new();
        while let Some(Transmit { header, payload }) = self.socket.poll_transmit(true, self.now) {
            let (start, len) = (offset(OURS, header.seq_number.0 as u32), payload.concat().len() as i64);
            let flag = match header.control {
                TcpControl::Syn => "S",
                TcpControl::Fin => "F",
                TcpControl::Rst => "R",
                TcpControl::Psh | TcpControl::None => "",
            };
            let mut text =
                if len > 0 || !flag.is_empty() { format!("{flag} {start}:{}", start + len) } else { "".into() };
            if let Some(ack) =
                header.ack_number.map(|ack| offset(THEIRS, ack.0 as u32)).filter(|&ack| len == 0 || ack > 0)
            {
                text += &format!(" ack {ack}");
            }
            for (index, &(start, end)) in header.sack_ranges.iter().flatten().enumerate() {
                let before = if index == 0 { " sack " } else { "," };
                text += &format!("{before}{}:{}", offset(THEIRS, start), offset(THEIRS, end));
            }
            segments.push(text.trim().into());
            self.last = Some(header);
        }
        segments
    }

    #[track_caller]
    pub(crate) fn sends(&mut self, expected: &[&str]) -> &mut Self {
        assert_eq!(self.take(), expected);
        self
    }

    /// Just the full segments that make up `range`.
    #[track_caller]
    pub(crate) fn sends_run(&mut self, range: std::ops::Range<u64>) -> &mut Self {
        let expected: Vec<_> = range.step_by(1_000).map(|start| format!("{start}:{}", start + 1_000)).collect();
        assert_eq!(self.take(), expected);
        self
    }

    /// The window in its last segment, in bytes.
    pub(crate) fn window(&self) -> usize {
        usize::from(self.last.expect("a segment").window_len) << 8
    }
}
