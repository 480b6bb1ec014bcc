//! Frames in, frames out: parsing, flows, HTTP and shaping.
