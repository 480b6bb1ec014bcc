//! Puts into a request what hyper's HTTP/1 client will not write: a target with unusual bytes, and trailers that no
//! `Trailer` header has announced. Each replaces bytes that hyper is known to write next.

use std::cell::{Cell, RefCell};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Conn;

/// Of a connection to a server.
#[derive(Default)]
pub(crate) struct Splice {
    /// hyper flushes its stream only once it has written all that it holds.
    may_hold_bytes: Cell<bool>,
    on_flush: Cell<Option<Waker>>,
    /// What to write, and how many of hyper's bytes to leave out for it.
    next: RefCell<Option<Box<(Bytes, usize)>>>,
}

impl Splice {
    /// Has `bytes` sent for the next `len` that hyper is given. False if it may still hold earlier ones.
    pub(crate) fn replace(&self, len: usize, bytes: &Bytes) -> bool {
        let is_possible = !self.may_hold_bytes.get();
        if is_possible {
            self.next.replace(Some(Box::new((bytes.clone(), len))));
        }
        is_possible
    }

    /// For a body, which cannot know what hyper has done with its last bytes. `replace` fails until this task is woken.
    pub(crate) fn await_flush(&self, context: &Context<'_>) {
        self.may_hold_bytes.set(true);
        self.on_flush.set(Some(context.waker().clone()));
    }
}

/// The stream that hyper's HTTP/1 client is given.
pub(crate) struct Spliced<T> {
    pub(crate) io: T,
    conn: Rc<Conn>,
}

impl<T> Spliced<T> {
    pub(crate) fn new(io: T, conn: Rc<Conn>) -> Self {
        Self { io, conn }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Spliced<T> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(context, into)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Spliced<T> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, data: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(data)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { io, conn } = self.get_mut();
        conn.splice.may_hold_bytes.set(true);
        let mut next = conn.splice.next.borrow_mut();
        let Some((bytes, len)) = next.as_deref_mut() else { return Pin::new(io).poll_write_vectored(context, parts) };
        while !bytes.is_empty() {
            match ready!(Pin::new(&mut *io).poll_write(context, bytes))? {
                0 => return Poll::Ready(Ok(0)),
                written => bytes.advance(written),
            }
        }
        let left_out = parts.iter().map(|part| part.len()).sum::<usize>().min(*len);
        *len -= left_out;
        if *len == 0 {
            *next = None;
        }
        Poll::Ready(Ok(left_out))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.conn.splice.may_hold_bytes.set(false);
        self.conn.splice.on_flush.take().into_iter().for_each(Waker::wake);
        Pin::new(&mut self.io).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(context)
    }
}
