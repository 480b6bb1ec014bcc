//! A panic anywhere in h2, which speaks to HTTP/2 servers, costs no other client anything. h2 traces each step, often
//! with its lock held, so a subscriber can make it panic there.

use std::cell::Cell;

use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

use super::*;

thread_local! {
    static STEPS_LEFT: Cell<Option<usize>> = const { Cell::new(None) };
}

struct Saboteur;

impl Subscriber for Saboteur {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.is_event()
    }

    fn event(&self, _: &Event<'_>) {
        if STEPS_LEFT.replace(STEPS_LEFT.get().and_then(|left| left.checked_sub(1))) == Some(0) {
            // A panic, without the hook and its backtrace.
            std::panic::resume_unwind(Box::new(()));
        }
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

/// A download, an upload that is answered early, one that goes on, and a cancelled request, all at once.
fn converse(wall: &Wall) -> Peer<'_> {
    let post = |stream| [frame(1, 4, stream, &[0x83, 0x86, 0x84, 1, 1, b'a']), frame(0, 0, stream, b"up")].concat();
    let mut client = connect(wall, client(1));
    let frames = client.say(ACK, &[PREFACE, &nth_get(0, &[]), &post(3), &post(5), &nth_get(3, &[])].concat());
    if let Some(mut server) = Peer::server(wall, &frames, 1) {
        let responses = [frame(1, 4, 1, &[0x88]), frame(0, 0, 1, b"some"), frame(1, 5, 3, &[0x88])].concat();
        client.hear(&server.say(SYN | ACK, b""));
        client.hear(&server.say(ACK, &[frame(4, 0, 0, &[]), frame(4, 1, 0, &[])].concat()));
        client.hear(&server.say(ACK, &responses));
    }
    client.say(ACK, &[frame(3, 0, 7, &[0, 0, 0, 8]), frame(0, 0, 5, b"more"), frame(0, 0, 3, b"late")].concat());
    client
}

#[test]
fn a_panic_at_any_step_of_http2_costs_only_its_connection() {
    // While there is only one subscriber, tracing lets the first thread to reach a step switch it off for all.
    let _second = tracing::Dispatch::new(Saboteur);
    let _subscribed = tracing::subscriber::set_default(Saboteur);
    let wall = start_with_http2_server("[[rule]]\nconcurrent = 5\nstatus = 429");
    let mut steps = 0;
    loop {
        let (mut bystander, mut server) = requested(&wall, wall.path(both_versions()[1]));
        STEPS_LEFT.set(Some(steps));
        let mut victim = converse(&wall);
        // Panics as it is taken apart count too.
        victim.say(RST, b"");
        let has_panicked = STEPS_LEFT.take().is_none();
        steps += usize::from(has_panicked);
        wall.leap(millis(1));
        let stats = wall.stats();
        assert_eq!(stats.notices["proxy_panic"] > 0, has_panicked, "step {steps}");
        let held = [stats.connections.active, stats.proxy.clients, stats.services[1].servers[0].active];
        assert_eq!((held, stats.requests.refused), ([1; 3], 0), "step {steps}");
        bystander.hear(&server.say(ACK, OK.as_bytes()));
        assert!(bystander.text().starts_with("HTTP/1.1 200"), "step {steps}");
        bystander.say(RST, b"");
        wall.reset_stats();
        assert_all_ends(&wall, seconds(20));
        wall.take();
        if !has_panicked {
            return assert!(steps > 100, "only {steps} steps");
        }
    }
}
