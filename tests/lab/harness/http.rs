//! HTTP on a bare socket, for tests that must control every byte or see how a connection ends.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

#[derive(Debug)]
pub(crate) struct Response {
    pub(crate) status: u16,
    head: String,
    pub(crate) body: Vec<u8>,
}

impl Response {
    /// From a head and whatever follows it.
    pub(crate) fn parse(bytes: &[u8]) -> Self {
        let end = bytes.windows(4).position(|window| window == b"\r\n\r\n").expect("a whole response head");
        let head = String::from_utf8(bytes[..end].to_vec()).unwrap();
        Self { status: head[9..12].parse().unwrap(), head, body: bytes[end + 4..].to_vec() }
    }

    /// `None` if the connection is closed with nothing said.
    #[track_caller]
    pub(crate) fn read(stream: &mut TcpStream) -> Option<Self> {
        let mut response = Self::read_head(stream)?;
        response.body = vec![0; response.header("content-length").map_or(0, |len| len.parse().unwrap())];
        stream.read_exact(&mut response.body).expect("the whole body");
        Some(response)
    }

    #[track_caller]
    pub(crate) fn read_head(stream: &mut TcpStream) -> Option<Self> {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            let mut byte = [0];
            match stream.read_exact(&mut byte) {
                Ok(()) => head.extend(byte),
                Err(error) if error.kind() == ErrorKind::UnexpectedEof && head.is_empty() => {
                    return None;
                }
                Err(error) => panic!("{error}, after {:?}", String::from_utf8_lossy(&head)),
            }
        }
        Some(Self::parse(&head))
    }

    pub(crate) fn header(&self, name: &str) -> Option<&str> {
        let mut fields = self.head.lines().filter_map(|line| line.split_once(':'));
        fields.find(|(field, _)| field.eq_ignore_ascii_case(name)).map(|(_, value)| value.trim())
    }
}

/// `headers` are whole lines, each ending in CRLF.
pub(crate) fn head(method: &str, target: &str, headers: &str) -> String {
    format!("{method} {target} HTTP/1.1\r\nHost: lab.test\r\n{headers}\r\n")
}

/// Sends `request` and reads one response.
#[track_caller]
pub(crate) fn exchange(stream: &mut TcpStream, request: &str) -> Option<Response> {
    stream.write_all(request.as_bytes()).unwrap();
    Response::read(stream)
}

/// The status of a GET on an open connection.
#[track_caller]
pub(crate) fn get(stream: &mut TcpStream, target: &str) -> u16 {
    exchange(stream, &head("GET", target, "")).expect("a response").status
}
