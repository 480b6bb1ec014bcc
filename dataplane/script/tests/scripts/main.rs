//! Scripts against a mock host.

mod api;
mod mock;
mod sandbox;
