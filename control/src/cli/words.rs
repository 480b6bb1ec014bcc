//! Limits and conditions in plain words.

use ratewall_shared::config::units::period_text;
use ratewall_shared::policy::{Action, Conditions, Count, Field, Limit, Protocol, Rate};

/// With a comma between thousands.
pub(super) fn number(number: u64) -> String {
    match number {
        0..1_000 => number.to_string(),
        _ => format!("{},{:03}", self::number(number / 1_000), number % 1_000),
    }
}

pub(super) fn meter(limit: &Limit) -> String {
    let noun = limit.count.word();
    let rate = limit.rate.map(|rate| match limit.count {
        Count::Bytes => format!("{} (burst {} bytes)", bandwidth(&rate), number(rate.burst)),
        _ => format!("{} {noun}/{} (burst {})", number(rate.count), period_text(rate.period), number(rate.burst)),
    });
    let state = if limit.count == Count::Requests { "in progress" } else { "open at once" };
    let concurrent = limit.concurrent.map(|most| format!("{} {noun} {state}", number(most)));
    rate.into_iter().chain(concurrent).collect::<Vec<_>>().join(" and ")
}

fn bandwidth(rate: &Rate) -> String {
    if rate.period.as_secs() >= 60 {
        return format!("{} bytes/{}", number(rate.count), period_text(rate.period));
    }
    let bits = rate.count as f64 * 8.0 / rate.period.as_secs_f64();
    let (size, prefix) =
        [(1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|(size, _)| bits >= *size).unwrap_or((1.0, ""));
    format!("{} {prefix}bit/s", (bits * 1e6 / size).round() / 1e6)
}

pub(super) fn action(action: &Action) -> String {
    match action {
        Action::Report => "only counted".to_owned(),
        Action::Drop => "dropped".to_owned(),
        Action::Reset => "reset".to_owned(),
        Action::Close => "refused by closing the connection".to_owned(),
        Action::Respond(response) => format!("answered with {}", response.status),
        Action::Redirect(to) => {
            let path = if to.keep_path { " with its path" } else { "" };
            format!("redirected ({}) to {}{path}", to.status, to.location)
        }
        Action::Delay => "delayed".to_owned(),
    }
}

pub(super) fn field(field: &Field) -> String {
    match field {
        Field::Method => "the method".to_owned(),
        Field::Host => "the host".to_owned(),
        Field::Path => "the path".to_owned(),
        Field::Query => "the query".to_owned(),
        Field::Url => "the URL".to_owned(),
        Field::UserAgent => "the user agent".to_owned(),
        Field::Header(name) => format!("header {name}"),
        Field::Cookie(name) => format!("cookie {name}"),
    }
}

pub(super) fn protocol(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Tcp => "TCP",
        Protocol::Udp => "UDP",
    }
}

/// Empty where there are none.
pub(super) fn conditions(conditions: &Conditions) -> String {
    let mut parts = Vec::new();
    if !conditions.services.is_empty() {
        parts.push(format!("the service is {}", any_of(&conditions.services, Clone::clone)));
    }
    parts.extend(
        conditions.clients.iter().map(|list| format!("the client is in {}", any_of(list, ToString::to_string))),
    );
    if !conditions.ports.is_empty() {
        let ports = any_of(&conditions.ports, |ports| match (ports.start(), ports.end()) {
            (first, last) if first == last => first.to_string(),
            (first, last) => format!("{first}-{last}"),
        });
        parts.push(format!("the port is {ports}"));
    }
    parts.extend(conditions.protocol.map(|which| format!("the protocol is {}", protocol(which))));
    parts.extend(
        conditions.text.iter().map(|(which, pattern)| format!("{} matches {}", field(which), pattern.as_regex())),
    );
    parts.join(" and ")
}

pub(super) fn any_of<T>(items: &[T], show: impl Fn(&T) -> String) -> String {
    const SHOWN: usize = 8;
    let mut shown: Vec<String> = items.iter().take(SHOWN).map(show).collect();
    shown.extend((items.len() > SHOWN).then(|| format!("{} more", number((items.len() - SHOWN) as u64))));
    if shown.is_empty() { "an empty list".to_owned() } else { shown.join(" or ") }
}
