//! Custom limits in Lua, in a sandbox with a budget.
//!
//! A script's whole file runs for each request, with new globals, and can keep nothing afterwards. That is what
//! lets the scripts of all rules share one Lua state, and lets the state outlive any failure.

mod budget;
mod failure;
mod host;
mod outcome;
mod request;
mod sandbox;
mod strings;

use mlua::{Function, Lua, LuaOptions, StdLib, Table};
use ratewall_shared::policy::Script;

use budget::Memory;
pub use failure::Failure;
pub use host::{Host, Spent};
pub use outcome::Outcome;

/// The most calls of [`Host::spend`] in one run.
pub const MAX_SPENDS: usize = 64;

/// One worker's Lua state, with every script compiled.
pub struct Scripts {
    compiled: Vec<Compiled>,
    memory: Memory,
    lua: Lua,
}

struct Compiled {
    origin: String,
    function: Function,
}

impl Scripts {
    /// Runs none of them. An error names the script and the line.
    pub fn new(scripts: &[&Script]) -> Result<Self, String> {
        let cannot_start = |error| format!("cannot start Lua: {error}");
        let libraries = StdLib::STRING | StdLib::TABLE | StdLib::MATH;
        let lua = Lua::new_with(libraries, LuaOptions::new()).map_err(cannot_start)?;
        let entrance = sandbox::build(&lua).map_err(cannot_start)?;
        let compiled = scripts.iter().map(|script| compile(&lua, &entrance, script));
        let compiled = compiled.collect::<Result<_, _>>().map_err(|failure| failure.to_string())?;
        budget::enforce(&lua).map_err(cannot_start)?;
        let memory = Memory::limit(&lua).map_err(cannot_start)?;
        Ok(Self { compiled, memory, lua })
    }

    /// Runs a script for the request that `host` describes.
    ///
    /// # Panics
    /// If `index` is not a position in the list that was given to [`Scripts::new`].
    pub fn run(&mut self, index: usize, host: &mut dyn Host) -> Result<Outcome, Failure> {
        let Compiled { origin, function } = &self.compiled[index];
        budget::renew(&self.lua);
        let outcome = host::lend(&self.lua, host, || function.call(())).and_then(Outcome::from_returned);
        self.memory.reclaim(&self.lua);
        outcome.map_err(|error| Failure::new(origin, &error))
    }

    /// The time that the run which has just ended took, with the collection of its garbage.
    #[doc(hidden)]
    pub fn last_run_ns(&self) -> usize {
        budget::time_used(&self.lua).as_nanos() as usize
    }
}

fn compile(lua: &Lua, entrance: &Table, script: &Script) -> Result<Compiled, Failure> {
    let function =
        sandbox::load(lua, entrance, &script.source).map_err(|error| Failure::new(&script.origin, &error))?;
    Ok(Compiled { origin: script.origin.clone(), function })
}
