//! The files that a config names, as people and vendors save them.
#![cfg(test)]

#[path = "support/mmdb.rs"]
mod mmdb;

use std::fs;

use mmdb::{country, database, map, text};
use ratewall_shared::config::{Config, ConfigError};
use ratewall_shared::policy::{Action, Countries, Response, Rule};
use tempfile::TempDir;

const RULE: &str = "[[rule]]\nname = 'r'\nrate = '1/s'\n";
const DATABASE: &str = "options.country_database = 'geo.mmdb'\n";

/// A config's directory, which is not the working one.
struct Directory(TempDir);

impl Directory {
    fn with(name: &str, bytes: impl AsRef<[u8]>) -> Self {
        let directory = Self(TempDir::new().unwrap());
        directory.write(name, bytes);
        directory
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.0.path().join(name), bytes).unwrap();
    }

    fn parse(&self, text: &str) -> Result<Config, ConfigError> {
        Config::parse(text, &self.0.path().join("wall.toml"))
    }

    #[track_caller]
    fn rule(&self, keys: &str) -> Rule {
        self.parse(&format!("{RULE}{keys}")).unwrap().policy.rules.remove(0)
    }

    #[track_caller]
    fn clients(&self, keys: &str) -> Vec<String> {
        self.rule(keys).when.clients.unwrap().iter().map(ToString::to_string).collect()
    }

    /// The fault must be on the last line of `text`.
    #[track_caller]
    fn refuses(&self, text: &str, cause: &str, cure: &str) {
        let error = self.parse(text).unwrap_err();
        assert_eq!(error.line, Some(text.lines().count()), "{error}");
        assert!(error.message.contains(cause) && error.message.contains(cure), "{error}");
    }

    #[track_caller]
    fn countries(&self) -> Countries {
        self.parse(DATABASE).unwrap().policy.countries.unwrap()
    }
}

fn code(countries: &Countries, address: &str) -> String {
    countries.of(address.parse().unwrap()).map_or("none".to_owned(), |code| code.escape_ascii().to_string())
}

#[test]
fn a_list_reads_the_same_however_it_was_saved() {
    let list =
        "# Café\n\n192.0.2.1\n  198.51.100.0/24 ; SBL1\n\"2001:db8::/32\",\n// old\n203.0.113.4 - 203.0.113.8\t# x";
    let windows = format!("\u{FEFF}{}", list.replace('\n', "\r\n"));
    let saved: [Vec<u8>; 6] = [
        list.into(),
        list.replace('\n', "\r").into(),
        list.chars().map(|latin1| latin1 as u8).collect(),
        windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        windows.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        windows.into(),
    ];
    for bytes in saved {
        assert_eq!(
            Directory::with("a.txt", bytes).clients("when.client_file = 'a.txt'"),
            ["192.0.2.1/32", "198.51.100.0/24", "2001:db8::/32", "203.0.113.4/30", "203.0.113.8/32"]
        );
    }
}

#[test]
fn lists_add_up_and_an_empty_one_matches_nobody() {
    let directory = Directory::with("a.txt", "192.0.2.1");
    directory.write("b.txt", "# none yet\n");
    let both = "when = { client = '192.0.2.2', client_file = ['a.txt', 'b.txt'] }";
    assert_eq!(directory.clients(both), ["192.0.2.2/32", "192.0.2.1/32"]);
    assert_eq!(directory.clients("when.client_file = 'b.txt'"), [""; 0]);
    directory.write("b.txt", "0.0.0.0-255.255.255.255");
    assert_eq!(directory.clients("when.client_file = 'b.txt'"), ["0.0.0.0/0"]);
}

#[test]
fn a_fault_in_a_list_names_its_line_there() {
    let config = format!("{RULE}unless.client_file = 'a.txt'");
    for line in ["192.0.2.300", "192.0.2.0/33", "192.0.2.010", "www.example.com", "::9-::1"] {
        let directory = Directory::with("a.txt", format!("# Ours\r\n\r\n{line}\r\n"));
        directory.refuses(&config, &format!("a.txt:3: \"{line}\""), "one a line");
    }
    let warnings = Directory::with("a.txt", "\n192.0.2.9/24").parse(&config).unwrap().warnings;
    assert!(warnings[0].message.contains("a.txt:2: 192.0.2.9/24 means all of 192.0.2.0/24"), "{warnings:?}");
    let warnings = Directory::with("a.txt", "").parse(&config).unwrap().warnings;
    assert!(warnings[0].message.contains("a.txt: is empty"), "{warnings:?}");
}

