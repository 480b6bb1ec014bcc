//! What a rule does with the excess.

use std::time::Duration;

use super::Context;
use super::files::Files;
use super::node::{Fault, Node, Section};
use crate::policy::{Action, Count, Limit, Redirect, Response};

const REDIRECTS: [u16; 5] = [301, 302, 303, 307, 308];
const MAX_HEADER_VALUE: usize = 8_192;
const DEFAULT_MAX_DELAY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
enum Verb {
    Report,
    Drop,
    Reset,
    Close,
    Respond,
    Redirect,
    Delay,
}

const REPORT: (&str, Verb) = ("report", Verb::Report);
const DROP: (&str, Verb) = ("drop", Verb::Drop);
const RESET: (&str, Verb) = ("reset", Verb::Reset);
const CLOSE: (&str, Verb) = ("close", Verb::Close);
const RESPOND: (&str, Verb) = ("respond", Verb::Respond);
const REDIRECT: (&str, Verb) = ("redirect", Verb::Redirect);
const DELAY: (&str, Verb) = ("delay", Verb::Delay);

/// The keys that say more about an action, and the actions that each goes with. The first is implied.
const DETAILS: [(&str, &[Verb]); 6] = [
    ("location", &[Verb::Redirect]),
    ("keep_path", &[Verb::Redirect]),
    ("status", &[Verb::Respond, Verb::Redirect]),
    ("body", &[Verb::Respond]),
    ("body_file", &[Verb::Respond]),
    ("content_type", &[Verb::Respond]),
];

/// The actions that a rule may take, and the kind of rule in words.
fn allowed(count: Count, is_keyed: bool) -> (&'static [(&'static str, Verb)], &'static str) {
    let verbs: &[_] = match count {
        Count::Scans if !is_keyed => return (&[REPORT, RESET], "scans with no key"),
        Count::Requests => &[REPORT, DROP, RESET, CLOSE, RESPOND, REDIRECT, DELAY],
        Count::Failures | Count::Scans => &[REPORT, DROP, RESET, CLOSE, RESPOND, REDIRECT],
        Count::Connections => &[REPORT, DROP, RESET],
        Count::Packets | Count::Bytes => &[REPORT, DROP, DELAY],
    };
    (verbs, count.word())
}

/// Gives `limit`, which has its meter, its action.
pub(super) fn read(
    table: &Section<'_>,
    mut limit: Limit,
    is_keyed: bool,
    context: &Context<'_>,
) -> Result<Limit, Fault> {
    let (verbs, kind) = allowed(limit.count, is_keyed);
    let mut verb = table.read("action", |node| node.choice(verbs)).map_err(|mut fault| {
        fault.message += &format!(" for a rule that counts {kind}");
        fault
    })?;
    // "report" tries a rule out, so it may stand beside the details of the action that will replace it.
    let reports = verb.take_if(|verb| *verb == Verb::Report).is_some();
    // A request's delay has a bound, and the rest of the rule says what happens past it.
    let delays = verb.take_if(|verb| *verb == Verb::Delay && limit.count == Count::Requests).is_some();
    if delays || table.has("max_delay") {
        limit.max_delay = Some(max_delay(table, &limit, verb)?);
    }
    let default_status = if limit.average.is_some() { 503 } else { 429 };
    limit.action = match (with_details(table, verb, limit.count, is_keyed)?, limit.count) {
        (None, Count::Requests) if limit.average.is_some() => Action::Respond(Response::stock(default_status)),
        (None, Count::Scans) if !is_keyed => Action::Reset,
        (None, Count::Requests | Count::Failures | Count::Scans) => context.options.error_response.action(),
        (None, Count::Packets | Count::Bytes) if limit.block_for.is_none() => context.options.bandwidth.action(),
        (None | Some(Verb::Drop), _) => Action::Drop,
        (Some(Verb::Report), _) => Action::Report,
        (Some(Verb::Reset), _) => Action::Reset,
        (Some(Verb::Close), _) => Action::Close,
        (Some(Verb::Delay), _) if limit.block_for.is_some() => {
            let message =
                "shaping keeps traffic within the limit, so nothing is blocked; remove this, or use action = \"drop\"";
            return Err(table.fault_at("block_for", message));
        }
        (Some(Verb::Delay), _) => Action::Delay,
        (Some(Verb::Respond), _) => Action::Respond(response(table, default_status, context.files)?),
        (Some(Verb::Redirect), _) => Action::Redirect(redirect(table)?),
    };
    if reports {
        limit.only_report();
    }
    Ok(limit)
}

