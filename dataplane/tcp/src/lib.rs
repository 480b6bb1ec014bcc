//! The proxy's TCP: one connection, with no I/O and no clock. It is internal to ratewall, and may change.
//!
//! Give a [`Socket`] each segment that arrives. Then take from `poll_transmit` until it has nothing, and again at
//! `deadline`. It never gives up on a peer: its owner decides how long to wait.
//!
//! Inside, a place in a stream is an *offset*: 0 is the first byte after the SYN, and a FIN takes one. Offsets do not
//! wrap, and only `socket.rs` knows sequence numbers.
#![doc(hidden)]

mod byte_queue;
mod congestion;
mod cubic;
mod hystart;
mod range_set;
mod receiver;
mod rtt;
mod scoreboard;
mod sender;
mod socket;
mod timestamps;
mod transmit;

pub use socket::{Config, Socket, State};
pub use transmit::Transmit;

/// The most that a connection holds in each direction. It fills 500 Mbit/s at 250 ms.
pub const MAX_BUFFER: usize = 16 << 20;

const MILLISECOND: u64 = 1_000_000;
const SECOND: u64 = 1_000 * MILLISECOND;

/// Of offsets.
type Range = std::ops::Range<u64>;
