//! The `[api]` listener: HTTPS and authentication in front of the Kemp API and the web page.

mod access;
mod auth;
mod credentials;
mod kemp;
mod origin;
mod page;
mod throttle;
mod tls;

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};

use http::header::{CACHE_CONTROL, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Request, Response};
use ratewall_shared::config::ApiSettings;
use ratewall_shared::message::{Reason, Refusal};
use ratewall_shared::notices::PANIC_IN_API;
use ratewall_shared::stats::CertificateStats;
use ratewall_shared::sync::lock;

use crate::Controller;
use crate::http::{Handler, Server, plain};
use access::Access;
use auth::Authenticator;
use credentials::{ClaimedIdentity, Credentials};
use kemp::Kemp;

/// What in the table's files would stop a start, and its certificate. Makes no file, reads each once, and listens nowhere.
pub(crate) fn examine(settings: &ApiSettings) -> (Vec<String>, Option<CertificateStats>) {
    let (credentials, certificate) = (Credentials::read(settings), tls::examine(settings));
    (credentials.err().into_iter().chain(certificate.clone().err()).collect(), certificate.ok().flatten())
}

/// Everything that can fail at start, so that it fails before the dataplane touches a port.
pub(crate) struct Listener {
    socket: TcpListener,
    access: Access,
}

impl Listener {
    pub(crate) fn open(settings: &ApiSettings) -> Result<Self, Refusal> {
        let access = Access::read(settings).map_err(|why| Reason::Invalid.because(why))?;
        let listen = settings.listen;
        let socket = TcpListener::bind(listen).map_err(|error| {
            Reason::Failed.because(format!("api.listen: cannot listen on {listen}: {error}; choose a free address"))
        })?;
        Ok(Self { socket, access })
    }

    pub(crate) fn serve(self, controller: Arc<Controller>) -> Result<Server, Refusal> {
        let failed = |error| Reason::Failed.because(format!("cannot start the API: {error}"));
        let address = self.socket.local_addr().map_err(failed)?;
        let access = Arc::new(Mutex::new(self.access));
        controller.follow_reloads(Box::new(access::Reloader(Arc::clone(&access))));
        let api = Api { access, auth: Authenticator::default(), kemp: Kemp::new(Arc::clone(&controller)), controller };
        let server = Server::start(self.socket, api, &PANIC_IN_API).map_err(failed)?;
        tracing::info!("the API and the web page are at https://{address}/");
        Ok(server)
    }
}

struct Api {
    access: Arc<Mutex<Access>>,
    auth: Authenticator,
    kemp: Kemp,
    controller: Arc<Controller>,
}

impl Handler for Api {
    fn respond(&self, request: &Request<&[u8]>, peer: SocketAddr) -> Response<Vec<u8>> {
        let mut response = self.route(request, peer);
        for (name, value) in [(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")] {
            response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
        }
        response
    }

    fn tls(&self) -> Option<Arc<rustls::ServerConfig>> {
        Some(Arc::clone(&lock(&self.access).tls))
    }
}

impl Api {
    fn route(&self, request: &Request<&[u8]>, peer: SocketAddr) -> Response<Vec<u8>> {
        let (headers, credentials) = (request.headers(), Arc::clone(&lock(&self.access).credentials));
        let Some(format) = kemp::Format::of(request.uri().path()) else {
            let verdict = self.auth.admit(headers, ClaimedIdentity::basic(headers), &credentials, peer);
            return verdict.respond(|| page::respond(&self.controller, request), plain);
        };
        let call = match kemp::Call::read(request, format) {
            Ok(call) => call,
            Err(failure) => return format.respond(Err(failure), &[]),
        };
        let identity = call.identity().or_else(|| ClaimedIdentity::basic(headers));
        self.auth.admit(headers, identity, &credentials, peer).respond(
            || {
                let (outcome, warnings) = self.kemp.run(&call);
                format.respond(outcome, &warnings)
            },
            |status, text| format.respond(Err(kemp::Failure::new(status, text)), &[]),
        )
    }
}
