//! From what an operator gives `explain` to the whole query that the dataplane needs.

use std::net::IpAddr;

use ratewall_shared::config::parse_network;
use ratewall_shared::explain::{ExplainQuery, ExplainRequest, Explanation};
use ratewall_shared::message::{ExplainArgs, Reason, Refusal};
use ratewall_shared::policy::{Action, ClientPolicy, Conditions, Piece, Policy, Protocol, Rule, Service};
use ratewall_shared::text::printable;

/// Also gives warnings about what had to be assumed.
pub(crate) fn resolve(args: &ExplainArgs, policy: &Policy) -> Result<(ExplainQuery, Vec<String>), Refusal> {
    // A network will do, since that is how `limited` names an IPv6 client.
    let client = parse_network(&args.client).map(|network| network.addr().to_canonical()).ok_or_else(|| {
        invalid(format!("`{}` is not a client's address; write it first, as in 192.0.2.7 /login", args.client))
    })?;
    let url = args.url.as_deref().map_or(Ok(Url::default()), Url::parse)?;
    let mut warnings = Vec::new();
    let (server, port, udp) = match &args.service {
        Some(name) => place_of(named_service(name, args, policy)?),
        None => destination(args, &url, policy, &mut warnings),
    };
    let service = policy.services.iter().find(|service| place_of(service) == (server, port, udp));
    let is_sealed = url.is_tls && service.is_none_or(|service| service.certificates.is_empty());
    let mut request = None;
    if args.url.is_some() || args.method.is_some() || !args.headers.is_empty() {
        if udp {
            return Err(invalid("requests are not read on UDP; leave out the URL, method and headers".to_owned()));
        }
        request = Some(build_request(args, &url, server)?).filter(|_| !is_sealed);
    }
    if is_sealed {
        warnings.push("no service with `tls` ends this TLS, so only the limits on the connection apply".into());
    }
    let subs = service.map_or(&[][..], |service| &service.pool.subs);
    if request.is_some() && subs.iter().any(|sub| sub.quota.requests_per_second > 0) {
        warnings.push("the request limits of its sub-services are not shown; `ratewall check` lists them".into());
    }
    warnings.extend(request.as_ref().and_then(|request| unnamed_client(client, request, &policy.client)));
    if args.vlan.is_some_and(|id| id > Conditions::MAX_VLAN) {
        return Err(invalid("a VLAN's number is from 1 to 4094; give 0 for untagged frames".to_owned()));
    } else if args.vlan.is_none() && policy.rules.iter().any(depends_on_vlan) {
        warnings.push("assuming untagged frames, and a rule depends on the VLAN; else give --vlan".into());
    }
    // RFC 6066 section 3: an address is not sent as a name.
    let sni = (url.is_tls && !udp).then(|| if url.address.is_some() { "" } else { url.host }.to_owned());
    Ok((ExplainQuery { client, server, port, udp, sni, request }, warnings))
}

fn depends_on_vlan(rule: &Rule) -> bool {
    std::iter::once(&rule.when).chain(&rule.unless).any(|conditions| !conditions.vlans.is_empty())
        || rule.key.iter().flat_map(|key| key.pieces()).any(|(_, piece)| piece == Some(&Piece::Vlan))
}

/// How to ask about a client behind `peer`, if that is a trusted proxy and the request names none.
fn unnamed_client(peer: IpAddr, request: &ExplainRequest, client: &ClientPolicy) -> Option<String> {
    client.trusted_proxies.iter().find(|proxy| proxy.contains(&peer))?;
    let has = |name: &str| {
        request.headers.iter().filter_map(|line| line.split_once(':')).any(|(own, _)| own.eq_ignore_ascii_case(name))
    };
    let cure = match client.address_from.header() {
        Some(name) if has(name) => return None,
        Some("forwarded") => "add -H 'forwarded: for=ADDR'".to_owned(),
        Some(name) => format!("add -H '{name}: ADDR'"),
        None => "give the address that its PROXY header would name in its place".to_owned(),
    };
    Some(format!("{peer} is a trusted proxy, and this request names no client behind it; {cure}"))
}

/// A request that would wait past its rule's `max_delay` meets the rule's other action.
pub(crate) fn mark_overlong_delays(explanation: &mut Explanation, policy: &Policy) {
    for status in explanation.limits.iter_mut().filter(|status| status.action == Action::Delay.word()) {
        if let Some(rule) = policy.rules.iter().find(|rule| rule.limit.name == status.name)
            && rule.limit.max_delay.is_some_and(|most| status.wait_seconds > most.as_secs_f64())
        {
            rule.limit.action.word().clone_into(&mut status.action);
        }
    }
}

fn invalid(message: String) -> Refusal {
    Reason::Invalid.because(message)
}

