//! What a rule does with the excess.

use super::node::{Fault, Node, Section};
use crate::policy::{Action, Count, Options, Redirect, Response};

const REDIRECTS: [u16; 5] = [301, 302, 303, 307, 308];
const MAX_HEADER_VALUE: usize = 8_192;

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

/// The keys that say more about an action, and the actions that each goes with. The first is implied.
const DETAILS: [(&str, &[Verb]); 5] = [
    ("location", &[Verb::Redirect]),
    ("keep_path", &[Verb::Redirect]),
    ("status", &[Verb::Respond, Verb::Redirect]),
    ("body", &[Verb::Respond]),
    ("content_type", &[Verb::Respond]),
];

fn allowed(count: Count) -> &'static [(&'static str, Verb)] {
    match count {
        Count::Requests => {
            &[REPORT, DROP, RESET, ("close", Verb::Close), ("respond", Verb::Respond), ("redirect", Verb::Redirect)]
        }
        Count::Connections => &[REPORT, DROP, RESET],
        Count::Packets | Count::Bytes => &[REPORT, DROP, ("delay", Verb::Delay)],
    }
}

pub(super) fn read(table: &Section<'_>, count: Count, options: &Options) -> Result<Action, Fault> {
    let mut verb = table.read("action", |node| node.choice(allowed(count))).map_err(|mut fault| {
        fault.message += &format!(" for a rule that counts {}", count.word());
        fault
    })?;
    // "report" tries a rule out, so it may stand beside the details of the action that will replace it.
    let reports = verb.take_if(|verb| *verb == Verb::Report).is_some();
    for (key, verbs) in DETAILS.into_iter().filter(|(key, _)| table.has(key)) {
        if count != Count::Requests {
            return Err(table.fault_at(key, "only a request can be answered; remove this, or set count = \"requests\""));
        }
        if !verbs.contains(verb.get_or_insert(verbs[0])) {
            let needed = if verbs[0] == Verb::Respond { "respond" } else { "redirect" };
            return Err(table.fault_at(
                key,
                format!("the rule's action has no use for this; remove it, or use action = \"{needed}\""),
            ));
        }
    }
    let action = match (verb, count) {
        (None, Count::Requests) => options.error_response.action(),
        (None, Count::Packets | Count::Bytes) => options.bandwidth.action(),
        (None, Count::Connections) | (Some(Verb::Drop), _) => Action::Drop,
        (Some(Verb::Report), _) => Action::Report,
        (Some(Verb::Reset), _) => Action::Reset,
        (Some(Verb::Close), _) => Action::Close,
        (Some(Verb::Delay), _) => Action::Delay,
        (Some(Verb::Respond), _) => Action::Respond(response(table)?),
        (Some(Verb::Redirect), _) => Action::Redirect(redirect(table)?),
    };
    Ok(if reports { Action::Report } else { action })
}

fn response(table: &Section<'_>) -> Result<Response, Fault> {
    let status = table.read("status", |node| node.number(200..=599))?.unwrap_or(429);
    if REDIRECTS.contains(&status) {
        return Err(table.fault_at("status", format!("{status} is a redirect; give the rule a `location`")));
    }
    let body = table.read("body", Node::text)?;
    if body.is_some_and(|body| body.len() > Response::MAX_BODY) {
        return Err(table.fault_at("body", format!("too long; keep it within {} MiB", Response::MAX_BODY >> 20)));
    }
    if body.is_some_and(|body| !body.is_empty()) && matches!(status, 204 | 205 | 304) {
        return Err(table.fault_at("body", format!("a {status} has no body; remove it, or change the status")));
    }
    let content_type = table.read("content_type", header_value)?;
    if content_type.is_some() && body.is_none() {
        return Err(table.fault_at("content_type", "there is no body for it to describe; add `body`, or remove this"));
    }
    Ok(Response { status, body: body.map(|body| body.as_bytes().to_vec()), content_type })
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
