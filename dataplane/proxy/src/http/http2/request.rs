//! Makes a request's head or its trailers of decoded fields, if they are well formed (RFC 9113 section 8).

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, EXPECT, HOST, TE};
use http::request::Parts;
use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderValue, Method, StatusCode, Version};
use ratewall_limits::Request;

use super::hpack::{FIELD_OVERHEAD, Field};
use crate::http::{headers, target};

/// Room for most heads' fields.
const USUAL_FIELDS: usize = 12;

pub(super) enum Invalid {
    /// Its stream is reset.
    Malformed,
    Answer(StatusCode),
}

pub(super) struct Fields {
    /// `:method`, `:scheme`, `:authority` and `:path`.
    pseudo: [Option<Bytes>; 4],
    map: HeaderMap,
    size: usize,
    /// How much of that is looked at before the request has its task. Most values are only passed on.
    work: usize,
    is_malformed: bool,
}

impl Fields {
    pub(super) fn new(is_malformed: bool) -> Self {
        Self { pseudo: Default::default(), map: HeaderMap::with_capacity(USUAL_FIELDS), size: 0, work: 0, is_malformed }
    }

    pub(super) fn work(&self) -> usize {
        self.work
    }

    pub(super) fn add(&mut self, field: &Field) {
        let (name, value) = field.parts();
        let is_passed_on = matches!(field, Field::Valid(name, _) if name != CONTENT_LENGTH && name != EXPECT);
        self.size += name.len() + value.len() + FIELD_OVERHEAD;
        self.work += name.len() + if is_passed_on { 0 } else { value.len() } + FIELD_OVERHEAD;
        if self.size <= Request::MAX_HEAD && !self.is_malformed {
            self.is_malformed = self.try_add(field).is_none();
        }
    }

    fn try_add(&mut self, field: &Field) -> Option<()> {
        match field {
            Field::Valid(name, value) => {
                let is_allowed = if name == TE { value == "trailers" } else { !headers::is_http1_only(name) };
                is_allowed.then(|| self.map.try_append(name, value.clone()).ok().map(drop))?
            }
            Field::Other(name, value) => {
                let place =
                    [&b":method"[..], b":scheme", b":authority", b":path"].iter().position(|each| each == name)?;
                (self.map.is_empty() && self.pseudo[place].replace(value.clone()).is_none()).then_some(())
            }
        }
    }

    pub(super) fn into_trailers(mut self) -> Option<HeaderMap> {
        let is_valid = !self.is_malformed && self.size <= Request::MAX_HEAD && self.pseudo.iter().all(Option::is_none);
        headers::strip_trailers(&mut self.map);
        is_valid.then_some(self.map)
    }

    /// With the length that it gives for its body.
    pub(super) fn into_request(self, is_end: bool) -> Result<(Parts, Option<u64>), Invalid> {
        if self.size > Request::MAX_HEAD {
            return Err(Invalid::Answer(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE));
        }
        let ([Some(method), scheme, authority, path], false) = (self.pseudo, self.is_malformed) else {
            return Err(Invalid::Malformed);
        };
        let (mut head, ()) = http::Request::new(()).into_parts();
        (head.version, head.headers) = (Version::HTTP_2, self.map);
        head.method = Method::from_bytes(&method).map_err(|_| Invalid::Malformed)?;
        match (head.method == Method::CONNECT, scheme, path) {
            (true, None, None) if authority.is_some() => {}
            (false, Some(scheme), Some(path))
                if Scheme::try_from(&scheme[..]).is_ok() && matches!(path[..], [b'/', ..] | [b'*']) =>
            {
                target::set(&mut head, &path).map_err(|status| match status {
                    StatusCode::BAD_REQUEST => Invalid::Malformed,
                    status => Invalid::Answer(status),
                })?;
            }
            _ => return Err(Invalid::Malformed),
        }
        if let Some(authority) = authority {
            head.headers.insert(HOST, host(authority).ok_or(Invalid::Malformed)?);
        }
        match headers::settle_length(&mut head.headers).ok_or(Invalid::Malformed)? {
            Some(1..) if is_end => Err(Invalid::Malformed),
            length => Ok((head, length)),
        }
    }
}

fn host(authority: Bytes) -> Option<HeaderValue> {
    let start = authority.iter().rposition(|&byte| byte == b'@').map_or(0, |at| at + 1);
    let host = authority.slice(start..);
    (Authority::from_maybe_shared(authority).ok()?.as_str().len() == start + host.len()).then_some(())?;
    HeaderValue::from_maybe_shared(host).ok()
}