fn place_of(service: &Service) -> (Option<IpAddr>, u16, bool) {
    (Some(service.address), service.port, service.protocol == Protocol::Udp)
}

fn named_service<'a>(name: &str, args: &ExplainArgs, policy: &'a Policy) -> Result<&'a Service, Refusal> {
    if args.server.is_some() || args.port.is_some() || args.udp {
        return Err(invalid("a service has its own server, port and protocol; give it or them".to_owned()));
    }
    let found = policy.services.iter().find(|service| service.name == name);
    found.ok_or_else(|| Reason::NotFound.because(format!("no service is named `{name}`; see `ratewall service list`")))
}

/// Host names are not looked up: this machine may resolve them otherwise than clients do.
fn destination(
    args: &ExplainArgs,
    url: &Url<'_>,
    policy: &Policy,
    warnings: &mut Vec<String>,
) -> (Option<IpAddr>, u16, bool) {
    let server = args.server.or(url.address).map(|address| address.to_canonical());
    let port = args.port.or(url.port);
    let fits = |service: &&Service| {
        (service.protocol == Protocol::Udp) == args.udp
            && server.is_none_or(|server| server == service.address)
            && port.is_none_or(|port| port == service.port)
    };
    let is_given = server.is_some() && port.is_some();
    match policy.services.iter().filter(fits).collect::<Vec<_>>()[..] {
        [only] if !is_given => {
            let name = printable(&only.name);
            warnings.push(format!("assuming service {name}, the only one that fits; else give --server and --port"));
            return place_of(only);
        }
        [_, _, ..] => warnings.push("several services fit; name one with --service to be sure of its limits".into()),
        _ => {}
    }
    let http_ports = &policy.options.http_ports;
    let usual = http_ports.first().copied().filter(|_| !http_ports.contains(&80)).unwrap_or(80);
    (server, port.unwrap_or(usual), args.udp)
}

fn build_request(args: &ExplainArgs, url: &Url<'_>, server: Option<IpAddr>) -> Result<ExplainRequest, Refusal> {
    let method = args.method.as_deref().unwrap_or("GET");
    if !is_token(method) {
        return Err(invalid(format!("`{method}` is not a method; write one word, such as POST")));
    }
    let mut host = match server {
        Some(IpAddr::V4(address)) if url.authority.is_empty() => address.to_string(),
        Some(IpAddr::V6(address)) if url.authority.is_empty() => format!("[{address}]"),
        _ => url.authority.to_owned(),
    };
    let mut headers = Vec::new();
    for header in &args.headers {
        let (name, value) = header
            .split_once(':')
            .filter(|(name, value)| is_token(name) && !value.contains(['\r', '\n', '\0']))
            .ok_or_else(|| invalid(format!("`{header}` is not a header; write 'Name: value', on one line")))?;
        if name.eq_ignore_ascii_case("host") {
            value.trim().clone_into(&mut host);
        } else {
            headers.push(format!("{name}: {}", value.trim()));
        }
    }
    let slash = if url.target.starts_with('/') { "" } else { "/" };
    Ok(ExplainRequest { method: method.to_owned(), target: format!("{slash}{}", url.target), host, headers })
}

/// RFC 9110, 5.6.2.
fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
}

/// Split and not normalised, since the limits must see the target as a client would send it.
#[derive(Default)]
struct Url<'a> {
    is_tls: bool,
    authority: &'a str,
    host: &'a str,
    address: Option<IpAddr>,
    port: Option<u16>,
    target: &'a str,
}

impl<'a> Url<'a> {
    fn parse(text: &'a str) -> Result<Self, Refusal> {
        let fault = |cure: &str| invalid(format!("cannot read the URL `{text}`; {cure}"));
        if text.contains(|character: char| character == ' ' || character.is_control()) {
            return Err(fault("percent-encode its spaces and control characters"));
        }
        let sent = text.split_once('#').map_or(text, |(sent, _fragment)| sent);
        let (scheme_port, rest) = match sent.split_once("://").filter(|(scheme, _)| is_token(scheme)) {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (Some(80), rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (Some(443), rest),
            Some(_) => return Err(fault("start it with http://, https:// or /")),
            None => (None, sent),
        };
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        if authority.contains('@') {
            return Err(fault("give the user in an Authorization header"));
        }
        let (host, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
            Some((host, port)) => (host, Some(port.parse().map_err(|_| fault("its port must be 0 to 65535"))?)),
            None => (authority, None),
        };
        let address = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) => Some(IpAddr::V6(inner.parse().map_err(|_| fault("only an IPv6 address goes in [ ]"))?)),
            None if host.contains([':', '[', ']']) => return Err(fault("put an IPv6 address in [ ]")),
            None => host.parse().ok(),
        };
        Ok(Self { is_tls: scheme_port == Some(443), authority, host, address, port: port.or(scheme_port), target })
    }
}
