//! HTTP/1 with a client (RFC 9112): one request after another. Between them it holds no buffer.

mod body;
mod request;
mod response;

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use body::Decoder;
use bytes::{Buf, Bytes, BytesMut};
use http::header::CONTENT_LENGTH;
use http::{Method, Response, StatusCode, Version};
use hyper::body::Body;
use request::{HeadReader, RequestHead};
use response::{Framing, Terms};
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::download::Reply;
use super::exchange::{self, Tunnel};
use super::{Client, Io, headers, poll_read, poll_write, replies};
use crate::conn::{Conn, Fault, InFlight};
use crate::engine::ProxyEvent;
use crate::upstream::{Feed, Interim, write_fields, write_last_chunk};

/// How far a request's body is read ahead of its server.
const READ_AHEAD: usize = 32 << 10;
/// What came before a break in a response gets this many pauses to reach a client that is then reset.
const BREAK_PAUSES: usize = 100;
const BREAK_PAUSE_NS: u64 = 20_000_000;

struct Connection {
    io: Box<dyn Io>,
    client: Rc<Client>,
    input: BytesMut,
    output: Vec<u8>,
    /// A request's body, until its end.
    upload: Option<(Feed, Decoder)>,
    /// No further request can be read.
    is_last: bool,
}

pub(super) async fn serve(io: Box<dyn Io>, client: Rc<Client>, tunnel: Rc<Cell<Option<Tunnel>>>) {
    client.conn.activity.is_http1.set(true);
    let mut this = Connection { io, client, input: BytesMut::new(), output: Vec::new(), upload: None, is_last: false };
    while !this.is_last {
        let mut reader = HeadReader::default();
        let answered = match poll_fn(|context| this.poll_head(&mut reader, context)).await {
            Some(Ok(head)) => this.exchange(head).await,
            Some(Err(status)) => this.refuse(status).await,
            None => None,
        };
        if answered.is_none() {
            break;
        }
        if let Some(tunnel) = tunnel.take() {
            if Box::pin(relay(&mut this.io, this.input.freeze(), tunnel)).await.is_none() {
                return this.client.conn.abort(Fault::Broken);
            }
            break;
        }
    }
    this.upload = None;
    // Dropping the stream closes it, whether or not TLS could say goodbye.
    let _ = this.io.shutdown().await;
}

