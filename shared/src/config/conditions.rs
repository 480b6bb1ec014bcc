//! A rule's `when` and `unless`.

use std::collections::HashSet;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::files::Usage;
use super::node::{Fault, Node, Section, Warnings};
use super::pattern::{Bare, Reader};
use super::{Context, client, schema};
use crate::policy::{Conditions, Count, Country, Field, Pattern, Protocol};

/// What an `unless` matches is let off, which is what `exempts` says.
pub(super) fn read(
    node: &Node<'_>,
    count: Count,
    exempts: bool,
    context: &Context<'_>,
    warnings: &mut Warnings,
) -> Result<Conditions, Fault> {
    let table = node.section(schema::CONDITIONS)?;
    let conditions = Conditions {
        services: table
            .read("service", |list| list.one_or_more(|node| service_name(node, &context.services)))?
            .unwrap_or_default(),
        clients: clients(&table, context, warnings)?,
        countries: table
            .read("country", |list| list.one_or_more(|node| country(node, context, warnings)))?
            .unwrap_or_default(),
        ports: table.read("port", |list| list.one_or_more(ports))?.unwrap_or_default(),
        protocol: table.read("protocol", any_protocol)?,
        vlans: table.read("vlan", |list| list.one_or_more(vlan))?.unwrap_or_default(),
        sni: table.read("sni", |node| server_name(node, count, context, warnings))?,
        text: text_conditions(&table, count, exempts, context, warnings)?,
    };
    if count.is_of_requests() && conditions.protocol == Some(Protocol::Udp) {
        return Err(table.fault_at("protocol", "UDP carries no requests; count connections, packets or bytes"));
    }
    if let Some(protocol @ Protocol::Other(0 | 43 | 44 | 51 | 60)) = conditions.protocol {
        let message = format!(
            "this never matches IPv6, where {protocol} is an extension header and is read through; name what follows it"
        );
        warnings.add("extension header", table.fault_at("protocol", message));
    }
    if let Some(protocol @ Protocol::Other(_)) = conditions.protocol {
        if !matches!(count, Count::Packets | Count::Bytes) {
            let message = format!("{protocol} has no connections or requests; set count = \"packets\" or \"bytes\"");
            return Err(table.fault_at("protocol", message));
        } else if !conditions.ports.is_empty() || !conditions.services.is_empty() {
            return Err(table.fault_at(
                "protocol",
                format!("only TCP and UDP are told apart by port, and not {protocol}; remove `port` and `service`"),
            ));
        }
    }
    Ok(conditions)
}

fn any_protocol(node: &Node<'_>) -> Result<Protocol, Fault> {
    let named = || node.text().ok().and_then(|text| Protocol::parse(text.trim()));
    let protocol = node.number(0..=u8::MAX).ok().map(Protocol::numbered).or_else(named);
    protocol
        .ok_or_else(|| node.expected("a name such as \"tcp\", \"udp\", \"icmp\" or \"gre\", or a number from 0 to 255"))
}

fn server_name(
    node: &Node<'_>,
    count: Count,
    context: &Context<'_>,
    warnings: &mut Warnings,
) -> Result<Pattern, Fault> {
    if count.is_of_requests() {
        return Err(node.fault(
            "this is for rules on connections, packets or bytes; match a request by `host`, or set count = \"connections\"",
        ));
    }
    Reader { field: &Field::Host, exempts: false, totals: context.files.totals, warnings }
        .of_condition(node, Bare::Regex)
}

fn service_name(node: &Node<'_>, services: &HashSet<&str>) -> Result<String, Fault> {
    let name = node.text()?;
    if services.contains(name) {
        return Ok(name.to_owned());
    }
    let nearest = schema::nearest(name, services.iter().copied());
    let nearest = nearest.map(|nearest| format!(" (the nearest is `{nearest}`)")).unwrap_or_default();
    Err(node.fault(format!("there is no service `{name}`{nearest}; add that [[service]], or change this rule")))
}

