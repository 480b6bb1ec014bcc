//! Address lists in the forms in which they are published and exported.
#![cfg(test)]

use std::fs;

use ratewall_shared::config::{Config, ConfigError};
use tempfile::TempDir;

const BOTH: &str = "192.0.2.0/24 2001:db8::/32";
const AWS: &str = r#"{"syncToken": "1700000000", "createDate": "2026-01-02-03-04-05",
  "prefixes": [
    {"ip_prefix": "192.0.2.0/24", "region": "GLOBAL", "service": "CLOUDFRONT", "network_border_group": "GLOBAL"},
    {"ip_prefix": "198.51.100.0/24", "region": "eu-west-1", "service": "EC2", "network_border_group": "eu-west-1"}],
  "ipv6_prefixes": [{"ipv6_prefix": "2001:db8::/32", "region": "eu-west-1", "service": "CLOUDFRONT"}]}"#;
const GITHUB: &str = r#"{"verifiable_password_authentication": false, "ssh_keys": ["ssh-ed25519 AAAA"],
  "hooks": ["192.0.2.0/24", "2001:db8::/32"], "actions": ["198.51.100.0/24"], "domains": {"website": ["*.example.com"]}}"#;

fn parse(config: &str, list: impl AsRef<[u8]>) -> Result<Config, ConfigError> {
    let directory = TempDir::new().unwrap();
    fs::write(directory.path().join("list"), list).unwrap();
    Config::parse(config, &directory.path().join("wall.toml"))
}

/// The networks, and then any warnings; or the error.
fn read(only: &str, list: impl AsRef<[u8]>) -> Result<String, String> {
    let source = if only.is_empty() { "'list'".to_owned() } else { format!("{{ path = 'list', only = {only} }}") };
    let config = parse(&format!("[[rule]]\nname = 'r'\nrate = '1/s'\nwhen.client_file = {source}"), list);
    let config = config.map_err(|error| error.message)?;
    let networks = config.policy.rules[0].when.clients.iter().flatten().map(ToString::to_string);
    Ok(networks.chain(config.warnings.iter().map(|warning| warning.message.clone())).collect::<Vec<_>>().join(" "))
}

