//! HTTP/1.x as it crosses the wire: where each message starts and ends.

mod head;
mod headers;
mod lines;
mod stream;

pub(crate) use head::{
    Body, Parsed, RequestHead, ResponseHead, Switch, Unfinished, is_http2_preface, is_switch_to_http2, parse_request,
    parse_response,
};
pub(crate) use headers::Flaw;
pub(crate) use stream::{Phase, Stream};
