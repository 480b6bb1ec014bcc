//! What a script asks of the worker, and how Lua's callbacks reach it during a run.

#![allow(unsafe_code)]

use std::ptr::NonNull;

use mlua::{Error, Lua, LuaString, Result};
use ratewall_shared::policy::KeyPart;

use crate::{MAX_SPENDS, budget};

/// The request being judged, and the limiters.
pub trait Host {
    /// Appends the text of a key variable. One that is missing is empty.
    fn value(&mut self, part: &KeyPart, out: &mut Vec<u8>);

    /// `None` if there is no such limiter. `tokens` may be 0.
    fn spend(&mut self, limiter: &str, key: &[u8], tokens: u32) -> Option<Spent>;
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spent {
    pub exceeded: bool,
    pub wait_seconds: f64,
}

/// `Lua::scope` would do this safely, but would make new Lua functions for every request.
#[derive(Default)]
struct Loan {
    host: Option<NonNull<dyn Host>>,
    spends: usize,
    text: Vec<u8>,
}

// SAFETY: `host` is only set while `lend` is on the stack, and `Scripts::run` then has the one handle to the state.
unsafe impl Send for Loan {}

pub(crate) fn prepare(lua: &Lua) {
    lua.set_app_data(Loan::default());
}

/// Lets [`value`] and [`spend`] use `host` until `run` is over.
pub(crate) fn lend<T>(lua: &Lua, host: &mut dyn Host, run: impl FnOnce() -> T) -> T {
    struct Recall<'a>(&'a Lua);
    impl Drop for Recall<'_> {
        fn drop(&mut self) {
            if let Some(mut loan) = self.0.app_data_mut::<Loan>() {
                loan.host = None;
            }
        }
    }

    // SAFETY: only the lifetime changes, and `Recall` removes the pointer before that ends, also on a panic.
    let host = unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host)) };
    let _recall = Recall(lua);
    if let Some(mut loan) = lua.app_data_mut::<Loan>() {
        (loan.host, loan.spends) = (Some(host), 0);
    }
    run()
}

fn with_host<T>(lua: &Lua, call: impl FnOnce(&mut dyn Host, &mut Loan) -> Result<T>) -> Result<T> {
    budget::charge(lua, 0)?;
    let no_request = || Error::runtime("there is no request");
    let mut loan = lua.app_data_mut::<Loan>().ok_or_else(no_request)?;
    let mut host = loan.host.ok_or_else(no_request)?;
    // SAFETY: `lend` still holds the host's exclusive borrow, and the borrow of `loan` keeps out a second call.
    call(unsafe { host.as_mut() }, &mut loan)
}

pub(crate) fn value(lua: &Lua, part: &KeyPart) -> Result<LuaString> {
    with_host(lua, |host, loan| {
        loan.text.clear();
        host.value(part, &mut loan.text);
        lua.create_string(&loan.text)
    })
}

pub(crate) fn spend(lua: &Lua, limiter: &[u8], key: &[u8], tokens: u32) -> Result<Spent> {
    with_host(lua, |host, loan| {
        loan.spends += 1;
        if loan.spends > MAX_SPENDS {
            return Err(Error::runtime(format!("over the budget of {MAX_SPENDS} calls of spend")));
        }
        str::from_utf8(limiter).ok().and_then(|limiter| host.spend(limiter, key, tokens)).ok_or_else(|| {
            let name = String::from_utf8_lossy(limiter);
            Error::runtime(format!("no [[limiter]] is named \"{name}\"; add one, or correct the name"))
        })
    })
}
