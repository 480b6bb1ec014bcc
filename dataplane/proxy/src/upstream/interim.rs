//! A server's 1xx responses, on their way to the client ahead of the final one.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Waker};

use http::{HeaderMap, Request, StatusCode};

use super::Feed;

/// For one request. Later ones are dropped.
const MAX_INTERIM: usize = 16;

#[derive(Default)]
struct Queue {
    heads: VecDeque<(StatusCode, HeaderMap)>,
    count: usize,
    waker: Option<Waker>,
}

/// hyper's callback must be `Send`, so there is a lock. Only one thread ever takes it.
#[derive(Clone, Default)]
pub(crate) struct Interim(Arc<Mutex<Queue>>);

impl Interim {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn push(&self, status: StatusCode, fields: &HeaderMap) {
        let mut queue = self.queue();
        if queue.count < MAX_INTERIM && status != StatusCode::SWITCHING_PROTOCOLS {
            queue.count += 1;
            queue.heads.push_back((status, fields.clone()));
            queue.waker.take().into_iter().for_each(Waker::wake);
        }
    }

    /// Collects those that answer `request` on HTTP/1.
    pub(crate) fn listen<B>(&self, request: &mut Request<B>) {
        let interim = self.clone();
        hyper::ext::on_informational(request, move |response| interim.push(response.status(), response.headers()));
    }

    /// The next to send, which may be our own 100 for `upload`. With none, this task is woken by the next.
    pub(crate) fn next(&self, upload: Option<&Feed>, context: &Context<'_>) -> Option<(StatusCode, HeaderMap)> {
        let mut queue = self.queue();
        let own = || upload.filter(|feed| feed.is_continue_due()).map(|_| (StatusCode::CONTINUE, HeaderMap::new()));
        let Some((status, fields)) = queue.heads.pop_front().or_else(own) else {
            queue.waker.get_or_insert_with(|| context.waker().clone());
            return None;
        };
        upload.filter(|_| status == StatusCode::CONTINUE).inspect(|feed| feed.on_continue());
        Some((status, fields))
    }
}
