//! The `[[url_rule]]` and `[[rule]]` tables.

use std::collections::HashSet;

use super::node::{Fault, Node, Section, Warnings};
use super::{action, conditions, units};
use crate::policy::{
    Conditions, Count, Field, KeyTemplate, Limit, Options, Pattern, QuotaKind, Rate, Rule, Service, UrlRule,
};

/// A bucket of bytes that is smaller than this never has room for a full-sized packet.
const FULL_PACKET: u64 = 1_500;

pub(super) fn read_all(
    url_tables: &[Section<'_>],
    tables: &[Section<'_>],
    services: &[Service],
    options: &Options,
    warnings: &mut Warnings,
) -> Result<(Vec<UrlRule>, Vec<Rule>), Fault> {
    let services = services.iter().map(|service| service.name.as_str()).collect();
    let mut names = HashSet::new();
    let mut claim = |table: &Section<'_>, name: String| {
        if QuotaKind::ALL.iter().any(|kind| name.rsplit_once('.').is_some_and(|(_, last)| last == kind.key())) {
            return Err(table.fault_at("name", "names of this form belong to the built-in limits; choose another"));
        }
        if !names.insert(name.clone()) {
            return Err(table.fault_at("name", "another rule or URL rule has this name; choose a new one"));
        }
        Ok(name)
    };
    let (mut url_rules, mut rules) = (Vec::new(), Vec::new());
    for (index, table) in url_tables.iter().enumerate() {
        url_rules.push(url_rule(table, claim(table, table.name("url_rule", index, warnings)?)?)?);
    }
    for (index, table) in tables.iter().enumerate() {
        let name = claim(table, table.name("rule", index, warnings)?)?;
        rules.push(rule(table, name, &services, options, warnings)?);
    }
    Ok((url_rules, rules))
}

fn url_rule(table: &Section<'_>, name: String) -> Result<UrlRule, Fault> {
    if name.starts_with(|c: char| c.is_ascii_digit()) || name.contains(|c: char| !c.is_ascii_alphanumeric() && c != '_')
    {
        let cure = "not a name for a URL rule; use letters, digits and underscores, and do not start with a digit";
        return Err(table.fault_at("name", cure));
    }
    let fields =
        [("url", &Field::Url), ("host", &Field::Host), ("user-agent", &Field::UserAgent), ("method", &Field::Method)];
    let field = table.read("match", |node| node.choice(&fields))?.unwrap_or(&Field::Url).clone();
    let node = table.require("pattern", "'^/login$'")?;
    let pattern = Pattern::slashed(node.text()?).map_err(|error| {
        node.fault(format!("bad regular expression: {error}; correct it, with \\ before a sign that is meant as text"))
    })?;
    let negate = table.read("negate", Node::flag)?.unwrap_or(false);
    let limit = table.read("limit", |node| node.number(0..=Rate::MAX_PER_SECOND))?.unwrap_or(0);
    Ok(UrlRule { name, field, negate, pattern, limit })
}

fn rule(
    table: &Section<'_>,
    name: String,
    services: &HashSet<&str>,
    options: &Options,
    warnings: &mut Warnings,
) -> Result<Rule, Fault> {
    let counts = [Count::Requests, Count::Connections, Count::Packets, Count::Bytes].map(|count| (count.word(), count));
    let count = table.read("count", |node| node.choice(&counts))?.unwrap_or(Count::Requests);
    let mut conditions = |key| table.read(key, |node| conditions::read(node, count, services, warnings));
    let (when, unless) = (conditions("when")?.unwrap_or_default(), conditions("unless")?);
    if unless == Some(Conditions::default()) {
        return Err(table.fault_at("unless", "with no condition it would always skip the rule; fill or remove it"));
    }
    let key = table.read("key", |node| key(node, count))?;
    let rate = rate(table, count, warnings)?;
    let concurrent = table.read("concurrent", |node| match count {
        Count::Requests | Count::Connections => node.number(1..=Limit::MAX_CONCURRENT),
        Count::Packets | Count::Bytes => Err(node.fault("only connections and requests stay open; use `rate`")),
    })?;
    if rate.is_none() && concurrent.is_none() {
        return Err(table.fault("the rule limits nothing; give it a `rate`, such as \"10/s\", or `concurrent`"));
    }
    let action = action::read(table, count, options)?;
    Ok(Rule { limit: Limit { rate, concurrent, ..Limit::new(name, count, action) }, when, unless, key })
}

fn key(node: &Node<'_>, count: Count) -> Result<KeyTemplate, Fault> {
    let key: KeyTemplate = node.text()?.parse().map_err(|error| node.fault(error))?;
    if key.needs_request() && count != Count::Requests {
        let count = count.word();
        return Err(node.fault(format!(
            "a variable here needs a request, and the rule counts {count}; use $ip, $service, $port or $flow"
        )));
    }
    Ok(key)
}

fn rate(table: &Section<'_>, count: Count, warnings: &mut Warnings) -> Result<Option<Rate>, Fault> {
    let Some(node) = table.get("rate") else {
        let idle_burst = table.get("burst").map(|burst| burst.fault("a burst needs a `rate`; add one, or remove this"));
        return idle_burst.map_or(Ok(None), Err);
    };
    let text = node.as_text().unwrap_or_default();
    let (rate, most, examples) = if count == Count::Bytes {
        let rate = units::byte_rate(text).map(|rate| Rate { burst: rate.burst.max(FULL_PACKET), ..rate });
        (rate, Rate::MAX_BYTES_PER_SECOND, r#""10Mbit/s", "1MB/s" or "5GB/day""#)
    } else {
        (
            units::event_rate(text),
            Rate::MAX_PER_SECOND,
            r#""10/s", "100/30s" or "1000/day" (bandwidth needs count = "bytes")"#,
        )
    };
    let mut rate = rate.ok_or_else(|| node.expected(format!("a rate above zero, such as {examples}")))?;
    let days = Rate::MAX_REFILL.as_secs() / 86_400;
    if rate.period > Rate::MAX_REFILL {
        return Err(node.expected(format!("a whole count over a period of at most {days} days")));
    }
    if u128::from(rate.count) * 1_000_000_000 > u128::from(most) * rate.period.as_nanos() {
        return Err(node.expected(format!("at most {most} {} a second", count.word())));
    }
    rate.burst = table.read("burst", |node| burst(node, count))?.unwrap_or(rate.burst);
    if u128::from(rate.burst) * rate.period.as_nanos() > u128::from(rate.count) * Rate::MAX_REFILL.as_nanos() {
        let message = format!("the burst would take over {days} days to refill; lower it, or raise the rate");
        return Err(table.fault_at("burst", message));
    }
    if count == Count::Bytes && rate.burst < FULL_PACKET {
        let message = format!("this is less than one full packet; raise it to at least {FULL_PACKET} bytes");
        warnings.add("small burst", table.fault_at("burst", message));
    }
    Ok(Some(rate))
}

fn burst(node: &Node<'_>, count: Count) -> Result<u64, Fault> {
    match node.as_text() {
        Some(text) if count == Count::Bytes => {
            let size = units::size(text).filter(|&size| size > 0);
            size.ok_or_else(|| node.expected("a number of bytes above zero, or a size such as \"64kB\""))
        }
        _ => node.number(1..=i64::MAX.unsigned_abs()),
    }
}
