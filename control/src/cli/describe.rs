//! Limits and conditions in plain words.

use std::ops::RangeInclusive;

use ratewall_shared::config::units::{period_text, time_text};
use ratewall_shared::policy::{Action, Conditions, Count, Field, Limit, Rate, Until};

/// With a comma between thousands.
pub(super) fn number(number: u64) -> String {
    match number {
        0..1_000 => number.to_string(),
        _ => format!("{},{:03}", self::number(number / 1_000), number % 1_000),
    }
}

pub(super) fn meter(limit: &Limit) -> String {
    let noun = if limit.count == Count::Scans { "requests" } else { limit.count.word() };
    let rate = limit.rate.map(|rate| match (limit.count, limit.average) {
        (Count::Bytes, _) => format!("{} (burst {} bytes)", bandwidth(&rate), number(rate.burst)),
        (_, Some(average)) => format!("{} on average over {}", per_period(&rate, noun), time_text(average.interval)),
        _ => bucket(&rate, noun),
    });
    let state = if limit.count == Count::Requests { "in progress" } else { "open at once" };
    let concurrent = limit.concurrent.map(|most| format!("{} {noun} {state}", number(most)));
    rate.into_iter().chain(concurrent).collect::<Vec<_>>().join(" and ")
}

pub(super) fn bucket(rate: &Rate, noun: &str) -> String {
    format!("{} (burst {})", per_period(rate, noun), number(rate.burst))
}

fn per_period(rate: &Rate, noun: &str) -> String {
    format!("{} {noun}/{}", number(rate.count), period_text(rate.period))
}

/// All that a limit does. `scope` says whom it binds.
pub(super) fn meaning(limit: &Limit, is_keyed: bool, scope: &str) -> String {
    let (meter, action) = (meter(limit), action(&limit.action));
    let failure = format!("a failure is a status of {}", any_of(&limit.statuses, range));
    let mut text = match (limit.count, limit.rate, limit.max_delay) {
        (Count::Failures, ..) => format!("{meter} {scope}; {failure}; past that, every request is {action}"),
        (Count::Scans, ..) if is_keyed => format!(
            "{meter} {scope}; good clients pass, a request costs an unknown client 1 and a bad one {}; {failure}; \
             the excess is {action}",
            number(limit.bad_cost.into())
        ),
        (Count::Scans, Some(rate), _) => format!(
            "{} by clients that are not good, {scope}; {failure}; past that, a connection that fails is {action}",
            bucket(&rate, "failures")
        ),
        (.., Some(most)) => {
            format!(
                "{meter} {scope}; the excess waits up to {} for its turn, and beyond that is {action}",
                time_text(most)
            )
        }
        _ => format!("{meter} {scope}; the excess is {action}"),
    };
    text += match limit.average.map(|average| average.until) {
        Some(Until::Threshold) => ", until an interval ends at or under the rate",
        Some(Until::Silence) => ", until an interval passes in silence",
        None => "",
    };
    text.extend(limit.block_for.map(|time| match limit.count {
        Count::Failures => format!(" for {}", time_text(time)),
        _ => format!(", and so is all that follows it for {}", time_text(time)),
    }));
    text
}

/// Of ports or statuses.
pub(super) fn range(range: &RangeInclusive<u16>) -> String {
    match (range.start(), range.end()) {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    }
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
        Action::Respond(response) => {
            let page = response.body.as_ref().map(|body| format!(" and a page of {} bytes", number(body.len() as u64)));
            format!("answered with {}{}", response.status, page.unwrap_or_default())
        }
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

/// Empty where there are none.
pub(super) fn conditions(conditions: &Conditions) -> String {
    let mut parts = Vec::new();
    if !conditions.services.is_empty() {
        parts.push(format!("the service is {}", any_of(&conditions.services, Clone::clone)));
    }
    parts.extend(
        conditions.clients.iter().map(|list| format!("the client is in {}", any_of(list, ToString::to_string))),
    );
    if !conditions.countries.is_empty() {
        parts.push(format!("the country is {}", any_of(&conditions.countries, |code| code.escape_ascii().to_string())));
    }
    if !conditions.ports.is_empty() {
        parts.push(format!("the port is {}", any_of(&conditions.ports, range)));
    }
    parts.extend(conditions.protocol.map(|which| format!("the protocol is {which}")));
    if !conditions.vlans.is_empty() {
        let name = |&id: &u16| if id == 0 { "none".to_owned() } else { id.to_string() };
        parts.push(format!("the VLAN is {}", any_of(&conditions.vlans, name)));
    }
    parts.extend(conditions.sni.iter().map(|pattern| format!("the TLS server name matches {}", pattern.as_regex())));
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

#[cfg(test)]
mod tests {
    use ratewall_shared::config::Config;

    use super::*;

    #[test]
    fn each_meter_is_put_in_words() {
        for (keys, words) in [
            (
                "count = 'failures'\nstatuses = [404, '5xx']\nstatus = 429",
                "5 failures/min (burst 5) here; a failure is a status of 404 or 500-599; past that, every request is \
                 answered with 429 for 1min",
            ),
            (
                "count = 'scans'\nkey = '$ip'\nstatuses = 404\naction = 'drop'",
                "5 requests/min (burst 5) here; good clients pass, a request costs an unknown client 1 and a bad one \
                 10; a failure is a status of 404; the excess is dropped",
            ),
            (
                "count = 'scans'\nstatuses = 404",
                "5 failures/min (burst 5) by clients that are not good, here; a failure is a status of 404; past \
                 that, a connection that fails is reset",
            ),
            (
                "average.continue = 'silence'",
                "5 requests/min on average over 30s here; the excess is answered with 503, until an interval passes \
                 in silence",
            ),
            (
                "action = 'delay'\nbody = 'busy'",
                "5 requests/min (burst 5) here; the excess waits up to 5s for its turn, and beyond that is answered \
                 with 429 and a page of 4 bytes",
            ),
            (
                "block_for = '1h'\naction = 'reset'",
                "5 requests/min (burst 5) here; the excess is reset, and so is all that follows it for 1h",
            ),
        ] {
            let config = Config::parse(&format!("[[rule]]\nrate = '5/min'\n{keys}"), "a.toml".as_ref()).unwrap();
            let rule = &config.policy.rules[0];
            assert_eq!(meaning(&rule.limit, rule.key.is_some(), "here"), words);
        }
    }
}
