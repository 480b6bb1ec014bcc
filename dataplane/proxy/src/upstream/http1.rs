//! HTTP/1.1 to a server.

use std::cell::Cell;
use std::future::poll_fn;
use std::rc::Rc;

use bytes::Bytes;
use hyper::client::conn::http1::{Builder, Parts, SendRequest};
use hyper_util::rt::TokioIo;
use ratewall_limits::Request;
use tokio::sync::oneshot::Sender;

use super::io::ServerIo;
use super::{MAX_HEADER_LINES, Upload};
use crate::conn::Spliced;

/// The stream after a 101, and what came behind that head.
pub(crate) type Upgraded = (ServerIo, Bytes);

/// Who wants the stream once HTTP is done with it.
pub(super) type Heir = Rc<Cell<Option<Sender<Upgraded>>>>;

/// A connection's task. It gives the stream back unless that is broken or has an heir.
pub(super) async fn run(io: ServerIo, opened: Sender<SendRequest<Upload>>, heir: Heir) -> Option<ServerIo> {
    let conn = Rc::clone(io.conn());
    let handshake = Builder::new()
        .title_case_headers(true)
        .max_headers(MAX_HEADER_LINES)
        .max_buf_size(Request::MAX_HEAD)
        .handshake(TokioIo::new(Spliced::new(io, conn)));
    let (sender, mut connection) = handshake.await.ok()?;
    _ = opened.send(sender);
    poll_fn(|context| connection.poll_without_shutdown(context)).await.ok()?;
    let Parts { io, read_buf, .. } = connection.into_parts();
    let Some(heir) = heir.take() else { return Some(io.into_inner().io) };
    _ = heir.send((io.into_inner().io, read_buf));
    None
}