#[test]
fn each_form_gives_its_networks_however_it_was_saved() {
    for (list, expected) in [
        (AWS, "192.0.2.0/24 198.51.100.0/24 2001:db8::/32"),
        (GITHUB, "192.0.2.0/24 2001:db8::/32 198.51.100.0/24"),
        (
            r#"{"creationTime": "2026-01-02T15:46:04.000000", "prefixes": [{"ipv4Prefix": "192.0.2.0/24"}, {"ipv6Prefix": "2001:db8::/32"}]}"#,
            BOTH,
        ),
        (
            "{\"cidr\":\"192.0.2.0\\/24\",\"sblid\":\"SBL1\"}\n{\"cidr\":\"2001:db8::/32\"}\n{\"type\":\"metadata\",\"records\":2}\n",
            BOTH,
        ),
        (
            r#"{"result": {"ipv4_cidrs": ["192.0.2.0/24"], "ipv6_cidrs": ["2001:db8::/32"], "etag": "a8"}, "success": true, "errors": []}"#,
            BOTH,
        ),
        (r#"{"addresses": ["192.0.2.0/24"], "ipv6_addresses": ["2001:db8::/32"]}"#, BOTH),
        (r#"{"192.0.2.0/24": {"why": "spam"}, "2001:db8::/32": 3}"#, BOTH),
        (r#"[{"start": "192.0.2.0", "end": "192.0.2.255"}, {"ip": "2001:db8::", "prefixLength": 32}]"#, BOTH),
        ("; Spamhaus DROP List\n192.0.2.0/24 ; SBL1 ; 198.51.100.1\n2001:db8::/32;SBL2\n", BOTH),
        ("# bad\ndeny 192.0.2.0/24; deny 2001:db8::/32;  # old\nallow all;\n", BOTH),
        ("allow 192.0.2.0/24;\nallow 2001:db8::/32 ;\ndeny all;\n", BOTH),
        ("set_real_ip_from 192.0.2.0/24;\nset_real_ip_from 2001:db8::/32;\nreal_ip_header CF-Connecting-IP;\n", BOTH),
        ("geo $bad {\n\tdefault 0;\n\t192.0.2.0/24\t1;\n  2001:db8::/32 1;\n}\n", BOTH),
        ("<RequireAll>\nRequire all granted\nRequire not ip 192.0.2.0/24 2001:db8::/32\n</RequireAll>\n", BOTH),
        ("Order allow,deny\nAllow from all\nDeny from 192.0.2.0/255.255.255.0\ndeny from 2001:db8::/32\n", BOTH),
        (
            "create a hash:ip family inet netmask 24\nadd a 192.0.2.0 timeout 5 comment \"by 198.51.100.1; #3\"\ncreate b hash:net family inet6\nadd b 2001:db8::/32\n",
            BOTH,
        ),
        (
            "*filter\n:INPUT ACCEPT [0:0]\n-A INPUT -s 192.0.2.0/24 -j DROP\n-A INPUT -s 2001:db8::/32 -j REJECT\nCOMMIT\n",
            BOTH,
        ),
        ("# DShield\n192.0.2.0\t192.0.2.255\t24\t812\tNET, Inc.\tUS\tabuse@example.com\n", "192.0.2.0/24"),
        ("Start\tEnd\tNetblock\tAttacks\n192.000.002.000\t192.000.002.255\t24\t812\n", "192.0.2.0/24"),
        (
            "2|ripencc|1|3|19830705|20260101|+0100\nripencc|*|ipv4|*|1|summary\nripencc|DE|asn|64496|1|20100101|allocated\nripencc|DE|ipv4|192.0.2.0|256|20100101|allocated\nripencc|DE|ipv6|2001:db8::|32|20100101|allocated\n",
            BOTH,
        ),
        ("Bad Net, Inc:192.0.2.0-192.0.2.255\n", "192.0.2.0/24"),
        (
            "Ticket,IP address,Note\n\"#1, old\",192.0.2.0/24,\"two\nlines, \"\"quoted\"\"\"\n,,\nno #2,2001:db8::/32,as 198.51.100.1\n",
            BOTH,
        ),
        ("sep=;\nNr;Netz;Grund\n1;192.0.2.0/24;böse\n;2001:db8::/32;\n", BOTH),
        (";Network;Mask\n;192.0.2.0;255.255.255.0\n;2001:db8::;32\n", BOTH),
        (
            "Last IP,First IP\n192.0.2.255,192.0.2.0\nLast IP,First IP\n2001:db8::1,2001:db8::\n",
            "192.0.2.0/24 2001:db8::/127",
        ),
        ("net,bits\n192.0.2.0,24.0\n2001:db8::,3.2e1\n", BOTH),
        (";;; IP list\n;198.51.100.1\n192.0.2.0/24\n\"# old, gone\",,\n2001:db8::/32\n", BOTH),
        ("ip\n192.0.2.*\n2001:db8::/32\n", BOTH),
        ("192.0.2.0/24,US,US-CA,San Jose,\n2001:db8::/32,DE,,,\n", BOTH),
        ("192.0.2.0 255.255.255.0 office\n- 2001:db8::/32\n", BOTH),
        ("192.0.2.0/24, 2001:db8::/32", BOTH),
        ("192.0.2.1\t9\n192.0.2.8\t30\n192.0.2.3\t24\n", "192.0.2.1/32 192.0.2.8/32 192.0.2.3/32"),
        (
            "    812 192.0.2.1\n[2001:db8::1]:80\n192.0.2.4-7\n::ffff:192.0.2.0/120",
            "192.0.2.1/32 2001:db8::1/128 192.0.2.4/30 192.0.2.0/24",
        ),
    ] {
        let windows = format!("\u{FEFF}{}", list.replace('\n', "\r\n"));
        let wide: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [list.as_bytes(), windows.as_bytes(), &wide] {
            assert_eq!(read("", bytes).as_deref(), Ok(expected), "{list}");
        }
    }
}

#[test]
fn only_takes_a_part() {
    for (only, list, expected) in [
        ("'cloudfront'", AWS, BOTH),
        ("['CLOUDFRONT', 'eu-west-1']", AWS, "2001:db8::/32"),
        ("'hooks'", GITHUB, BOTH),
        ("'OCI'", r#"[{"cidr": "192.0.2.0/24", "tags": ["OCI"]}, {"cidr": "::/0", "tags": ["OSN"]}]"#, "192.0.2.0/24"),
        ("'deny'", "allow 198.51.100.1;\ndeny 192.0.2.0/24;\n", "192.0.2.0/24"),
        ("'bad'", "add good 198.51.100.1\nadd bad 192.0.2.0/24\n", "192.0.2.0/24"),
        ("['src', 'DE']", "src,dst,land\n192.0.2.1,10.0.0.1,DE\n192.0.2.2,10.0.0.1,FR\n", "192.0.2.1/32"),
    ] {
        assert_eq!(read(only, list).as_deref(), Ok(expected), "{only} of {list}");
    }
    assert!(read("'S3'", AWS).unwrap_err().contains("goes by \"S3\"; give `only` its words, such as \"CLOUDFRONT\""));
}

#[test]
fn what_is_ambiguous_or_partly_unreadable_is_refused_with_the_reason() {
    for (list, reason) in [
        ("192.0.2.1,192.0.2.9", "list:1: \"192.0.2.1\" and \"192.0.2.9\" may be two entries, or the ends of a range"),
        ("192.0.2.1;192.0.2.9", "ends of a range"),
        ("192.0.2.1 192.0.2.2, 192.0.2.9 x", "ends of a range"),
        ("src,dst\n192.0.2.1,192.0.2.9", "list:2: both \"src\" and \"dst\" hold addresses"),
        ("ip,prefix\n192.0.2.0,n/a", "list:2: \"n/a\" under \"prefix\""),
        ("start,end\n192.0.2.0,#REF!", "\"#REF!\" under \"end\""),
        ("start,end\n192.0.2.9,192.0.2.1", "not a rising range"),
        ("192.0.2.0,24\n198.51.100.0,25", "list:1: the 24 after 192.0.2.0 may be a prefix length or a count"),
        ("allow 192.0.2.1;\ndeny 192.0.2.0/24;", "both `allow` and `deny`"),
        ("ip,action\n192.0.2.1,Allow\n192.0.2.2,Block", "both `Allow` and `Block`"),
        (r#"{"whitelist": ["192.0.2.1"], "blacklist": ["192.0.2.2"]}"#, "opposite things"),
        ("deny 192.0.2.1;\ndeny all;", "every address"),
        ("deny 192.0.2.1;\ninclude more.conf;", "list:2: \"more.conf\" is not read"),
        ("deny 192.0.2.1; deny example.com;", "\"example.com\" is not"),
        ("deny 192.0.2.0 0.0.0.255", "is not an address"),
        ("192.0.2.0/24 1;\n192.0.2.1 0;", "several sets"),
        ("add a 192.0.2.1\nadd b 192.0.2.2", "several sets (\"a\", \"b\")"),
        ("add a 192.0.2.0/24\nadd a 192.0.2.1 nomatch", "exception"),
        ("add a 192.0.2.1,tcp:80", "more than an address"),
        ("-A INPUT ! -s 192.0.2.1/32 -j DROP", "more than a source address"),
        ("! 192.0.2.1", "is not an address"),
        ("192.0.2.1 192.0.2.300", "\"192.0.2.300\" is not"),
        ("ip,note\n192.0.2.1,a\nexample.com,b", "list:3: \"example.com,b\" is not"),
        ("example.com,b\n192.0.2.1,a", "list:1: \"example.com,b\" is not"),
        ("ip,note\n192.0.2.1,\"a\n192.0.2.2,b\"", "list:2: a quote"),
        ("0.0.0.0 ads.example.com", "hosts file"),
        ("Too many requests from 192.0.2.1", "is not an address"),
        ("Not Found", "is not an address"),
        ("<!DOCTYPE html>\n<p> 192.0.2.1 </p>", "web page"),
        ("\x1F\u{8B}", "is not an address"),
        (&AWS[..200], "list:4: is not whole JSON"),
        (r#"{"message": "rate limited"}"#, "no address in it"),
        (r#"{"error": "banned", "ip": "192.0.2.1"}"#, "error message"),
        (r#"["192.0.2.1", "example.com"]"#, "\"example.com\" stands among addresses"),
        ("{\"ip\": \"192.0.2.1\"}\n{\"ip\": \"unknown\"}", "list:2: \"unknown\" stands among addresses"),
        (r#"{"you": "198.51.100.1", "list": ["192.0.2.1"]}"#, "both \"you\" and \"list\""),
    ] {
        let outcome = read("", list);
        assert!(outcome.as_ref().is_err_and(|error| error.contains(reason)), "{list}: {outcome:?}");
    }
    assert!(read("", b"\x1F\x8B\x08\0").unwrap_err().contains("unpack it"));
}

#[test]
fn an_empty_list_and_a_line_that_is_passed_over_are_warnings() {
    for (list, warning) in [
        (r#"{"prefixes": []}"#, "holds no address"),
        ("create a hash:net\n", "holds no address"),
        ("ip,note\n", "holds no address"),
        ("192.0.2.0;24\n", "list:1: the 24 after 192.0.2.0 may be a prefix length"),
        (";192.0.2.1;a\n", "holds no address"),
        ("Our worst,\nip,note\n192.0.2.1,a", "list:1: \"Our worst,\" is no address"),
    ] {
        let outcome = read("", list);
        assert!(outcome.as_ref().is_ok_and(|said| said.contains(warning)), "{list}: {outcome:?}");
    }
}

#[test]
fn proxies_and_exempt_clients_come_from_files_too() {
    let config = "[client]\nexempt = '203.0.113.1'\nexempt_file = { path = 'list', only = 'EC2' }\ntrusted_proxies_file = 'list'";
    let config = parse(config, AWS).unwrap();
    let client = &config.policy.client;
    assert_eq!(format!("{:?}", client.exempt), "[203.0.113.1/32, 198.51.100.0/24]");
    assert_eq!(format!("{:?}", client.trusted_proxies), "[192.0.2.0/24, 198.51.100.0/24, 2001:db8::/32]");
    let [warning] = &config.warnings[..] else { panic!("{:?}", config.warnings) };
    assert!(
        warning.line == Some(4) && warning.message.contains("several parts (\"CLOUDFRONT\", \"EC2\")"),
        "{warning}"
    );
}
