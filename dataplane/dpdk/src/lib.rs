//! A safe layer over DPDK: the EAL, mempools, owned mbufs, and ports that move them.
//!
//! The EAL and its pools last as long as the process. That is what lets an [`Mbuf`] be one
//! pointer with no lifetime.

#![allow(unsafe_code)]

mod compat;
mod device;
mod eal;
mod error;
mod frame;
pub mod kernel;
mod mbuf;
mod mempool;
mod port;
mod queue;

pub use device::{Device, PortConfig, Queues};
pub use eal::{Eal, Lcore};
pub use error::Error;
pub use mbuf::Mbuf;
pub use mempool::{Mempool, PoolConfig};
pub use port::{Link, Losses, Port};
pub use queue::{MAX_BURST, RxQueue, TxQueue};