#[test]
fn what_is_not_a_file_is_refused() {
    let directory = Directory::with("a.txt", "");
    for start in [
        "[[rule]]\nscript",
        "options.country_database",
        &format!("{RULE}body_file"),
        &format!("{RULE}when.client_file"),
    ] {
        directory.refuses(&format!("{start} = 'absent'"), "absent: cannot be read", "check the path");
        directory.refuses(&format!("{start} = '.'"), "is a directory", "ordinary file");
        directory.refuses(&format!("{start} = ''"), "not allowed", "a file's path");
    }
}

#[test]
fn a_page_is_sent_as_it_is_stored() {
    let page = b"\xEF\xBB\xBF{}\r\n\xFF";
    let directory = Directory::with("busy.JSON", page);
    let answer = |content_type: &str| {
        Action::Respond(Response { status: 429, body: Some(page.into()), content_type: Some(content_type.to_owned()) })
    };
    assert_eq!(directory.rule("body_file = 'busy.JSON'").limit.action, answer("application/json"));
    assert_eq!(directory.rule("body_file = 'busy.JSON'\ncontent_type = 'a/b'").limit.action, answer("a/b"));
    directory.refuses(&format!("{RULE}body = 'a'\nbody_file = 'busy.JSON'"), "`body` too", "keep one");
    directory.refuses(&format!("{RULE}status = 204\nbody_file = 'busy.JSON'"), "has no body", "remove it");
    directory.write("big", vec![0; Response::MAX_BODY]);
    directory.rule("body_file = 'big'");
    directory.write("big", vec![0; Response::MAX_BODY + 1]);
    directory.refuses(&format!("{RULE}body_file = 'big'"), "too long", "4 MiB");
}

#[test]
fn a_script_stands_in_for_the_meter_and_the_action() {
    let directory = Directory::with("a.lua", "\u{FEFF}local a\r\nreturn\r\n");
    let rule = "options.error_response = 429\n[[limiter]]\nname = 'api'\nrate = '5/s'\n[[rule]]\nname = 'r'\nscript = 'a.lua'\n";
    let config = directory.parse(rule).unwrap();
    assert_eq!(config.warnings, []);
    assert_eq!(config.policy.rules[0].script.as_ref().unwrap().source, "local a\nreturn\n");
    assert_eq!(config.policy.rules[0].limit.action, Action::Respond(Response::stock(429)));
    assert_eq!(config.policy.limiters[0].rate.unwrap().burst, 5);
    for trial in ["dry_run = true", "action = 'report'"] {
        assert_eq!(directory.parse(&format!("{rule}{trial}")).unwrap().policy.rules[0].limit.action, Action::Report);
    }
    for key in ["key = '$ip'", "rate = '1/s'", "concurrent = 1", "count = 'scans'", "action = 'drop'", "status = 403"] {
        directory.refuses(&format!("{rule}{key}"), "script", "remove this");
    }
}

#[test]
fn every_common_layout_gives_the_country() {
    let iso = |code| map(&[("iso_code", text(code))]);
    let networks = [
        ("10.0.0.0/24", map(&[("registered_country", iso("US")), ("country", iso("DE"))])),
        ("10.0.1.0/24", country("DE")),
        ("10.0.2.0/24", map(&[("continent", iso("EU")), ("registered_country", iso("FR"))])),
        ("10.0.3.0/24", map(&[("country", text("Japan")), ("country_code", text("JP"))])),
        ("10.0.4.0/24", map(&[("country", text("nl"))])),
        ("10.0.5.0/24", map(&[("country_short", text("SE"))])),
        ("10.0.6.0/24", map(&[("country_short", text("-"))])),
        ("255.255.255.255/32", country("SE")),
        ("2001:db8::/32", country("BR")),
    ];
    for (networks, ipv6) in [(&networks[..], "BR"), (&networks[..8], "none")] {
        let countries = Directory::with("geo.mmdb", database(networks)).countries();
        for last in [0, 255] {
            let found = [0, 1, 2, 3, 4, 5, 6, 7].map(|third| code(&countries, &format!("10.0.{third}.{last}")));
            assert_eq!(found, ["DE", "DE", "FR", "JP", "NL", "SE", "none", "none"]);
        }
        let others =
            ["9.255.255.255", "255.255.255.255", "::ffff:10.0.2.1", "2002:a00:301::1", "2001:db8::1", "2001:db9::"];
        assert_eq!(others.map(|address| code(&countries, address)), ["none", "SE", "FR", "JP", ipv6, "none"]);
    }
}

