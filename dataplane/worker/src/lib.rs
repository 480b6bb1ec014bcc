//! The poll loop and the threads that run it.
//!
//! [`start`] is the appliance: it checks the machine, opens the ports and starts [`Workers`] on
//! them. They run just as well on any other [`Port`], which is how they are tested and measured.

mod backoff;
mod compat;
mod error;
mod handoff;
mod hints;
mod poll;
mod port;
mod running;
mod setup;
mod watchdog;
mod workers;

pub use compat::*;
pub use error::Error;
#[doc(hidden)]
pub use port::Tally;
pub use port::{Port, Sent};
#[doc(hidden)]
pub use ratewall_engine::CountingAllocator;
pub use running::Running;
pub use setup::{examine, resume, start};
pub use workers::{Workers, WorkersConfig};

use ratewall_shared::policy::Policy;

/// Whether the dataplane can enforce `policy`. Needs no ports and no privileges.
pub fn check(policy: &Policy) -> Result<(), Error> {
    Ok(ratewall_engine::check(policy)?)
}
