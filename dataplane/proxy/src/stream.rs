//! A link as the byte stream that TLS and HTTP read and write.

use std::cell::Cell;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use ratewall_limits::BackendId;
use smoltcp::socket::tcp::RecvError;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::Peer;
use crate::link::{Fault, Link};

/// Dropping it closes a client's connection. A server's is reset, which spares the server TIME-WAIT.
pub(crate) struct Stream(pub(crate) Rc<Link>);

/// Holds a server's connection to the bandwidth of the sub-service that is using it.
#[derive(Default)]
pub(crate) struct Pace {
    pub(crate) under: Cell<Option<BackendId>>,
    /// Bytes that have been paid for.
    credit: Cell<usize>,
    is_waiting: Cell<bool>,
}

impl Stream {
    /// Whether the peer begins with `prefix`. It reads nothing.
    pub(crate) async fn starts_with<const N: usize>(&self, prefix: &[u8; N]) -> bool {
        poll_fn(|context| {
            self.0.watch(context);
            let mut start = [0; N];
            let len = self.0.tcp.borrow_mut().socket().peek_slice(&mut start).unwrap_or(0);
            let may_get_more = self.0.state() == smoltcp::socket::tcp::State::Established;
            match len < N && prefix.starts_with(&start[..len]) && may_get_more {
                true => Poll::Pending,
                false => Poll::Ready(start == *prefix),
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
        let pace = &self.0.pace;
        let Some(placement) = pace.under.get() else { return Poll::Ready(wanted) };
        let allowed = wanted.min(pace.credit.get());
        pace.credit.set(pace.credit.get() - allowed);
        if allowed > 0 {
            return Poll::Ready(allowed);
        }
        if !pace.is_waiting.replace(true) {
            self.0.desk.tasks.spawn(&self.0, earn(Rc::clone(&self.0), placement, wanted));
        }
        Poll::Pending
    }
}

async fn earn(link: Rc<Link>, placement: BackendId, wanted: usize) {
    while link.fault.get().is_none() {
        let now = link.desk.now.get();
        match link.desk.ask(move |engine| engine.limiter().charge_sub(placement, wanted, now)).await {
            Some(Ok(bytes)) => {
                link.pace.credit.set(link.pace.credit.get() + bytes);
                break;
            }
            Some(Err(wait)) => link.desk.sleep(wait).await,
            None => break,
        }
    }
    link.pace.is_waiting.set(false);
    link.wake();
}

impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.check(context)?;
        let mut tcp = self.0.tcp.borrow_mut();
        let waiting = match tcp.socket().peek(usize::MAX) {
            Ok([]) => return Poll::Pending,
            Ok(data) => data.len(),
            Err(RecvError::Finished) => return Poll::Ready(Ok(())),
            Err(RecvError::InvalidState) => return Poll::Ready(Err(ErrorKind::ConnectionReset.into())),
        };
        let mut len = waiting.min(buffer.remaining());
        // The libraries read for as long as there is anything, and a client chooses what its bytes cost to decode.
        if self.0.peer == Peer::Client {
            let tasks = &self.0.desk.tasks;
            if tasks.allowance() == 0 {
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
            len = len.min(tasks.allowance());
            tasks.spend(len);
        }
        let len = ready!(self.allowed(len));
        let read = tcp.socket().recv(|data| (len, buffer.put_slice(&data[..len])));
        self.0.activity.on_read(self.0.desk.now.get());
        self.0.stir();
        Poll::Ready(read.map_err(|_| ErrorKind::ConnectionReset.into()))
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
        if !tcp.socket().may_send() {
            // A server may answer an upload early and close. On an error here, hyper would leave that answer unread.
            let may_have_answered = self.0.peer == Peer::Server && !self.0.activity.is_tunnel.get();
            return Poll::Ready(if may_have_answered { Ok(wanted) } else { Err(ErrorKind::BrokenPipe.into()) });
        }
        if wanted > 0 && tcp.room() == 0 {
            self.0.wants_room.set(true);
            return Poll::Pending;
        }
        let len = if wanted == 0 { 0 } else { ready!(self.allowed(wanted.min(tcp.room()))) };
        if tcp.socket().send_queue() == 0 {
            self.0.activity.moved_at.set(self.0.desk.now.get());
        }
        let written = parts.iter().fold(0, |written, part| written + tcp.write(&part[..part.len().min(len - written)]));
        self.0.stir();
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.tcp.borrow_mut().socket().close();
        self.0.stir();
        Poll::Ready(Ok(()))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let link = &self.0;
        link.is_released.set(true);
        let was_shut_down = !link.tcp.borrow_mut().socket().may_send();
        if link.is_opening() || (link.peer == Peer::Server && !was_shut_down) {
            return link.abort(Fault::Broken);
        }
        link.tcp.borrow_mut().socket().close();
        link.activity.close(link.desk.now.get());
        link.stir();
    }
}
