//! String functions that take linear time. Lua's own patterns backtrack, in C, where no budget can stop them.

use memchr::memmem;
use mlua::{Error, IntoLuaMulti, Lua, LuaString, MultiValue, Result, Table, Value};

use crate::budget::{self, RUN_MEMORY};

/// A request full of separators must not be able to exhaust a script's budget.
const DEFAULT_PIECES: usize = 256;

type Pair = (LuaString, LuaString);

pub(crate) fn functions(lua: &Lua) -> Result<Table> {
    let test = |holds: fn(&[u8], &[u8]) -> bool| {
        lua.create_function(move |lua, (text, part): Pair| {
            budget::charge(lua, 0).map(|()| holds(&text.as_bytes(), &part.as_bytes()))
        })
    };
    let no_patterns = lua.create_function(|_, ()| Err::<(), _>(no_patterns()))?;
    lua.create_table_from([
        ("starts_with", test(<[u8]>::starts_with)?),
        ("ends_with", test(<[u8]>::ends_with)?),
        ("contains", test(|text, part| memmem::find(text, part).is_some())?),
        ("find", lua.create_function(find)?),
        ("split", lua.create_function(split)?),
        ("rep", lua.create_function(rep)?),
        ("match", no_patterns.clone()),
        ("gmatch", no_patterns.clone()),
        ("gsub", no_patterns),
    ])
}

fn no_patterns() -> Error {
    Error::runtime("Lua patterns are not available; use starts_with, ends_with, contains, split or find(text, 1, true)")
}

fn find(lua: &Lua, (text, part, from, plain): (LuaString, LuaString, Option<i64>, bool)) -> Result<MultiValue> {
    budget::charge(lua, 0)?;
    let (text, part) = (text.as_bytes(), part.as_bytes());
    if !plain && part.iter().any(|byte| b"^$*+?.([%-".contains(byte)) {
        return Err(no_patterns());
    }
    let skipped = match from.unwrap_or(1) {
        from @ 0.. => (from as usize).saturating_sub(1),
        from_end => text.len().saturating_sub(from_end.unsigned_abs() as usize),
    };
    match text.get(skipped..).and_then(|rest| memmem::find(rest, &part)) {
        Some(at) => (skipped + at + 1, skipped + at + part.len()).into_lua_multi(lua),
        None => Value::Nil.into_lua_multi(lua),
    }
}

fn split(lua: &Lua, (text, separator, most): (LuaString, LuaString, Option<usize>)) -> Result<Table> {
    let (text, separator) = (text.as_bytes(), separator.as_bytes());
    if separator.is_empty() {
        return Err(Error::runtime("split needs a separator that is not empty"));
    }
    let pieces = lua.create_table()?;
    let mut start = 0;
    for end in memmem::find_iter(&text, &*separator).take(most.unwrap_or(DEFAULT_PIECES).saturating_sub(1)) {
        budget::charge(lua, 1)?;
        pieces.raw_push(lua.create_string(&text[start..end])?)?;
        start = end + separator.len();
    }
    pieces.raw_push(lua.create_string(&text[start..])?)?;
    Ok(pieces)
}

/// Lua's own counts to `times` even when there is nothing to copy.
fn rep(lua: &Lua, (text, times, separator): (LuaString, i64, Option<LuaString>)) -> Result<LuaString> {
    let times = usize::try_from(times).unwrap_or(0);
    let mut unit = text.as_bytes().to_vec();
    let text_length = unit.len();
    if let Some(separator) = separator {
        unit.extend_from_slice(&separator.as_bytes());
    }
    if unit.len().saturating_mul(times) > RUN_MEMORY {
        return Err(Error::MemoryError(String::new()));
    }
    let all = unit.repeat(times);
    lua.create_string(&all[..all.len().saturating_sub(unit.len() - text_length)])
}
