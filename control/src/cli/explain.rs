//! `ratewall explain`.

use std::net::SocketAddr;

use ratewall_shared::explain::{ExplainQuery, Explanation, LimitStatus};
use ratewall_shared::message::{ExplainArgs, Refusal, Reply, Request};
use ratewall_shared::text::printable;
use serde::Serialize;
use serde_json::json;

use super::Output;
use super::args::Explain;
use super::describe::number;
use super::layout::{Align, table, time};
use crate::socket::{call, unexpected};

/// What a limit would do to one more connection or request, mildest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Pass,
    Report,
    Delay,
    Refuse,
}

pub(super) fn run(asked: &Explain) -> Result<Output, Refusal> {
    let request = Request::Explain(ExplainArgs {
        client: asked.client.clone(),
        url: asked.url.clone(),
        method: asked.method.clone(),
        headers: asked.headers.clone(),
        service: asked.service.clone(),
        server: asked.server,
        port: asked.port,
        udp: asked.udp,
        vlan: asked.vlan,
    });
    let Reply::Explained { question: query, explanation, warnings } = call(&asked.socket.socket, &request)? else {
        return Err(unexpected());
    };
    let limits = &explanation.limits;
    let heads = ["Limit", "counts", "key", "left", "action", "now"].map(|head| (head, Align::Left));
    let (verdict, conclusion) = match explanation.no_server {
        true => (Verdict::Refuse, "Refused: no server that could take it is up.\n".to_owned()),
        false => (verdict(limits), conclusion(limits)),
    };
    let parts = [heading(&query, asked.vlan, &explanation), table(&heads, limits.iter().map(row)), conclusion];
    let text = parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n");
    let mut json = json!(explanation);
    json["question"] = json!(query);
    if let Some(vlan) = asked.vlan {
        json["question"]["vlan"] = json!(vlan);
    }
    json["verdict"] = json!(verdict);
    json["warnings"] = json!(warnings);
    Ok(Output { text, json, warnings })
}

fn heading(query: &ExplainQuery, vlan: Option<u16>, explanation: &Explanation) -> String {
    let mut client = explanation.client.clone();
    if client != query.client.to_string() {
        client += &format!(", connecting from {}", query.client);
    }
    client.extend(vlan.filter(|&id| id != 0).map(|id| format!(", on VLAN {id}")));
    if explanation.exempt {
        client += "; exempt from client limits and rules";
    }
    let (port, protocol) = (query.port, if query.udp { "UDP" } else { "TCP" });
    let place = query.server.map_or(format!("port {port}"), |server| SocketAddr::new(server, port).to_string());
    let service = explanation.service.as_ref().map_or("no service".to_owned(), |name| format!("service {name}"));
    let mut lines = vec![("Client", client), ("Server", format!("{place}, {protocol}, {service}"))];
    lines.extend(explanation.next_server.map(|server| ("Pool", format!("would choose {server}"))));
    let name =
        |name: &String| if name.is_empty() { "no server name".to_owned() } else { format!("server name {name}") };
    lines.extend(query.sni.as_ref().map(|sni| ("TLS", name(sni))));
    lines.extend(match (&query.request, explanation.inspected) {
        (Some(request), true) => {
            let host = if request.host.is_empty() { String::new() } else { format!(", host {}", request.host) };
            Some(("Request", format!("{} {}{host}", request.method, request.target)))
        }
        (Some(_), false) => Some(("Request", "not read: the port is not HTTP, or no request limit applies".to_owned())),
        (None, true) => Some(("Request", "none; add a URL to see the limits on requests".to_owned())),
        (None, false) => None,
    });
    lines.iter().map(|(title, text)| format!("{title:<9}{}\n", printable(text))).collect()
}

