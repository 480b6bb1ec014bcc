//! The poll loop and the threads that run it.
//!
//! [`start`] is the appliance: it checks the machine, opens the ports and starts a [`Crew`] on
//! them. A crew runs just as well on any other [`Port`], which is how it is tested and measured.

mod advice;
mod backoff;
mod crew;
mod error;
mod mesh;
mod port;
mod pulse;
mod running;
mod setup;
mod worker;

pub use crew::{Crew, CrewConfig};
pub use error::Error;
pub use port::{Port, Sent};
#[doc(hidden)]
pub use ratewall_engine::CountingAllocator;
pub use running::Running;
pub use setup::{examine, resume, start};

use ratewall_shared::policy::Policy;

/// Whether the dataplane can enforce `policy`. Needs no ports and no privileges.
pub fn check(policy: &Policy) -> Result<(), Error> {
    Ok(ratewall_engine::check(policy)?)
}
