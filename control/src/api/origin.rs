//! Tells a request that another site made a browser send. Kemp's API changes things by GET, so no method is safe.

use http::HeaderMap;
use http::header::{HOST, ORIGIN, REFERER};

pub(super) fn is_cross_site(headers: &HeaderMap) -> bool {
    let all = |name| headers.get_all(name).into_iter().map(|value| value.to_str().unwrap_or_default());
    let host = headers.get(HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
    let mut sites = all("sec-fetch-site").peekable();
    // No page can forge this one. It also holds behind a proxy, and on a page that hides its origin as "null".
    if sites.peek().is_some() {
        return sites.any(|site| site != "same-origin" && site != "none");
    }
    all(ORIGIN.as_str()).chain(all(REFERER.as_str())).any(|url| !is_at(url, host))
}

fn is_at(url: &str, host: &str) -> bool {
    let authority = url.strip_prefix("https://").and_then(|rest| rest.split(['/', '?', '#']).next());
    authority.is_some_and(|theirs| theirs.trim_end_matches(":443").eq_ignore_ascii_case(host.trim_end_matches(":443")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_scripts_and_our_own_page_pass() {
        for (name, value, cross_site) in [
            ("user-agent", "curl", false),
            ("sec-fetch-site", "none", false),
            ("sec-fetch-site", "same-origin", false),
            ("sec-fetch-site", "same-site", true),
            ("sec-fetch-site", "cross-site", true),
            ("origin", "https://Wall.example:8443", false),
            ("origin", "https://wall.example", true),
            ("origin", "http://wall.example:8443", true),
            ("origin", "null", true),
            ("referer", "https://wall.example:8443/page?a", false),
            ("referer", "https://wall.example:8443@other.example/", true),
            ("referer", "https://other.example/wall.example:8443", true),
        ] {
            let request = http::Request::builder().header(HOST, "wall.example:8443").header(name, value);
            assert_eq!(is_cross_site(request.headers_ref().unwrap()), cross_site, "{name}: {value}");
        }
    }
}
