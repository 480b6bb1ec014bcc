//! The control socket. A connection carries one request and its reply, each a line of JSON.

mod listener;
mod server;

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use ratewall_shared::message::{MAX_REQUEST, Reason, Refusal, Reply, Request};

pub use listener::Listener;
pub use server::Server;

/// Long enough for a change to a very large file, or for a dataplane that is still starting.
const TIMEOUT: Duration = Duration::from_secs(120);

/// Sends one request to the ratewall at `socket`.
pub fn call(socket: &Path, request: &Request) -> Result<Reply, Refusal> {
    let path = socket.display();
    let line = line(request).map_err(|error| Reason::Invalid.because(error))?;
    if line.len() > MAX_REQUEST {
        return Err(too_long());
    }
    let stream = UnixStream::connect(socket).map_err(|error| {
        let cure = match error.kind() {
            ErrorKind::PermissionDenied => "use sudo, or join the socket's group",
            _ => "start `ratewall run`, or name its control.socket with --socket",
        };
        Reason::Failed.because(format!("cannot reach ratewall at {path}: {error}; {cure}"))
    })?;
    let reply = exchange(&stream, &line).map_err(|error| {
        Reason::Failed.because(format!("no answer from {path}: {error}; see ratewall's log for what became of it"))
    })?;
    match serde_json::from_slice(&reply) {
        Ok(Reply::Refused(refusal)) => Err(refusal),
        Ok(reply) => Ok(reply),
        Err(error) => Err(Reason::Failed
            .because(format!("cannot read the answer from {path}: {error}; use the same ratewall at both ends"))),
    }
}

/// For a reply of another kind than the request calls for.
pub(crate) fn unexpected() -> Refusal {
    Reason::Failed.because("the answer does not fit the request; use the same ratewall at both ends")
}

fn exchange(mut stream: &UnixStream, line: &[u8]) -> io::Result<Vec<u8>> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.write_all(line)?;
    let mut reply = Vec::new();
    BufReader::new(stream).read_until(b'\n', &mut reply)?;
    if reply.ends_with(b"\n") { Ok(reply) } else { Err(ErrorKind::UnexpectedEof.into()) }
}

fn line(message: &impl serde::Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    Ok(line)
}

fn too_long() -> Refusal {
    Reason::Invalid.because(format!("the request is over {} MiB; edit the file and reload", MAX_REQUEST >> 20))
}
