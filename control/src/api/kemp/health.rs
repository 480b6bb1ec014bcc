//! A service's `CheckType`, `CheckUrl`, `CheckHost` and `CheckPort`.

use serde_json::Value;

use super::reply::{Fields, fields};
use super::store::{Values, word};
use super::{Call, Failure};

/// Kemp's words, and ours. No traffic can reach a server that fails the check by link, so that is as good as none.
const CHECKS: [(&str, &str); 4] = [("tcp", "tcp"), ("http", "http"), ("https", "https"), ("none", "link")];

/// The `health` of a service or a sub-service, with what it inherits.
pub(super) struct Health<'a> {
    /// Its own table, and then its parent's.
    pub(super) tables: [&'a Value; 2],
    pub(super) is_tcp: bool,
    /// Whether ratewall has an address to connect from.
    pub(super) has_source: bool,
}

impl Health<'_> {
    fn get(&self, key: &str) -> Option<&Value> {
        self.tables.iter().find_map(|table| table["health"].get(key))
    }

    fn text(&self, key: &str) -> &str {
        self.get(key).and_then(Value::as_str).unwrap_or_default()
    }

    fn port(&self) -> u64 {
        self.get("port").and_then(Value::as_u64).unwrap_or(0)
    }

    /// As the config works it out.
    fn check(&self) -> String {
        let is_https = self.tables[1]["health"].get("check").map(word).is_some_and(|check| check == "https");
        let written = self.tables.iter().map(|table| &table["health"]).find_map(|health| {
            let implied = health.get("path").or(health.get("host")).filter(|_| !is_https).map(|_| "http".to_owned());
            health.get("check").map(word).or(implied)
        });
        written.unwrap_or_else(|| if self.is_tcp && self.has_source { "tcp" } else { "link" }.to_owned())
    }

    /// Clients send back what they were shown, so only what differs is written.
    pub(super) fn settings(&self, call: &Call) -> Result<Values, Failure> {
        const NO_SOURCE: &str = "a check needs an address to come from; set dataplane.address";
        let mut values = Values::new();
        let url = call.text("CheckUrl").map(str::trim);
        let url =
            url.map(|url| if url.is_empty() || url.starts_with('/') { url.to_owned() } else { format!("/{url}") });
        let host = call.text("CheckHost").map(|host| host.trim().to_owned());
        for (name, key, dotted, text) in
            [("CheckUrl", "path", "health.path", url), ("CheckHost", "host", "health.host", host)]
        {
            match text.filter(|text| text != self.text(key)) {
                Some(text) if text.is_empty() => values.push((dotted, Value::Null)),
                Some(text) if self.has_source => values.push((dotted, text.into())),
                Some(_) => call.pass_over(name, NO_SOURCE),
                None => {}
            }
        }
        // A path alone implies a check by HTTP, and taking it away must not end one.
        let is_cleared = values.iter().any(|(_, value)| value.is_null());
        let mut check = is_cleared.then(|| self.check());
        if let Some(asked) = call.filled("CheckType") {
            match CHECKS.iter().find(|(theirs, _)| theirs.eq_ignore_ascii_case(asked.trim())) {
                None => call.pass_over("CheckType", "ratewall checks by tcp, http, https or none"),
                Some((_, ours)) if *ours != "link" && !self.has_source => call.pass_over("CheckType", NO_SOURCE),
                Some((_, ours)) if *ours != self.check() || !values.is_empty() => check = Some((*ours).to_owned()),
                Some(_) => {}
            }
        }
        values.extend(check.map(|check| ("health.check", check.into())));
        if call.filled("CheckPort").is_some() {
            let port = call.number("CheckPort", 0..=u16::MAX.into())?.filter(|&port| port != self.port());
            values.extend(port.map(|port| ("health.port", (port > 0).then_some(port).into())));
        }
        Ok(values)
    }

    pub(super) fn describe(&self) -> Fields {
        let check = self.check();
        let theirs = CHECKS.iter().find(|(_, ours)| *ours == check).map_or("none", |(theirs, _)| theirs);
        let mut all = fields! { "CheckType" => theirs, "CheckPort" => self.port().to_string() };
        for (name, key) in [("CheckUrl", "path"), ("CheckHost", "host")] {
            all.extend(self.get(key).map(|_| (name.to_owned(), self.text(key).into())));
        }
        all
    }
}
