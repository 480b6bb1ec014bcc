//! A connection as the byte stream that TLS and HTTP read and write.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use ratewall_limits::BackendId;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::{Conn, Fault, State};
use crate::engine::Peer;

/// Dropping it closes a client's connection. A server's is reset, which spares the server TIME-WAIT.
pub(crate) struct Stream(pub(crate) Rc<Conn>);

/// Holds a server's connection to the bandwidth of the sub-service that is using it.
#[derive(Default)]
pub(crate) struct Pacer {
    pub(crate) under: Cell<Option<BackendId>>,
    /// Bytes that have been paid for.
    credit: Cell<usize>,
    is_waiting: Cell<bool>,
}

impl Stream {
    /// Whether the peer begins with `prefix`. It reads nothing.
    pub(crate) async fn starts_with<const N: usize>(&self, prefix: &[u8; N]) -> bool {
        let decide = |start: &[u8]| (start == prefix || !prefix.starts_with(start)).then(|| start == prefix);
        self.peek::<N, _>(decide).await.unwrap_or(false)
    }

    /// Shows `decide` up to `N` unread bytes, until it has an answer or no more can come.
    pub(crate) async fn peek<const N: usize, T>(&self, decide: impl Fn(&[u8]) -> Option<T>) -> Option<T> {
        poll_fn(|context| {
            self.0.watch(context);
            let (mut start, tcp) = ([0; N], self.0.tcp.borrow());
            let len = start.iter_mut().zip(tcp.peek().into_iter().flatten()).map(|(to, from)| *to = *from).count();
            match decide(&start[..len]) {
                None if tcp.state() == State::Established => Poll::Pending,
                answer => Poll::Ready(answer),
            }
        })
        .await
    }

    fn check(&self, context: &Context<'_>) -> io::Result<()> {
        self.0.watch(context);
        self.0.fault.get().map_or(Ok(()), |_| Err(ErrorKind::ConnectionAborted.into()))
    }

    /// How many of `wanted` bytes may move now. The caller moves just that many.
    fn allowed(&self, wanted: usize) -> Poll<usize> {
        let pacer = &self.0.pacer;
        let Some(placement) = pacer.under.get() else { return Poll::Ready(wanted) };
        let allowed = wanted.min(pacer.credit.get());
        pacer.credit.set(pacer.credit.get() - allowed);
        if allowed > 0 {
            return Poll::Ready(allowed);
        }
        if !pacer.is_waiting.replace(true) {
            self.0.runtime.tasks.spawn(&self.0, wait_for_credit(Rc::clone(&self.0), placement, wanted));
        }
        Poll::Pending
    }
}

async fn wait_for_credit(conn: Rc<Conn>, placement: BackendId, wanted: usize) {
    while conn.fault.get().is_none() {
        let now = conn.runtime.now.get();
        match conn.runtime.call(move |engine| engine.limiter().charge_sub(placement, wanted, now)).await {
            Ok(Ok(bytes)) => {
                conn.pacer.credit.set(conn.pacer.credit.get() + bytes);
                break;
            }
            Ok(Err(wait)) => conn.runtime.sleep(wait).await,
            Err(_) => break,
        }
    }
    conn.pacer.is_waiting.set(false);
    conn.wake();
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.check(context)?;
        let mut tcp = self.0.tcp.borrow_mut();
        let [waiting, _] = tcp.peek();
        if waiting.is_empty() {
            return match tcp.state() {
                _ if tcp.has_received_all() => Poll::Ready(Ok(())),
                State::Closed => Poll::Ready(Err(ErrorKind::ConnectionReset.into())),
                _ => Poll::Pending,
            };
        }
        let mut len = waiting.len().min(buffer.remaining());
        // The libraries read for as long as there is anything, and a client chooses what its bytes cost to decode.
        if self.0.peer == Peer::Client {
            let tasks = &self.0.runtime.tasks;
            if tasks.allowance() == 0 {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            len = len.min(tasks.allowance());
            tasks.spend(len);
        }
        let len = ready!(self.allowed(len));
        buffer.put_slice(&waiting[..len]);
        tcp.consume(len, self.0.runtime.now.get());
        self.0.activity.on_read(self.0.runtime.now.get());
        self.0.mark_dirty();
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.check(context)?;
        let mut tcp = self.0.tcp.borrow_mut();
        let wanted: usize = parts.iter().map(|part| part.len()).sum();
        if !tcp.may_send() {
            // A server may answer an upload early and close. On an error here, hyper would leave that answer unread.
            let may_have_answered = self.0.peer == Peer::Server && !self.0.activity.is_tunnel.get();
            return Poll::Ready(if may_have_answered { Ok(wanted) } else { Err(ErrorKind::BrokenPipe.into()) });
        }
        if wanted > 0 && tcp.room() == 0 {
            self.0.wants_room.set(true);
            return Poll::Pending;
        }
        let len = if wanted == 0 { 0 } else { ready!(self.allowed(wanted.min(tcp.room()))) };
        if tcp.queued() == 0 {
            self.0.activity.moved_at.set(self.0.runtime.now.get());
        }
        let written = parts.iter().fold(0, |written, part| written + tcp.write(&part[..part.len().min(len - written)]));
        self.0.mark_dirty();
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.tcp.borrow_mut().close();
        self.0.mark_dirty();
        Poll::Ready(Ok(()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let conn = &self.0;
        conn.is_released.set(true);
        let was_shut_down = !conn.tcp.borrow().may_send();
        if conn.is_opening() || (conn.peer == Peer::Server && !was_shut_down) {
            return conn.abort(Fault::Broken);
        }
        conn.tcp.borrow_mut().close();
        conn.activity.close(conn.runtime.now.get());
        conn.mark_dirty();
    }
}