#[test]
fn a_damaged_database_is_refused_or_still_answers() {
    let whole = database(&[("10.0.0.0/8", country("DE")), ("2001:db8::/32", country("FR"))]);
    let directory = Directory::with("geo.mmdb", &whole[..whole.len() / 2]);
    directory.refuses(DATABASE, "cut short", "whole .mmdb file");
    let mut refused = 0;
    for (at, change) in (0..whole.len()).flat_map(|at| [(at, 0x01), (at, 0x20), (at, 0xFF)]) {
        let mut bytes = whole.clone();
        bytes[at] ^= change;
        directory.write("geo.mmdb", bytes);
        match directory.parse(DATABASE).map(|config| config.policy.countries.unwrap()) {
            Ok(countries) => {
                for found in ["10.0.0.1", "2001:db8::1"].map(|address| countries.of(address.parse().unwrap())) {
                    assert!(found.is_none_or(|code| code.iter().all(u8::is_ascii_uppercase)));
                }
            }
            Err(_) => refused += 1,
        }
    }
    assert!(refused > whole.len(), "only {refused} were noticed");
    directory.write("geo.mmdb", database(&[("10.0.0.0/8", map(&[("asn", text("AS1"))]))]));
    directory.refuses(DATABASE, "no country codes", "country or city database");
}

#[test]
fn countries_are_codes_that_the_database_knows() {
    let directory = Directory::with("geo.mmdb", database(&[("10.0.0.0/8", country("DE"))]));
    let rule = |codes| format!("{DATABASE}{RULE}when.country = {codes}");
    let config = directory.parse(&rule("['de', 'ZZ']")).unwrap();
    assert_eq!(config.policy.rules[0].when.countries, [*b"DE", *b"ZZ"]);
    assert!(matches!(&config.warnings[..], [warning] if warning.message.contains("no address in ZZ")));
    directory.refuses(&rule("'Germany'"), "Germany", "two-letter");
    directory.refuses(&rule("'UK'"), "UK", "\"GB\"");
    directory.refuses(&rule("[]"), "empty", "fill it");
}

#[test]
fn tls_is_a_table_or_a_list_and_a_key_is_never_shown() {
    const WEB: &str = "dataplane.address = '192.0.2.9/24'\n[[service]]\naddress = '192.0.2.10'\nport = 443\n";
    let directory = Directory::with("a.pem", "chain");
    directory.write("a.key", "hush");
    let config = directory.parse(&format!("{WEB}tls = [{{ certificate = 'a.pem', key = 'a.key' }}]")).unwrap();
    let service = &config.policy.services[0];
    assert!(service.is_proxied && service.certificates[0].key.text == "hush");
    assert!(!format!("{service:?}").contains("hush"));
    let together = directory.parse(&format!("{WEB}tls.certificate = 'a.pem'")).unwrap();
    assert_eq!(together.policy.services[0].certificates[0].key.text, "chain");
    for (tls, words) in [
        ("[]", "the list is empty"),
        ("{ key = 'a.key' }", "certificate"),
        ("{ certificate = 'a.pem', key = 'gone.key' }", "gone.key"),
        ("{ certificate = 'a.pem', key = '-----BEGIN PRIVATE KEY----- hush' }", "put it in a file"),
    ] {
        let error = directory.parse(&format!("{WEB}tls = {tls}")).unwrap_err().to_string();
        assert!(error.contains(words) && !error.contains("hush"), "{error}");
    }
}

#[test]
fn a_file_counts_towards_the_totals_each_time_that_it_is_named() {
    let rules = |count: usize, keys: &str| format!("[[rule]]\n{keys}\n").repeat(count);
    let directory = Directory::with("page", vec![b' '; 4 << 20]);
    assert!(directory.parse(&rules(8, "script = 'page'")).is_ok());
    directory.refuses(&rules(9, "script = 'page'"), "scripts come to over 32 MiB", "merge the rules");
    directory.refuses(&rules(65, "rate = '1/s'\nbody_file = 'page'"), "over 256 MiB", "merge the rules");
}
