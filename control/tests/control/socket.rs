//! Who gets the socket's path, and clients that misbehave.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ratewall_control::socket::{Listener, Server, call};
use ratewall_shared::message::{Reply, Request};

use crate::Rig;

impl Rig {
    fn socket(&self) -> PathBuf {
        self.path.with_file_name("control.sock")
    }

    fn serve(&self) -> Server {
        Server::start(Listener::claim(&self.socket()).unwrap(), Arc::clone(&self.controller)).unwrap()
    }

    fn received(&self) -> u64 {
        let Ok(Reply::Stats(stats)) = call(&self.socket(), &Request::Stats) else { panic!("no statistics") };
        stats.packets.received
    }
}

fn why_not(path: &Path) -> String {
    Listener::claim(path).err().unwrap().message
}

#[test]
fn it_serves_owner_and_group_until_it_stops() {
    let rig = Rig::new("");
    let server = rig.serve();
    assert_eq!(fs::metadata(rig.socket()).unwrap().permissions().mode() & 0o777, 0o660);
    rig.record.lock().unwrap().stats.packets.received = u64::MAX;
    assert_eq!(rig.received(), u64::MAX);
    call(&rig.socket(), &Request::ResetStats).unwrap();
    assert_eq!(rig.received(), 0);
    drop(server);
    assert!(!rig.socket().exists());
    assert!(call(&rig.socket(), &Request::Stats).unwrap_err().message.contains("start `ratewall run`"));
}

#[test]
fn a_stale_socket_is_replaced_and_a_live_one_is_not() {
    let rig = Rig::new("");
    drop(UnixListener::bind(rig.socket()).unwrap());
    let _server = rig.serve();
    assert!(why_not(&rig.socket()).contains("already running"));
    assert_eq!(rig.received(), 0);
}

#[test]
fn a_path_that_cannot_be_a_socket_is_left_alone() {
    let rig = Rig::new("# mine\n");
    assert!(why_not(&rig.path).contains("no socket"));
    assert_eq!(rig.text(), "# mine\n");
    assert!(why_not(&rig.path.with_file_name("x".repeat(108))).contains("at most 107 bytes"));
}

#[test]
fn stalled_clients_block_nobody() {
    let rig = Rig::new("");
    let _server = rig.serve();
    let stall = |_| {
        let mut stream = UnixStream::connect(rig.socket()).unwrap();
        stream.write_all(b"{\"command\":").unwrap();
        stream.set_nonblocking(true).unwrap();
        stream
    };
    // More than are served at once, so the oldest must give way. The newest is still waited for.
    let mut stalled: Vec<_> = (0..80).map(stall).collect();
    assert_eq!(rig.received(), 0);
    assert_eq!(stalled[0].read(&mut [0]).unwrap(), 0);
    assert_eq!(stalled[79].read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
fn what_is_no_message_gets_an_explanation() {
    let rig = Rig::new("");
    let _server = rig.serve();
    let (mut stream, mut reply) = (UnixStream::connect(rig.socket()).unwrap(), String::new());
    stream.write_all(b"stats\n").unwrap();
    stream.read_to_string(&mut reply).unwrap();
    assert!(reply.contains("send one line of JSON"), "{reply}");
}

#[test]
fn long_requests_take_turns_and_an_unfinished_one_holds_up_no_short_one() {
    let rig = Rig::new("");
    let _server = rig.serve();
    // More than the socket buffers, so a write only ends once the server reads on.
    let padding = vec![b' '; 4 << 20];
    let [mut first, mut second] = [(); 2].map(|()| UnixStream::connect(rig.socket()).unwrap());
    first.write_all(&padding).unwrap();
    second.set_write_timeout(Some(std::time::Duration::from_millis(200))).unwrap();
    assert_eq!(second.write_all(&padding).unwrap_err().kind(), ErrorKind::WouldBlock);
    assert_eq!(rig.received(), 0);
    second.set_write_timeout(None).unwrap();
    for mut stream in [first, second] {
        let mut reply = String::new();
        stream.write_all(b"{\"command\": \"stats\"}\n").unwrap();
        stream.read_to_string(&mut reply).unwrap();
        assert!(reply.starts_with("{\"stats\""), "{reply}");
    }
}
