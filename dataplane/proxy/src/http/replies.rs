//! What the proxy says in a server's place.

use std::rc::Rc;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, DATE, RETRY_AFTER};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, Version};
use ratewall_limits::{LimitInfo, RejectResponse, RequestRefusal, ResponseBody, write_redirect_path};
use ratewall_shared::policy::Action;

use super::download::Reply;
use super::headers;
use crate::conn::{Conn, Fault};
use crate::upstream::is_grpc;

/// An error ends an HTTP/2 stream with its reason, and closes an HTTP/1 connection.
pub(super) type Outcome = Result<Response<Reply>, h2::Error>;

pub(super) fn cancelled() -> h2::Error {
    h2::Reason::CANCEL.into()
}

/// Not REFUSED_STREAM, which asks the client to try again at once.
fn refused() -> h2::Error {
    h2::Reason::ENHANCE_YOUR_CALM.into()
}

/// The engine's time has no date in it. Nothing but this header depends on what is read here.
pub(super) fn add_date(headers: &mut HeaderMap) {
    if let Ok(now) = HeaderValue::try_from(httpdate::fmt_http_date(SystemTime::now().max(SystemTime::UNIX_EPOCH))) {
        headers.entry(DATE).or_insert(now);
    }
}

pub(super) fn status(status: StatusCode, version: Version, is_head: bool) -> Response<Reply> {
    let page = Bytes::from(format!("{status}\n"));
    let length = HeaderValue::from(page.len());
    let mut response = Response::new(Reply::Own((!is_head).then_some(page).into_iter().collect()));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    add_date(headers);
    headers.insert(CONTENT_LENGTH, length);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if status == StatusCode::SERVICE_UNAVAILABLE {
        headers.insert(RETRY_AFTER, 1.into());
    }
    if version != Version::HTTP_2 {
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

pub(super) fn reset(conn: &Rc<Conn>, version: Version) -> Outcome {
    if version != Version::HTTP_2 {
        conn.abort(Fault::Broken);
    }
    Err(refused())
}

pub(super) fn refuse(conn: &Rc<Conn>, refusal: &RequestRefusal, request: &Parts) -> Outcome {
    let version = request.version;
    match refusal.limit.action {
        _ if version == Version::HTTP_2 && is_grpc(&request.headers) => Ok(resource_exhausted(refusal)),
        Action::Respond(_) | Action::Redirect(_) => respond(refusal, request).ok_or_else(refused),
        Action::Reset => reset(conn, version),
        Action::Drop if version != Version::HTTP_2 => {
            let conn = Rc::clone(conn);
            conn.runtime.clone().post(move |engine| conn.flow().into_iter().for_each(|flow| engine.blackhole(flow)));
            Err(refused())
        }
        _ => Err(refused()),
    }
}

/// gRPC's refusal, which is a head alone. A client reads any HTTP error as the server being unavailable.
fn resource_exhausted(refusal: &RequestRefusal) -> Response<Reply> {
    let mut response = Response::new(Reply::Own(Default::default()));
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    add_date(headers);
    headers.insert("grpc-status", HeaderValue::from_static("8"));
    headers.insert("grpc-message", HeaderValue::from_static("rate limit exceeded"));
    headers.insert("grpc-retry-pushback-ms", refusal.retry_after_seconds.saturating_mul(1_000).into());
    response
}

/// A limit's page, lent without a copy.
struct Page(Arc<LimitInfo>);

impl AsRef<[u8]> for Page {
    fn as_ref(&self) -> &[u8] {
        if let Action::Respond(response) = &self.0.action { response.body.as_deref().unwrap_or_default() } else { &[] }
    }
}

/// What the inline path would send. HTTP/2 leaves out its `Connection`.
fn respond(refusal: &RequestRefusal, request: &Parts) -> Option<Response<Reply>> {
    let (reject, mut text) = (RejectResponse::for_refusal(refusal, request.method == Method::HEAD)?, Vec::new());
    let body = match reject.body {
        ResponseBody::Empty | ResponseBody::Page([]) => None,
        ResponseBody::Stock => reject.write_stock_page(&mut text).ok().map(|()| Bytes::copy_from_slice(&text)),
        ResponseBody::Page(_) => Some(Bytes::from_owner(Page(Arc::clone(&refusal.limit)))),
    };
    let mut response = Response::new(Reply::Own(body.into_iter().collect()));
    *response.status_mut() = StatusCode::from_u16(reject.status).ok()?;
    for (name, value) in reject.headers() {
        text.clear();
        value.write(|text| write_redirect_path(headers::view(request).target, text), &mut text).ok()?;
        let (name, value) = (HeaderName::try_from(name).ok()?, HeaderValue::from_bytes(text.trim_ascii()).ok()?);
        response.headers_mut().append(name, value);
    }
    add_date(response.headers_mut());
    Some(response)
}
