//! Released names, which `kernel` exports.

#[deprecated = "use `GroOffload`"]
pub type Merging = crate::kernel::GroOffload;
