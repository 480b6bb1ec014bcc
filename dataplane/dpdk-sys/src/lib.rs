//! Raw bindings to the part of the system's libdpdk that ratewall uses.

#![allow(unsafe_code, non_camel_case_types, non_snake_case, non_upper_case_globals)]
#![allow(unnecessary_transmutes, unsafe_op_in_unsafe_fn)]
#![allow(clippy::all, clippy::undocumented_unsafe_blocks)]

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
