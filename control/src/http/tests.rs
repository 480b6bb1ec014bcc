use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering};

use ratewall_shared::notices::PANIC_IN_API;

use super::*;

#[derive(Default)]
struct Echo {
    panics_at_next_connection: AtomicBool,
}

impl Handler for Echo {
    fn respond(&self, request: &Request<&[u8]>, _: SocketAddr) -> Response<Vec<u8>> {
        let mut response = Response::new(request.body().to_vec());
        match request.uri().path() {
            "/panic" => panic!("in a call"),
            "/panic-later" => self.panics_at_next_connection.store(true, Ordering::SeqCst),
            "/guess" => {
                _ = response.extensions_mut().insert(Admission { is_authenticated: false, delay: EXCHANGE_TIME })
            }
            _ => {}
        }
        response
    }

    fn tls(&self) -> Option<Arc<rustls::ServerConfig>> {
        assert!(!self.panics_at_next_connection.swap(false, Ordering::SeqCst), "in a connection");
        None
    }
}

fn start() -> (Server, SocketAddr) {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (Server::start(listener, Echo::default(), &PANIC_IN_API).unwrap(), address)
}

fn send(address: SocketAddr, path: &str, rest: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(EXCHANGE_TIME / 2)).unwrap();
    _ = stream.write_all(format!("POST {path} HTTP/1.1\r\nConnection: close\r\n{rest}").as_bytes());
    stream
}

fn ask(address: SocketAddr, path: &str, rest: &str) -> String {
    let mut reply = Vec::new();
    _ = send(address, path, rest).read_to_end(&mut reply);
    String::from_utf8(reply).unwrap()
}

fn is_served(address: SocketAddr) -> bool {
    ask(address, "/", "Content-Length: 5\r\n\r\nhello").ends_with("\r\n\r\nhello")
}

#[test]
fn what_is_too_large_never_reaches_the_handler() {
    let (_server, address) = start();
    let numbers: String = (0..100_000).map(|number| number.to_string()).collect();
    assert!(ask(address, "/", &format!("Content-Length: {}\r\n\r\n{numbers}", numbers.len())).ends_with(&numbers));
    let chunked =
        |length| format!("Transfer-Encoding: chunked\r\n\r\n{length:x}\r\n{}\r\n0\r\n\r\n", "a".repeat(length));
    for (rest, status) in [
        (chunked(MAX_BODY), "200"),
        (chunked(MAX_BODY + 1), "413"),
        (format!("Content-Length: {}\r\n\r\n", MAX_BODY + 1), "413"),
        (format!("Long: {}\r\n\r\n", "a".repeat(2 * MAX_HEAD)), "431"),
    ] {
        assert_eq!(&ask(address, "/", &rest)[9..12], status);
    }
}

#[test]
fn a_panic_costs_its_call_or_its_connection_and_is_counted() {
    let (_server, address) = start();
    for _ in 0..2 * MAX_HANDLERS {
        assert!(ask(address, "/panic", "\r\n").starts_with("HTTP/1.1 500"));
    }
    ask(address, "/panic-later", "\r\n");
    assert_eq!([is_served(address), is_served(address)], [false, true]);
    assert_eq!(PANIC_IN_API.count(), 2 * MAX_HANDLERS as u64 + 1);
}

#[test]
fn guesses_and_unfinished_requests_from_the_same_address_keep_nobody_out() {
    let (_server, address) = start();
    let mut hogs = Vec::new();
    for _ in 0..connections::MAX_CONNECTIONS / 2 + 10 {
        hogs.extend([send(address, "/guess", "\r\n"), send(address, "/", "Content-Length: 9\r\n\r\n")]);
        assert!(is_served(address));
    }
    assert_eq!(hogs[0].read(&mut [0]).unwrap(), 0);
}
