use std::ffi::{CStr, CString, c_int};

use ratewall_dpdk_sys as sys;

/// A step that DPDK refused.
#[derive(Debug, thiserror::Error)]
#[error("could not {step}: {cause}")]
pub struct Error {
    step: &'static str,
    cause: String,
}

impl Error {
    pub(crate) fn new(step: &'static str, cause: impl Into<String>) -> Self {
        Self { step, cause: cause.into() }
    }

    /// For calls that report through `rte_errno`.
    pub(crate) fn last(step: &'static str) -> Self {
        // SAFETY: reads a thread-local integer.
        Self::from_code(step, unsafe { sys::rw_errno() })
    }

    fn from_code(step: &'static str, code: c_int) -> Self {
        // SAFETY: rte_strerror gives a terminated thread-local string for any code.
        let cause = unsafe { CStr::from_ptr(sys::rte_strerror(code.saturating_abs())) };
        Self::new(step, cause.to_string_lossy())
    }
}

/// For calls that return a negative errno.
pub(crate) fn check(step: &'static str, code: c_int) -> Result<(), Error> {
    if code < 0 { Err(Error::from_code(step, code)) } else { Ok(()) }
}

pub(crate) fn c_string(step: &'static str, text: &str) -> Result<CString, Error> {
    CString::new(text).map_err(|_| Error::new(step, format!("{text:?} holds a NUL character")))
}
