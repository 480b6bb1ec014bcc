//! Loads scripts so that they reach only what `prelude.lua` lists.

use mlua::chunk::ChunkMode;
use mlua::{Function, Lua, Result, Table};

use crate::failure::CHUNK;
use crate::{host, request, strings};

/// Gives each run its own globals, and hides the chunk's own `_ENV`, which would last from run to run.
/// It shares the script's first line, so that line numbers hold.
const PREAMBLE: &str = "local _ENV = new_globals(); ";

/// Returns the environment in which the preamble runs.
pub(crate) fn build(lua: &Lua) -> Result<Table> {
    host::prepare(lua);
    let natives = (request::fields(lua)?, request::spend(lua)?, strings::functions(lua)?);
    lua.load(include_str!("prelude.lua")).set_name("=prelude").call(natives)
}

pub(crate) fn load(lua: &Lua, entrance: &Table, source: &str) -> Result<Function> {
    let source = source.strip_prefix('\u{feff}').unwrap_or(source);
    let chunk = lua.load(format!("{PREAMBLE}{source}")).set_name(format!("={CHUNK}"));
    chunk.set_mode(ChunkMode::Text).set_environment(entrance.clone()).into_function()
}
