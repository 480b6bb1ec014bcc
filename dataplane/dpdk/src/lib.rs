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
mod health;
pub mod kernel;
mod mbuf;
mod mempool;
mod port;
mod queue;

pub use device::{Device, PortConfig, Queues};
#[doc(hidden)]
pub use device::{Fec, LinkError, LinkRequest};
pub use eal::{Eal, Lcore};
pub use error::Error;
#[doc(hidden)]
pub use health::HealthCheck;
pub use mbuf::Mbuf;
pub use mempool::{Mempool, PoolConfig};
pub use port::{Link, Losses, Port};
pub use queue::{MAX_BURST, RxQueue, TxQueue};

/// The year and month of the DPDK release that this was built for.
#[doc(hidden)]
pub const VERSION: (u32, u32) = (ratewall_dpdk_sys::RW_VERSION_YEAR, ratewall_dpdk_sys::RW_VERSION_MONTH);
