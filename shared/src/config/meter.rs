//! How a rule measures: its bucket, average, cap and block, and what it takes for a failure.

use std::ops::RangeInclusive;
use std::time::Duration;

use super::node::{Fault, Node, Section, Warnings};
use super::{schema, units};
use crate::policy::{Action, Average, Count, KeyPart, KeyTemplate, Limit, Rate, Until};

/// A bucket of bytes that is smaller than this never has room for a full-sized packet.
const FULL_PACKET: u64 = 1_500;
const DEFAULT_INTERVAL: Duration = Duration::from_secs(30);
const DEFAULT_BAD_COST: u32 = 10;

/// The limit, with no action but to report.
pub(super) fn read(
    table: &Section<'_>,
    name: String,
    count: Count,
    key: Option<&KeyTemplate>,
    warnings: &mut Warnings,
) -> Result<Limit, Fault> {
    let mut limit = Limit::new(name, count, Action::Report);
    let judges_responses = matches!(count, Count::Failures | Count::Scans);
    limit.rate = rate(table, count, warnings)?;
    limit.concurrent = table.read("concurrent", |node| match count {
        Count::Requests | Count::Connections => node.number(1..=Limit::MAX_CONCURRENT),
        _ => Err(node.fault("only connections and requests stay open; use `rate`")),
    })?;
    limit.average = table.read("average", |node| average(node, table, &limit))?;
    if limit.rate.is_none() && limit.concurrent.is_none() {
        let other = if matches!(count, Count::Requests | Count::Connections) { ", or `concurrent`" } else { "" };
        let example = if count == Count::Bytes { "10Mbit/s" } else { "10/s" };
        return Err(table.fault(format!("the rule limits nothing; give it a `rate`, such as \"{example}\"{other}")));
    }
    limit.block_for = table.read("block_for", |node| node.duration(1..=Rate::MAX_REFILL.as_secs()))?;
    if count == Count::Failures {
        limit.block_for = limit.block_for.or(limit.rate.map(|rate| rate.period));
    }
    if judges_responses {
        let given = table.read("statuses", |list| list.one_or_more(statuses))?;
        limit.statuses = given.unwrap_or_else(|| vec![400..=499, 500..=599]);
    } else if let Some(node) = table.get("statuses") {
        return Err(node.fault(
            "these say which responses are failures; set count = \"failures\" or \"scans\", or write `status` for \
             the rule's own answer",
        ));
    }
    limit.bad_cost = bad_cost(table, count, key)?;
    Ok(limit)
}

fn average(node: &Node<'_>, rule: &Section<'_>, limit: &Limit) -> Result<Average, Fault> {
    if !matches!(limit.count, Count::Requests | Count::Connections) {
        return Err(node.fault("only requests and connections are averaged; remove this, and `rate` is a bucket"));
    }
    let rate = limit.rate.ok_or_else(|| node.fault("an average needs a `rate` to be held to; add one"))?;
    if let Some(burst) = rule.get("burst") {
        return Err(burst.fault("an average has no bucket; remove this, or remove `average`"));
    }
    let table = node.section(schema::AVERAGE)?;
    let interval = table.read("interval", |node| node.duration(1..=Rate::MAX_REFILL.as_secs()))?;
    let interval = interval.unwrap_or(DEFAULT_INTERVAL);
    if u128::from(rate.count) * interval.as_nanos() < rate.period.as_nanos() {
        let interval = units::time_text(interval);
        let message = format!("the rate allows less than one in {interval}; lengthen the interval, or raise the rate");
        return Err(table.fault_at("interval", message));
    }
    let untils = [Until::Threshold, Until::Silence].map(|until| (until.word(), until));
    Ok(Average { interval, until: table.read("continue", |node| node.choice(&untils))?.unwrap_or(Until::Threshold) })
}

fn statuses(node: &Node<'_>) -> Result<RangeInclusive<u16>, Fault> {
    let from_text = |text: &str| {
        let text = text.trim().to_ascii_lowercase();
        if let Some(class) = text.strip_suffix("xx") {
            let first = u16::from(class.parse::<u8>().ok()?) * 100;
            return Some(first..=first + 99);
        }
        let (first, last) = text.split_once('-').unwrap_or((&text, &text));
        Some(first.trim().parse().ok()?..=last.trim().parse().ok()?)
    };
    let range = node.as_text().map_or_else(|| node.number(0..=u16::MAX).ok().map(|one| one..=one), from_text);
    range
        .filter(|range| !range.is_empty() && *range.start() >= 200 && *range.end() <= 599)
        .ok_or_else(|| node.expected("statuses from 200 to 599, such as 404, \"4xx\" or \"500-504\""))
}

fn bad_cost(table: &Section<'_>, count: Count, key: Option<&KeyTemplate>) -> Result<u32, Fault> {
    match (count, key, table.get("bad_cost")) {
        (Count::Scans, Some(key), _) if !key.parts().contains(&KeyPart::Ip) => Err(table.fault_at(
            "key",
            "scans are judged by client; put $ip in the key, or remove it to count the scanning of all as one",
        )),
        (Count::Scans, Some(_), Some(node)) => node.number(1..=Limit::MAX_BAD_COST),
        (Count::Scans, Some(_), None) => Ok(DEFAULT_BAD_COST),
        (Count::Scans, None, Some(node)) => {
            Err(node.fault("with no key, every failure costs the same; remove this, or add key = \"$ip\""))
        }
        (_, _, Some(node)) => Err(node.fault("only scans have bad clients; remove this, or set count = \"scans\"")),
        (_, _, None) => Ok(1),
    }
}

pub(super) fn rate(table: &Section<'_>, count: Count, warnings: &mut Warnings) -> Result<Option<Rate>, Fault> {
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
