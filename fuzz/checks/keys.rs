//! Key templates: what is parsed can be written out again, and the same request always finds the same bucket.
//!
//! An input is a template, then `||` and a request.

use ratewall_shared::policy::{Field, KeyPart, KeyTemplate};

use super::{SMALL, parts};
use crate::harness::*;

pub(crate) fn check(input: &[u8]) {
    let parts = parts(input);
    let text = String::from_utf8_lossy(parts[0]);
    let escaped: KeyTemplate = text.replace('$', "$$").parse().expect("any text can be escaped");
    assert_eq!(escaped.parts(), Vec::from_iter((!text.is_empty()).then(|| KeyPart::Text(text.to_string()))));

    let Ok(template) = text.parse::<KeyTemplate>() else { return };
    assert_eq!(template.to_string(), text);
    let again: KeyTemplate = template.parts().iter().map(spell).collect::<String>().parse().expect("a template");
    assert_eq!(again.parts(), template.parts());
    // A config file takes no longer one.
    if let Some(request) = parts.get(1).filter(|_| text.len() <= 1_024) {
        spend_twice(&template, request);
    }
}

fn spell(part: &KeyPart) -> String {
    let variable = match part {
        KeyPart::Text(text) => return text.replace('$', "$$"),
        KeyPart::Request(Field::Header(name)) => &format!("headers{{'{name}'}}"),
        KeyPart::Request(Field::Cookie(name)) => &format!("cookie{{'{name}'}}"),
        KeyPart::Request(Field::Method) => "method",
        KeyPart::Request(Field::Path) => "uri",
        KeyPart::Request(Field::Url) => "url",
        KeyPart::Request(Field::Query) => "query",
        KeyPart::Request(Field::Host) => "urlhost",
        KeyPart::Request(Field::UserAgent) => "browser",
        KeyPart::Ip => "ip",
        KeyPart::Service => "service",
        KeyPart::Port => "port",
        KeyPart::Country => "country",
        KeyPart::Flow => "flow",
        KeyPart::Sni => "sni",
        KeyPart::Protocol => "protocol",
        KeyPart::AuthUser => "auth_user",
    };
    format!("${{{variable}}}")
}

fn spend_twice(template: &KeyTemplate, request: &[u8]) {
    // One needs a database, and the other a rule on connections.
    if template.parts().iter().any(|part| matches!(part, KeyPart::Country | KeyPart::Sni)) {
        return;
    }
    let key: String = template.to_string().chars().map(|each| format!("\\U{:08x}", u32::from(each))).collect();
    let policy = format!("[client]\ntrusted_proxies = '10.0.0.0/8'\n{}key = \"{key}\"", allow_requests(1));
    let wall = Wall::with_sizes(SMALL, &policy);
    let [first, both] = [(); 2].map(|()| {
        wall.connect(client(1)).send(Outside, request);
        wall.stats().requests.admitted
    });
    assert_eq!(both, if template.parts().contains(&KeyPart::Flow) { 2 * first } else { first });
}