/// The action that is named, or else the one that its details imply.
fn with_details(
    table: &Section<'_>,
    mut verb: Option<Verb>,
    count: Count,
    is_keyed: bool,
) -> Result<Option<Verb>, Fault> {
    for (key, verbs) in DETAILS.into_iter().filter(|(key, _)| table.has(key)) {
        if !count.is_of_requests() {
            return Err(table.fault_at(key, "only a request can be answered; remove this, or set count = \"requests\""));
        }
        if count == Count::Scans && !is_keyed {
            let message =
                "with no key, the server has already answered when a scan is caught; remove this, or add key = \"$ip\"";
            return Err(table.fault_at(key, message));
        }
        if !verbs.contains(verb.get_or_insert(verbs[0])) {
            let needed = if verbs[0] == Verb::Respond { "respond" } else { "redirect" };
            return Err(table.fault_at(
                key,
                format!("the rule's action has no use for this; remove it, or use action = \"{needed}\""),
            ));
        }
    }
    Ok(verb)
}

/// `other` is the rule's action, if that is not to delay.
fn max_delay(table: &Section<'_>, limit: &Limit, other: Option<Verb>) -> Result<Duration, Fault> {
    let objection = if limit.count != Count::Requests {
        Some("only a rule that counts requests has a bound on its delay; remove this")
    } else if other.is_some() {
        Some("the rule's action has no use for this; remove it, or use action = \"delay\"")
    } else if limit.rate.is_none() {
        Some("a delay paces requests by a bucket; add a `rate`, or choose another action")
    } else if limit.average.is_some() {
        Some("a delay paces requests by a bucket; remove `average`, or choose another action")
    } else {
        None
    };
    if let Some(objection) = objection {
        return Err(table.fault_at(if table.has("max_delay") { "max_delay" } else { "action" }, objection));
    }
    let most = Limit::MAX_DELAY.as_secs();
    let read = |node: &Node<'_>| {
        let delay = node.duration(0..=most).ok().filter(|delay| *delay >= Duration::from_millis(1));
        delay.ok_or_else(|| node.expected(format!("a time from 1 ms to {most} seconds, such as \"500ms\" or \"5s\"")))
    };
    Ok(table.read("max_delay", read)?.unwrap_or(DEFAULT_MAX_DELAY))
}

fn response(table: &Section<'_>, default_status: u16, files: Files<'_>) -> Result<Response, Fault> {
    let status = table.read("status", |node| node.number(200..=599))?.unwrap_or(default_status);
    if REDIRECTS.contains(&status) {
        return Err(table.fault_at("status", format!("{status} is a redirect; give the rule a `location`")));
    }
    let (key, body, implied_type) = match (table.read("body", Node::text)?, table.get("body_file")) {
        (Some(_), Some(file)) => return Err(file.fault("the rule has a `body` too; keep one of the two")),
        (None, Some(file)) => files.page(&file).map(|(page, implied)| ("body_file", Some(page), implied))?,
        (text, None) => ("body", text.map(|text| text.as_bytes().to_vec()), None),
    };
    let length = body.as_ref().map_or(0, Vec::len);
    if length > Response::MAX_BODY {
        return Err(table.fault_at(key, format!("too long; keep it within {} MiB", Response::MAX_BODY >> 20)));
    }
    if length > 0 && matches!(status, 204 | 205 | 304) {
        return Err(table.fault_at(key, format!("a {status} has no body; remove it, or change the status")));
    }
    let content_type = table.read("content_type", header_value)?;
    if content_type.is_some() && body.is_none() {
        return Err(table.fault_at("content_type", "there is no body for it to describe; add `body`, or remove this"));
    }
    Ok(Response { status, body, content_type: content_type.or(implied_type.map(str::to_owned)) })
}

fn redirect(table: &Section<'_>) -> Result<Redirect, Fault> {
    let status = |node: &Node<'_>| {
        let status = node.number(0..=u16::MAX).ok().filter(|status| REDIRECTS.contains(status));
        status.ok_or_else(|| node.expected("301, 302, 303, 307 or 308 for a redirect"))
    };
    let location = table.read("location", header_value)?.ok_or_else(|| {
        table.fault_at("action", "a redirect needs a `location`; add one, as in location = \"https://example.com/\"")
    })?;
    let keep_path = table.read("keep_path", Node::flag)?.unwrap_or(false);
    Ok(Redirect { status: table.read("status", status)?.unwrap_or(302), location, keep_path })
}

/// A line break here would let the text add headers of its own.
fn header_value(node: &Node<'_>) -> Result<String, Fault> {
    let text = node.text()?;
    if text.trim().is_empty() || text.len() > MAX_HEADER_VALUE || text.contains(char::is_control) {
        return Err(node.expected(format!("one line of 1 to {MAX_HEADER_VALUE} bytes with no control characters")));
    }
    Ok(text.trim().to_owned())
}