impl Connection {
    /// `None` if no request is to come.
    fn poll_head(
        &mut self,
        reader: &mut HeadReader,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<RequestHead, StatusCode>>> {
        let (conn, activity) = (&self.client.conn, &self.client.conn.activity);
        loop {
            if activity.has_timed_out.get() && activity.head_since.get().is_some() {
                return Poll::Ready(Some(Err(StatusCode::REQUEST_TIMEOUT)));
            }
            if let Some(head) = reader.take(&mut self.input).transpose() {
                return Poll::Ready(Some(head.inspect_err(|_| conn.runtime.count(ProxyEvent::MalformedHead))));
            }
            if !self.input.is_empty() {
                // It may have come behind the last request.
                activity.head_since.set(activity.head_since.get().or(Some(conn.runtime.now.get())));
            } else if activity.is_closing.get() {
                return Poll::Ready(None);
            } else {
                self.input = BytesMut::new();
            }
            if !ready!(poll_read(&mut self.io, &mut self.input, context)) {
                return Poll::Ready(None);
            }
        }
    }

    async fn refuse(&mut self, status: StatusCode) -> Option<()> {
        self.is_last = true;
        self.respond(replies::status(status, Version::HTTP_11, false), Version::HTTP_11, false).await
    }

    /// `None` if the connection must close at once.
    async fn exchange(&mut self, RequestHead { head, length, is_last }: RequestHead) -> Option<()> {
        let (version, is_head, interim) = (head.version, head.method == Method::HEAD, Interim::default());
        self.is_last = is_last;
        let body = (length != Some(0)).then(|| {
            let (feed, body) = Feed::new(headers::expects_continue(&head));
            self.upload = Some((feed, Decoder::new(length)));
            body
        });
        let mut answer = exchange::start(&self.client, head, body, interim.clone());
        let response = poll_fn(|context| {
            self.feed(context);
            let answer = answer.as_mut().poll(context);
            while let Some((status, fields)) = interim.next(self.upload.as_ref().map(|(feed, _)| feed), context) {
                if version == Version::HTTP_11 {
                    response::write_status(&mut self.output, version, status, None);
                    write_fields(&mut self.output, &headers::strip_interim(fields));
                }
            }
            // An error here comes again with the response.
            if answer.is_pending() {
                _ = poll_write(&mut self.io, &mut self.output, context);
            }
            answer
        });
        let response = response.await.ok()?;
        drop((answer, interim));
        self.respond(response, version, is_head).await?;
        if self.upload.is_some() {
            // A server that has answered may still be reading.
            let _in_flight = InFlight::new(&self.client.conn);
            self.while_feeding(|this, _| match &this.upload {
                Some((feed, _)) if feed.is_unwanted() => Poll::Ready(None),
                Some(_) => Poll::Pending,
                None => Poll::Ready(Some(())),
            })
            .await?;
        }
        Some(())
    }

    /// Moves what it can of a request's body towards its server.
    fn feed(&mut self, context: &mut Context<'_>) {
        let Some((feed, decoder)) = &mut self.upload else { return };
        feed.watch(context);
        let is_whole = loop {
            match decoder.decode(&mut self.input, feed) {
                Some(false) if feed.unread() >= READ_AHEAD => return,
                Some(false) => match poll_read(&mut self.io, &mut self.input, context) {
                    Poll::Pending => return,
                    Poll::Ready(true) => {}
                    Poll::Ready(false) => break false,
                },
                end => break end.is_some(),
            }
        };
        self.is_last |= !is_whole;
        self.upload = None;
    }

    fn while_feeding<T>(
        &mut self,
        mut poll: impl FnMut(&mut Self, &mut Context<'_>) -> Poll<T>,
    ) -> impl Future<Output = T> {
        poll_fn(move |context| {
            self.feed(context);
            poll(self, context)
        })
    }

    async fn respond(&mut self, response: Response<Reply>, version: Version, is_head: bool) -> Option<()> {
        let (mut head, mut body) = response.into_parts();
        // An HTTP/2 server's body does not know its length.
        let length = body
            .size_hint()
            .exact()
            .or_else(|| headers::settle_length(&mut head.headers)?.or(body.is_end_stream().then_some(0)));
        let is_cut_short = self.upload.as_ref().is_some_and(|(feed, _)| feed.is_unwanted());
        let is_last = self.is_last || is_cut_short || self.client.conn.activity.is_closing.get();
        let terms = Terms { version, is_head, is_last, length };
        let framing;
        (framing, self.is_last) = response::write_head(&mut self.output, &head, terms);
        drop(head);
        let (mut data, mut trailers) = (Bytes::new(), None);
        while framing != Framing::NoBody && !body.is_end_stream() && trailers.is_none() {
            if !data.is_empty() {
                self.send(std::mem::take(&mut data), framing).await?;
            }
            let frame = self.while_feeding(|this, context| {
                let frame = Pin::new(&mut body).poll_frame(context);
                match frame.is_pending().then(|| poll_write(&mut this.io, &mut this.output, context)) {
                    Some(Poll::Ready(None)) => Poll::Ready(None),
                    _ => frame.map(Some),
                }
            });
            match frame.await? {
                Some(Ok(frame)) => match frame.into_data() {
                    Ok(more) => data = more,
                    Err(frame) => trailers = frame.into_trailers().ok(),
                },
                Some(Err(_)) => {
                    drop(body);
                    self.send(Bytes::new(), framing).await?;
                    // To a client that reads until the close, a clean one would say that the body is whole.
                    if framing == Framing::UntilClose {
                        Box::pin(reset_when_sent(&self.client.conn)).await;
                    }
                    return None;
                }
                None => break,
            }
        }
        // Its server is free for the next request, however slowly the client takes the rest.
        drop(body);
        self.send(data, framing).await?;
        if framing == Framing::Chunked {
            let mut trailers = trailers.unwrap_or_default();
            headers::strip_trailers(&mut trailers);
            write_last_chunk(&mut self.output, &trailers);
            self.send(Bytes::new(), framing).await?;
        }
        self.output = Vec::new();
        Some(())
    }

    /// Sends `output`, and then `data` without a copy.
    async fn send(&mut self, data: Bytes, framing: Framing) -> Option<()> {
        let is_chunk = framing == Framing::Chunked && !data.is_empty();
        if is_chunk {
            response::write_chunk_size(&mut self.output, data.len());
        }
        let start = std::mem::take(&mut self.output);
        let mut all = Buf::chain(&start[..], data).chain(if is_chunk { &b"\r\n"[..] } else { &[] });
        self.while_feeding(|this, context| {
            ready!(std::pin::pin!(this.io.write_all_buf(&mut all)).poll(context))?;
            Pin::new(&mut this.io).poll_flush(context)
        })
        .await
        .ok()
    }
}

/// Answers a connection whose requests will not be read.
pub(super) async fn refuse_connection(io: &mut impl Io, status: StatusCode) -> Option<()> {
    let (mut head, _) = replies::status(status, Version::HTTP_11, true).into_parts();
    head.headers.remove(CONTENT_LENGTH);
    let (terms, mut text) =
        (Terms { version: head.version, is_head: false, is_last: true, length: Some(0) }, Vec::new());
    response::write_head(&mut text, &head, terms);
    io.write_all(&text).await.ok()
}

async fn reset_when_sent(conn: &Rc<Conn>) {
    for _ in 0..BREAK_PAUSES {
        conn.runtime.sleep(BREAK_PAUSE_NS).await;
        if !conn.has_unsent() {
            break;
        }
    }
    conn.abort(Fault::Broken);
}

/// Copies both ways after a 101. `early` came behind the request's head.
async fn relay(client: &mut Box<dyn Io>, early: Bytes, tunnel: Tunnel) -> Option<()> {
    let Tunnel { server, guard, in_flight: _in_flight } = tunnel;
    let (mut server, late) = server.await.ok()?;
    [&guard.client.conn, server.conn()].iter().for_each(|conn| conn.activity.is_tunnel.set(true));
    server.write_all(&early).await.ok()?;
    client.write_all(&late).await.ok()?;
    client.flush().await.ok()?;
    drop((early, late));
    tokio::io::copy_bidirectional(client, &mut server).await.ok().map(drop)
}
