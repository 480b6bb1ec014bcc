//! Dropping a proxy frees all that it holds, whatever it is in the middle of.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;

use ratewall_engine::CountingAllocator;

use super::*;

thread_local! {
    /// The blocks that this thread has allocated, less those that it has freed.
    static BLOCKS: Cell<isize> = const { Cell::new(0) };
}

struct Tally;

#[global_allocator]
static ALLOCATOR: Tally = Tally;

// SAFETY: each call goes to `CountingAllocator`, with the caller's promises.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Tally {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        BLOCKS.set(BLOCKS.get() + 1);
        // SAFETY: as above.
        unsafe { CountingAllocator.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        BLOCKS.set(BLOCKS.get() + 1);
        // SAFETY: as above.
        unsafe { CountingAllocator.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        BLOCKS.set(BLOCKS.get() - 1);
        // SAFETY: as above.
        unsafe { CountingAllocator.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: as above.
        unsafe { CountingAllocator.realloc(block, layout, size) }
    }
}

fn drop_a_busy_proxy() {
    let wall = start("[[rule]]\nwhen = { path = '^/slow' }\nrate = '1/s'\nburst = 1\naction = 'delay'");
    let exchange = |request: &[u8], response: &str| {
        let mut client = connect(&wall, client(1));
        let mut server = Peer::server(&wall, &client.say(ACK, request), 1).expect("a SYN");
        server.say(SYN | ACK, b"");
        server.say(ACK, response.as_bytes());
    };
    let upgrade = b"GET / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";
    exchange(upgrade, "HTTP/1.1 101 Go\r\nUpgrade: websocket\r\n\r\n");
    exchange(get("/").as_bytes(), "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf");
    exchange(b"GET / HTTP/1.1\r\nHost: a\r\nAuthorization: NTLM a\r\n\r\n", OK);
    exchange(&http2(255, 0x83, 4), "");
    backed_up(&wall, get("/").as_bytes());
    // One waits for its server's handshake, and one for its turn.
    (0..2).for_each(|_| drop(connect(&wall, client(2)).say(ACK, get("/slow").as_bytes())));
    Peer::client(&wall, wall.path(client(3)), 1, USUAL);
    // This leaves an idle connection to the server.
    exchange(get("/").as_bytes(), OK);
    let stats = wall.stats();
    assert_eq!([stats.proxy.clients, stats.proxy.servers, stats.requests.delayed], [9, 7, 1]);
}

#[test]
fn dropping_a_busy_proxy_frees_everything() {
    // Libraries keep a few blocks for each thread, from their first use.
    drop_a_busy_proxy();
    let before = BLOCKS.get();
    drop_a_busy_proxy();
    assert_eq!(BLOCKS.get(), before);
}
