//! The web page: its files, and the control messages that it sends.

mod allowlist;

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use ratewall_shared::message::{Reason, Reply};

use crate::controller::Controller;

const CONTROL: &str = "/control";

/// Nothing but our own files runs or loads, and no string can become markup.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types 'none'";

macro_rules! assets {
    ($($name:literal),* $(,)?) => { &[$(($name, include_str!(concat!("page/assets/", $name)))),*] };
}

const ASSETS: &[(&str, &str)] = assets![
    "actions.js",
    "box.js",
    "chart.js",
    "dialogs.js",
    "dom.js",
    "entries.js",
    "fields.js",
    "form.js",
    "format.js",
    "history.js",
    "icon.svg",
    "index.html",
    "limited.js",
    "main.js",
    "settings.js",
    "style.css",
    "table.js",
    "top.js",
    "traffic.js",
];

/// The caller has authenticated `request`.
pub(super) fn respond(controller: &Controller, request: &Request<&[u8]>) -> Response<Vec<u8>> {
    let path = request.uri().path();
    if path == CONTROL {
        return control(controller, request);
    }
    let wanted = if path == "/" { Some("index.html") } else { path.strip_prefix("/page/") };
    let Some((name, text)) = ASSETS.iter().find(|(name, _)| Some(*name) == wanted) else {
        return response(StatusCode::NOT_FOUND, "text/plain", "There is nothing here; the page is at /.\n".into());
    };
    if !matches!(*request.method(), Method::GET | Method::HEAD) {
        return only("GET, HEAD");
    }
    response(StatusCode::OK, content_type(name), text.as_bytes().to_vec())
}

fn control(controller: &Controller, request: &Request<&[u8]>) -> Response<Vec<u8>> {
    if request.method() != Method::POST {
        return only("POST");
    }
    // Another site's form cannot send this type, and its scripts would need a preflight that we never grant.
    let given = request.headers().get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()?.split(';').next());
    if !given.is_some_and(|given| given.trim().eq_ignore_ascii_case("application/json")) {
        return refuse(StatusCode::UNSUPPORTED_MEDIA_TYPE, "send the message with Content-Type: application/json");
    }
    let message = match crate::json::read_request(request.body()) {
        Ok(message) => message,
        Err(refusal) => return json(StatusCode::BAD_REQUEST, &Reply::Refused(refusal)),
    };
    match allowlist::check(&message) {
        Ok(()) => json(StatusCode::OK, &allowlist::redact(&message, controller.handle(&message))),
        Err(why) => refuse(StatusCode::FORBIDDEN, &why),
    }
}

fn content_type(name: &str) -> &'static str {
    match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    }
}

fn only(methods: &'static str) -> Response<Vec<u8>> {
    let mut response = refuse(StatusCode::METHOD_NOT_ALLOWED, &format!("this path takes only {methods}"));
    response.headers_mut().insert(header::ALLOW, HeaderValue::from_static(methods));
    response
}

fn refuse(status: StatusCode, why: &str) -> Response<Vec<u8>> {
    json(status, &Reply::Refused(Reason::Invalid.because(why)))
}

fn json(status: StatusCode, reply: &Reply) -> Response<Vec<u8>> {
    match serde_json::to_vec(reply) {
        Ok(body) => response(status, "application/json", body),
        Err(error) => response(StatusCode::INTERNAL_SERVER_ERROR, "text/plain", error.to_string().into()),
    }
}

fn response(status: StatusCode, content_type: &'static str, body: Vec<u8>) -> Response<Vec<u8>> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    for (name, value) in [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
