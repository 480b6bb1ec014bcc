//! Prometheus metrics, at `/metrics`.

mod exposition;
mod families;
#[cfg(test)]
mod tests;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use http::header::{ALLOW, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use http::{Method, Response, StatusCode};
use ratewall_shared::message::{Reason, Refusal, Reply, Request};
use ratewall_shared::notices::PANIC_IN_METRICS;

use crate::Controller;
use crate::http::{Handler, Server};

pub(crate) fn bind(address: SocketAddr) -> Result<TcpListener, Refusal> {
    TcpListener::bind(address).map_err(|error| {
        Reason::Failed.because(format!(
            "metrics.listen: cannot listen on {address}: {error}; choose a free port on an address of this host"
        ))
    })
}

pub(crate) fn start(listener: TcpListener, controller: &Arc<Controller>) -> Result<Server, Refusal> {
    Server::start(listener, Metrics(Arc::clone(controller)), &PANIC_IN_METRICS)
        .map_err(|error| Reason::Failed.because(format!("cannot serve metrics: {error}")))
}

struct Metrics(Arc<Controller>);

impl Handler for Metrics {
    fn respond(&self, request: &http::Request<&[u8]>, _: SocketAddr) -> Response<Vec<u8>> {
        respond(&self.0, request)
    }
}

fn respond(controller: &Controller, request: &http::Request<&[u8]>) -> Response<Vec<u8>> {
    if request.uri().path() != "/metrics" {
        return text(StatusCode::NOT_FOUND, "The metrics are at /metrics.\n");
    }
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        let mut response = text(StatusCode::METHOD_NOT_ALLOWED, "Use GET.\n");
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return response;
    }
    match (controller.handle(&Request::Allowances), controller.handle(&Request::Stats)) {
        (Reply::Allowances(summaries), Reply::Stats(stats)) => {
            text(StatusCode::OK, families::render(&stats, &summaries))
        }
        _ => text(StatusCode::INTERNAL_SERVER_ERROR, "The statistics could not be read.\n"),
    }
}

fn text(status: StatusCode, body: impl Into<Vec<u8>>) -> Response<Vec<u8>> {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response
}
