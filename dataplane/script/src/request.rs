//! `request` and `spend`, as scripts see them.

use mlua::{Error, Function, Lua, LuaString, Result, Table, Value};
use ratewall_shared::policy::{Field, KeyPart};

use crate::host;

const FIELDS: &str = "ip, method, host, path, query, url, protocol, user_agent, auth_user, service, port, country, \
    flow, header(name) and cookie(name)";

/// Its fields are read from the host when a script asks for them.
pub(crate) fn fields(lua: &Lua) -> Result<Table> {
    let header = lookup(lua, "header", |name| Field::Header(name.to_ascii_lowercase()))?;
    let cookie = lookup(lua, "cookie", |name| Field::Cookie(name.to_owned()))?;
    let fields = lua.create_table_from([("header", header), ("cookie", cookie)])?;
    let read = lua.create_function(|lua, (_, name): (Value, LuaString)| field(lua, &name))?;
    fields.set_metatable(Some(lua.create_table_from([("__index", read)])?))?;
    Ok(fields)
}

fn field(lua: &Lua, name: &LuaString) -> Result<Value> {
    let part = match &*name.as_bytes() {
        b"ip" => KeyPart::Ip,
        b"method" => KeyPart::Request(Field::Method),
        b"host" => KeyPart::Request(Field::Host),
        b"path" => KeyPart::Request(Field::Path),
        b"query" => KeyPart::Request(Field::Query),
        b"url" => KeyPart::Request(Field::Url),
        b"user_agent" => KeyPart::Request(Field::UserAgent),
        b"protocol" => KeyPart::Protocol,
        b"auth_user" => KeyPart::AuthUser,
        b"service" => KeyPart::Service,
        b"port" => KeyPart::Port,
        b"country" => KeyPart::Country,
        b"flow" => KeyPart::Flow,
        _ => return Err(Error::runtime(format!("there is no request.{}; it has {FIELDS}", name.display()))),
    };
    let text = Value::String(host::value(lua, &part)?);
    if part == KeyPart::Port { Ok(Value::Integer(lua.coerce_integer(text)?.unwrap_or(0))) } else { Ok(text) }
}

fn lookup(lua: &Lua, function: &'static str, field: fn(&str) -> Field) -> Result<Function> {
    lua.create_function(move |lua, name: Value| {
        let Value::String(name) = name else {
            return Err(Error::runtime(format!("a name is needed; write request.{function}(\"name\")")));
        };
        host::value(lua, &KeyPart::Request(field(&String::from_utf8_lossy(&name.as_bytes()))))
    })
}

pub(crate) fn spend(lua: &Lua) -> Result<Function> {
    lua.create_function(|lua, (limiter, key, tokens): (LuaString, LuaString, Option<f64>)| {
        let tokens = tokens.unwrap_or(1.0);
        if tokens < 0.0 || tokens.is_nan() {
            return Err(Error::runtime(format!("cannot spend {tokens} tokens; give 0 or more")));
        }
        // The cast saturates. A failure would let through the very requests that cost most.
        let spent = host::spend(lua, &limiter.as_bytes(), &key.as_bytes(), tokens.ceil() as u32)?;
        Ok((spent.exceeded, spent.wait_seconds))
    })
}
