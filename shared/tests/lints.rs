//! What is said of patterns, keys and limits that load, and would do nothing.
#![cfg(test)]

use std::path::Path;

use ratewall_shared::config::Config;

const RULE: &str = "[[rule]]\nname = 'r'\nrate = '1/s'\n";

fn warnings(text: &str) -> Vec<String> {
    let config = Config::parse(text, Path::new("wall.toml")).unwrap();
    config.warnings.into_iter().map(|warning| warning.message).collect()
}

#[track_caller]
fn warned(text: &str, words: &str) {
    let warnings = warnings(text);
    assert!(matches!(&warnings[..], [only] if only.contains(words)), "{text}\n{warnings:?}");
}

fn url_rule(name: &str, pattern: &str) -> String {
    format!("[[url_rule]]\nname = '{name}'\nlimit = 1\npattern = '{pattern}'\n")
}

#[test]
fn a_pattern_that_can_never_match_is_a_warning_with_its_cure() {
    for (condition, cure) in [
        ("path = '^/price%20list$'", "a space for %20"),
        ("path = ['^/a', '(?i)caf%c3%a9']", "percent-decoded"),
        ("glob = '/a%2Fb/*'", "percent-decoded"),
        (r"path = '^/search\?q='", "move that part to `query`"),
        ("path = '^/search?q=1'", "move that part to `query`"),
        ("glob = '/search?q=*'", "move that part to `query`"),
        ("path = '^/a#top'", "leave out the #"),
        ("path = '^https://example.com/a'", "match the host by `host`"),
        ("path = 'https?://example.com/a'", "match the host by `host`"),
        ("path = '^(login|logout)$'", "start it with /"),
        ("glob = 'api/*'", "start it with /"),
        ("path = '^/a//b'", "resolved first"),
        (r"path = '/\./'", "resolved first"),
        ("glob = '/a/..'", "resolved first"),
        ("path = '^/odata/$metadata'", r"\$ for the sign"),
        (r#"path = "^/search\b""#, "single quotes"),
        ("glob = '^/api/.*'", "as a regular expression"),
        ("glob = '*.{pl,cgi}'", "write a list"),
        ("glob = '*.pl,*.cgi'", "write a list"),
        (r"query = '^\?a=1'", "after the ?"),
        ("query = 'q=a b'", "%20"),
        ("query = 'u=%2f'", "upper case"),
        ("query = 'u=%7E'", "are decoded"),
        ("host = 'example.com:8080'", "by `port`"),
        ("host = 'https://example.com'", "name alone"),
        (r"host = '^example\.com\.$'", "final dot"),
        ("host = 'bücher.example'", "xn--"),
        ("method = 'GET | POST'", "'a|b'"),
        ("cookie.a = '1; b=2'", "of its own"),
        ("user_agent = '^ curl'", "spaces around"),
    ] {
        warned(&format!("{RULE}when.{condition}"), cure);
        warned(&format!("{RULE}unless.{condition}"), cure);
    }
    warned(&format!("{RULE}count = 'connections'\nwhen.sni = 'example.com:443'"), "by `port`");
    for (pattern, cure) in [
        ("/price%20list.*", "percent-decoded"),
        ("^login", "start it with /"),
        ("^/a//b", "resolved first"),
        (r"^/a\?u=%2f", "upper case"),
        ("^/search?q=1", r"write \?"),
        ("http://example.com/a", "by `host`"),
    ] {
        warned(&url_rule("u", pattern), cure);
    }
}

#[test]
fn a_pattern_that_can_match_draws_no_warning() {
    let nested = format!("path = '^/{}a{}$'", "(".repeat(60), "b?){2,}".repeat(60));
    for condition in [
        r"path = ['login', '^/$', '^.*\.php$', '(^|/)a', '^/?a', '^/a/?$', '^/../b', '^/a/+b', '^\*$', '^/colou?r', '^/a\b']",
        r"path = ['^/\.well-known/', '/\.\.\.', '^/100%$', '%[0-9a-f]{2}', '\x2520', '^/a( |%20)b', '^/a[^?#]*$']",
        r"path = ['^/café$', '^/\pL+$', ';jsessionid=', '^/a$|^/b$', '^/a(\?.*)?$', '', '^/a//?b']",
        "glob = ['*', '*.pl', '/a/*/b?', '/odata/$metadata', '/a,b', '/{id}']",
        r"query = ['^$', 'a=%20', 'u=%2F', '(?i)u=%2f', 'u=http://a', 'a\?b', 'a( |\+)b']",
        r"host = ['^Example\.COM$', '^$', '^\[::1\]$', '2001:db8:', '^a\.?$', '^a(:80)?$', 'example.com.', '(?:a|b)\.c']",
        "method = ['get', 'PUT|POST']",
        "user_agent = ['^$', 'Mozilla/5.0 ', ' bot', 'a%20b', 'https://bot.example']",
        &nested,
    ] {
        assert_eq!(warnings(&format!("{RULE}when.{condition}")), [""; 0], "{condition}");
    }
    for pattern in [r"^/a\?q=b%20c", "q=%20", "^/.*%20", "https?://", "=http://a", r"\.\./", "[?&]colou?r=", "abc.com"]
    {
        assert_eq!(warnings(&url_rule("u", pattern)), [""; 0], "{pattern}");
    }
}

#[test]
fn no_example_draws_a_warning() {
    let examples = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../examples")).unwrap();
    let paths = examples.map(|entry| entry.unwrap().path());
    let configs: Vec<_> = paths.filter(|path| path.extension() == Some("toml".as_ref())).collect();
    assert!(configs.len() > 10);
    for path in configs {
        assert_eq!(Config::load(&path).unwrap().warnings, []);
    }
}

#[test]
fn a_subscript_that_is_only_text_is_a_warning() {
    let rule = |key| format!("{RULE}key = \"{key}\"");
    for (key, cure) in [
        ("$query{'api_key'}", "write $arg{'api_key'}"),
        ("$ip:$query['a']", "write $arg{'a'}"),
        ("$uri{2}", "write $segment{2}"),
        ("$ip{24}", "ipv4_prefix"),
        ("$cookie{'a'}{'b'}", "all of $cookie{'a'}"),
        ("$browser{", "remove it"),
    ] {
        warned(&rule(key), cure);
    }
    for key in ["$arg{'a'}:$segment{1}", "${query}{'a'}", "$ip[$port]", "{$ip}"] {
        assert_eq!(warnings(&rule(key)), [""; 0], "{key}");
    }
}

#[test]
fn a_limit_that_is_left_no_traffic_is_a_warning() {
    let service = "[[service]]\nname = 'web'\naddress = '192.0.2.1'\nport = 80\n";
    let exempt = "[client]\nexempt = ['10.0.0.0/8', '10.1.0.0/16', '2001:db8::/32']\n";
    let entry = |network| format!("{exempt}[[client.override]]\nnetwork = '{network}'\nmax_connections = 1");
    for (text, words) in [
        (format!("options.http_ports = []\n{RULE}"), "rule r can never apply"),
        (format!("client.exempt = '0.0.0.0/0'\n{RULE}"), "frees every"),
        (entry("10.2.0.0/16"), "override for 10.2.0.0/16 never applies"),
        (format!("{exempt}{RULE}when.client = ['10.2.0.1', '2001:db8::1']"), "are exempt"),
        (format!("{service}{RULE}count = 'packets'\nwhen = {{ service = 'web', protocol = 'udp' }}"), "`protocol`"),
        (format!("{RULE}when.client = []"), "is empty"),
        (format!("{service}{RULE}when = {{ service = 'web', port = 8080 }}"), "remove `port`"),
        (format!("{RULE}when.path = '^/a'\nunless.path = '^/a'"), "the same as"),
        (url_rule("all", "^/") + &url_rule("b", "^/b"), "since all matches first"),
        (url_rule("a", "^/b") + &url_rule("b", "^/b"), "since a matches first"),
        (service.replace("80", "443") + RULE, "rule r cannot see"),
    ] {
        warned(&text, words);
    }
    for text in [
        format!("options.http_ports = []\n{service}http = true\n{RULE}"),
        format!("options.http_ports = []\n{RULE}count = 'connections'"),
        entry("10.0.0.0/7"),
        format!("{exempt}{RULE}when.client = ['10.2.0.1', '11.0.0.1']"),
        url_rule("b", "^/b") + &url_rule("all", "^/"),
    ] {
        assert_eq!(warnings(&text), [""; 0], "{text}");
    }
}

#[test]
fn a_rule_on_an_ipv6_extension_header_draws_a_warning() {
    for (protocol, is_warned) in [("'ipv6-frag'", true), ("'ah'", true), ("0", true), ("'esp'", false)] {
        let text = format!("[[rule]]\nname = 'a'\ncount = 'packets'\nrate = '9/s'\nwhen.protocol = {protocol}");
        let warnings = Config::parse(&text, "test.toml".as_ref()).unwrap().warnings;
        assert_eq!(format!("{warnings:?}").contains("never matches IPv6"), is_warned, "{protocol}");
    }
}
