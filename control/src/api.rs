//! The `[api]` listener: HTTPS and authentication in front of the Kemp API and the web page.

mod credentials;
mod gate;
mod kemp;
mod origin;
mod page;
mod throttle;
mod tls;

use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Request, Response};
use ratewall_shared::config::ApiSettings;
use ratewall_shared::message::{Reason, Refusal};

use crate::Controller;
use crate::http::{Server, plain};
use credentials::{Claim, Credentials};
use gate::Gate;
use kemp::Kemp;

/// What in the table's files would stop a start. Makes no file, and listens nowhere.
pub(crate) fn file_faults(settings: &ApiSettings) -> impl Iterator<Item = String> {
    [Credentials::read(settings).err(), tls::fault(settings)].into_iter().flatten()
}

/// Everything that can fail at start, so that it fails before the dataplane touches a port.
pub(crate) struct Listener {
    socket: TcpListener,
    tls: Arc<rustls::ServerConfig>,
    credentials: Credentials,
}

impl Listener {
    pub(crate) fn open(settings: &ApiSettings) -> Result<Self, Refusal> {
        let credentials = Credentials::read(settings).map_err(|why| Reason::Invalid.because(why))?;
        let tls = tls::configure(settings).map_err(|why| Reason::Invalid.because(why))?;
        let listen = settings.listen;
        let socket = TcpListener::bind(listen).map_err(|error| {
            Reason::Failed.because(format!("api.listen: cannot listen on {listen}: {error}; choose a free address"))
        })?;
        Ok(Self { socket, tls: Arc::new(tls), credentials })
    }

    pub(crate) fn serve(self, controller: Arc<Controller>) -> Result<Server, Refusal> {
        let failed = |error| Reason::Failed.because(format!("cannot start the API: {error}"));
        let address = self.socket.local_addr().map_err(failed)?;
        let api = Api { gate: Gate::new(self.credentials), kemp: Kemp::new(Arc::clone(&controller)), controller };
        let handler = Arc::new(move |request, peer| api.respond(&request, peer));
        let server = Server::start(self.socket, Some(self.tls), handler).map_err(failed)?;
        tracing::info!("the API and the web page are at https://{address}/");
        Ok(server)
    }
}

struct Api {
    gate: Gate,
    kemp: Kemp,
    controller: Arc<Controller>,
}

impl Api {
    fn respond(&self, request: &Request<Vec<u8>>, peer: SocketAddr) -> Response<Vec<u8>> {
        let mut response = self.route(request, peer);
        for (name, value) in [(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")] {
            response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
        }
        response
    }

    fn route(&self, request: &Request<Vec<u8>>, peer: SocketAddr) -> Response<Vec<u8>> {
        let headers = request.headers();
        let Some(format) = kemp::Format::of(request.uri().path()) else {
            return match self.gate.admit(headers, Claim::basic(headers), peer) {
                Ok(()) => page::respond(&self.controller, request),
                Err(denial) => denial.respond(plain),
            };
        };
        let call = match kemp::Call::read(request, format) {
            Ok(call) => call,
            Err(failure) => return format.respond(Err(failure)),
        };
        match self.gate.admit(headers, call.claim().or_else(|| Claim::basic(headers)), peer) {
            Ok(()) => format.respond(self.kemp.run(&call)),
            Err(denial) => denial.respond(|status, text| format.respond(Err(kemp::Failure::new(status, text)))),
        }
    }
}
