//! What all of the dataplane builds on: frames, addresses, time and fixed-size tables.

mod address;
mod error;
mod frame;
mod seed;
mod table;
mod time;

pub use address::{Address, MacAddr};
pub use error::Error;
pub use frame::{Frame, FramePool, HeapPool};
pub use seed::Seed;
pub use table::{Slab, Table, prefetch};
pub use time::Time;
