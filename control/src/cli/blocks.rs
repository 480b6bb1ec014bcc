//! `ratewall block`, `unblock` and `limited`.

use ratewall_shared::explain::LimitedList;
use ratewall_shared::message::{Block, Refusal, Reply, Request};
use serde_json::json;

use super::Output;
use super::args::Socket;
use super::layout::{Align, table, time};
use crate::socket::{call, unexpected};

pub(super) fn block(socket: &Socket, networks: &[String], duration: &str, confirmed: bool) -> Result<Output, Refusal> {
    let request = Request::Block { networks: networks.to_vec(), duration: duration.to_owned(), confirmed };
    order(socket, &request, |block| format!("blocked {} for {}\n", block.network, time(block.remaining_seconds)))
}

pub(super) fn unblock(socket: &Socket, networks: &[String]) -> Result<Output, Refusal> {
    order(socket, &Request::Unblock { networks: networks.to_vec() }, |block| format!("unblocked {}\n", block.network))
}

fn order(socket: &Socket, request: &Request, line: fn(&Block) -> String) -> Result<Output, Refusal> {
    let Reply::Blocks { blocks, warnings } = call(&socket.socket, request)? else { return Err(unexpected()) };
    let json = json!({ "ok": true, "blocks": blocks, "warnings": warnings });
    Ok(Output { text: blocks.iter().map(line).collect(), json, warnings })
}

pub(super) fn limited(socket: &Socket) -> Result<Output, Refusal> {
    let Reply::Limited { list, blocks } = call(&socket.socket, &Request::Limited)? else { return Err(unexpected()) };
    let json = json!({ "clients": list.clients, "complete": list.complete, "blocks": blocks });
    Ok(Output { text: listing(&list, &blocks), json, warnings: Vec::new() })
}

fn listing(list: &LimitedList, blocks: &[Block]) -> String {
    let note = |enforced| if enforced { String::new() } else { "only reported".to_owned() };
    let clients = list.clients.iter().map(|entry| {
        let wait = if entry.wait_seconds > 0.0 { time(entry.wait_seconds) } else { "-".to_owned() };
        vec![entry.client.clone(), entry.limit.clone(), wait, note(entry.enforced)]
    });
    let columns = [("Client", Align::Left), ("limit", Align::Left), ("wait", Align::Right), ("", Align::Left)];
    let mut clients = table(&columns, clients);
    if !list.complete {
        clients += "This list is incomplete: more clients were limited than could be recorded.\n";
    }
    let blocks = blocks.iter().map(|b| vec![b.network.clone(), time(b.remaining_seconds), note(b.enforced)]);
    let blocks = table(&[("Blocked", Align::Left), ("remaining", Align::Right), ("", Align::Left)], blocks);
    match (clients.is_empty(), blocks.is_empty()) {
        (true, true) => "Nobody is limited or blocked.\n".to_owned(),
        (false, false) => format!("{clients}\n{blocks}"),
        _ => clients + &blocks,
    }
}

#[cfg(test)]
mod tests {
    use ratewall_shared::explain::Limited;

    use super::*;

    #[test]
    fn the_listing_says_what_is_not_enforced_and_what_is_missing() {
        let client = Limited { client: "192.0.2.1".into(), limit: "login".into(), wait_seconds: 12.0, enforced: false };
        let block = Block { network: "198.51.100.0/24".into(), remaining_seconds: 90.0, enforced: true };
        let expected = "\
Client     limit  wait
192.0.2.1  login   12s  only reported
This list is incomplete: more clients were limited than could be recorded.

Blocked          remaining
198.51.100.0/24   1min 30s
";
        assert_eq!(listing(&LimitedList { clients: vec![client], complete: false }, &[block]), expected);
    }
}