fn row(limit: &LimitStatus) -> Vec<String> {
    let mut left = Vec::new();
    left.extend(limit.left.zip(limit.burst).map(|(left, burst)| format!("{} of {}", number(left), number(burst))));
    left.extend(
        limit
            .open
            .zip(limit.concurrent)
            .map(|(open, most)| format!("{} of {} at once", number(most.saturating_sub(open)), number(most))),
    );
    left.extend(limit.class.as_ref().map(|class| format!("class {class}")));
    let now = match limit {
        LimitStatus { exceeded: true, wait_seconds, .. } if *wait_seconds > 0.0 => {
            format!("over for {}", time(*wait_seconds))
        }
        LimitStatus { exceeded: true, .. } => "over".to_owned(),
        LimitStatus { script: true, .. } => "a script decides".to_owned(),
        _ => "ok".to_owned(),
    };
    let key = match limit.key.as_deref() {
        None if limit.script => "-",
        None => "(all)",
        Some("") => "(empty)",
        Some(key) => key,
    };
    let left = if left.is_empty() { "-".to_owned() } else { left.join(", ") };
    vec![limit.name.clone(), limit.count.clone(), key.to_owned(), left, limit.action.clone(), now]
}

fn effect(limit: &LimitStatus) -> Verdict {
    match (limit.exceeded, limit.action.as_str(), limit.count.as_str()) {
        (false, ..) => Verdict::Pass,
        (_, "report", _) => Verdict::Report,
        // Policing slows a connection, and does not end it.
        (_, "delay", _) | (_, _, "bytes" | "packets") => Verdict::Delay,
        _ => Verdict::Refuse,
    }
}

fn verdict(limits: &[LimitStatus]) -> Verdict {
    limits.iter().map(effect).max().unwrap_or(Verdict::Pass)
}

fn conclusion(limits: &[LimitStatus]) -> String {
    let verdict = verdict(limits);
    let causes: Vec<&LimitStatus> = limits.iter().filter(|limit| effect(limit) == verdict).collect();
    let names =
        |limits: &[&LimitStatus]| limits.iter().map(|limit| printable(&limit.name)).collect::<Vec<_>>().join(", ");
    let wait = causes.iter().map(|limit| limit.wait_seconds).fold(0.0, f64::max);
    let wait = if wait > 0.0 { format!(" for {}", time(wait)) } else { String::new() };
    let outcome = match verdict {
        Verdict::Refuse => return format!("Refused by {}{wait}.\n", names(&causes)),
        Verdict::Delay => format!("Delayed by {}{wait}", names(&causes)),
        Verdict::Report => format!("Passes, and is reported by {}", names(&causes)),
        Verdict::Pass if limits.is_empty() => "Passes: no limit applies".to_owned(),
        Verdict::Pass => "Passes".to_owned(),
    };
    let scripts: Vec<&LimitStatus> = limits.iter().filter(|limit| limit.script && limit.action != "report").collect();
    if scripts.is_empty() {
        format!("{outcome}.\n")
    } else {
        format!("{outcome}, unless refused by the script of {}.\n", names(&scripts))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn over(name: &str, count: &str, action: &str, wait_seconds: f64) -> LimitStatus {
        let [name, count, action] = [name, count, action].map(str::to_owned);
        LimitStatus { name, count, action, exceeded: true, wait_seconds, ..LimitStatus::default() }
    }

    #[test]
    fn the_harshest_limit_gives_the_verdict() {
        let limits = [
            LimitStatus { exceeded: false, ..over("roomy", "requests", "drop", 0.0) },
            over("trial", "requests", "report", 500.0),
            over("policer", "bytes", "drop", 0.25),
            over("cap", "connections", "reset", 0.0),
            over("login", "requests", "respond", 12.0),
        ];
        let expected = [
            "Passes: no limit applies.\n",
            "Passes.\n",
            "Passes, and is reported by trial.\n",
            "Delayed by policer for 250ms.\n",
            "Refused by cap.\n",
            "Refused by cap, login for 12s.\n",
        ];
        assert_eq!([0, 1, 2, 3, 4, 5].map(|count| conclusion(&limits[..count])), expected);
        let script = LimitStatus { exceeded: false, script: true, ..over("tiers", "requests", "respond", 0.0) };
        assert_eq!(conclusion(&[script]), "Passes, unless refused by the script of tiers.\n");
    }
}