/// `client` and `client_file` make one list.
fn clients(table: &Section<'_>, context: &Context<'_>, warnings: &mut Warnings) -> Result<Option<Vec<IpNet>>, Fault> {
    client::networks(table, "client", context.files, Usage::Match, warnings)
}

fn country(node: &Node<'_>, context: &Context<'_>, warnings: &mut Warnings) -> Result<Country, Fault> {
    let code = node.as_text().unwrap_or_default().trim().to_ascii_uppercase();
    let country = Country::try_from(code.as_bytes()).ok().filter(|code| code.iter().all(u8::is_ascii_uppercase));
    let country = country.ok_or_else(|| node.expected("a country's two-letter ISO 3166 code, such as \"DE\""))?;
    if !context.countries_for(node)?.knows(country) {
        if code == "UK" {
            return Err(node.expected("\"GB\", the ISO 3166 code of the United Kingdom"));
        }
        let message = format!("the database has no address in {code}, so this matches nobody; check the code");
        warnings.add("unknown country", node.fault(message));
    }
    Ok(country)
}

fn ports(node: &Node<'_>) -> Result<RangeInclusive<u16>, Fault> {
    let Some(text) = node.as_text() else {
        return node.number(1..=u16::MAX).map(|port| port..=port);
    };
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if 0 < first && first <= last => Ok(first..=last),
        _ => Err(node.expected("a port from 1 to 65535, or a rising range such as \"8000-8099\"")),
    }
}

fn vlan(node: &Node<'_>) -> Result<u16, Fault> {
    let written = || node.as_text()?.trim().parse().ok().filter(|&id| id <= Conditions::MAX_VLAN);
    let id = node.number(0..=Conditions::MAX_VLAN).ok().or_else(written);
    id.ok_or_else(|| node.expected("a VLAN's number from 1 to 4094, or 0 for untagged frames"))
}

fn text_conditions(
    table: &Section<'_>,
    count: Count,
    exempts: bool,
    context: &Context<'_>,
    warnings: &mut Warnings,
) -> Result<Vec<(Field, Pattern)>, Fault> {
    let plain: [(&str, Field, Bare); 6] = [
        ("method", Field::Method, Bare::Regex),
        ("host", Field::Host, Bare::Regex),
        ("path", Field::Path, Bare::Regex),
        ("glob", Field::Path, Bare::Glob),
        ("query", Field::Query, Bare::Regex),
        ("user_agent", Field::UserAgent, Bare::Regex),
    ];
    let mut found: Vec<_> =
        plain.into_iter().filter_map(|(key, field, bare)| Some((table.get(key)?, field, bare))).collect();
    for key in ["header", "cookie"] {
        let Some(named) = table.get(key) else { continue };
        let pairs = named.pairs().filter(|pairs| !pairs.is_empty());
        for (name, node) in pairs.ok_or_else(|| named.expected(format!("{key} = {{ name = 'pattern' }}")))? {
            let separators = if key == "header" { "\"(),/:;<=>?@[\\]{}" } else { ";=" };
            if name.is_empty() || name.contains(|c: char| !c.is_ascii_graphic() || separators.contains(c)) {
                return Err(node.fault(format!("no {key} can have this name; leave out spaces and {separators}")));
            }
            let field =
                if key == "header" { Field::Header(name.to_ascii_lowercase()) } else { Field::Cookie(name.to_owned()) };
            found.push((node, field, Bare::Regex));
        }
    }
    let read = |(node, field, bare): (Node<'_>, Field, Bare)| {
        if !count.is_of_requests() {
            return Err(node.fault("only a request has this; remove the condition, or set count = \"requests\""));
        }
        let mut reader = Reader { field: &field, exempts, totals: context.files.totals, warnings };
        reader.of_condition(&node, bare).map(|pattern| (field, pattern))
    };
    found.into_iter().map(read).collect()
}

/// Of a service.
pub(super) fn protocol(node: &Node<'_>) -> Result<Protocol, Fault> {
    node.choice(&[("tcp", Protocol::Tcp), ("udp", Protocol::Udp)])
}
