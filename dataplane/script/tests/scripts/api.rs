//! What a script can read, call and return.

use ratewall_script::{MAX_SPENDS, Outcome};
use ratewall_shared::policy::{Action, Redirect, Response};

use crate::mock::*;

#[test]
fn each_field_is_its_key_variable_byte_for_byte() {
    let fields = [
        ("ip", "$ip"),
        ("method", "$method"),
        ("host", "$urlhost"),
        ("path", "$uri"),
        ("query", "$query"),
        ("url", "$url"),
        ("protocol", "$protocol"),
        ("user_agent", "$browser"),
        ("auth_user", "$auth_user"),
        ("service", "$service"),
        ("country", "$country"),
        ("flow", "$flow"),
        ("header('X-Key')", "$headers{'x-key'}"),
        ("cookie('Id')", "$cookie{'Id'}"),
    ];
    for (field, variable) in fields {
        let mut host = Mock::with(variable, b"a\0\xff");
        let source = format!("spend('open', request.{field}) spend('open', request.header('missing'))");
        assert_eq!(run_on(&mut host, &source), Ok(PASS));
        assert_eq!(host.spent, [(b"a\0\xff".to_vec(), 1), (Vec::new(), 1)], "{field}");
    }
    assert_eq!(run_on(&mut Mock::with("$port", "8080"), "assert(request.port == 8080)"), Ok(PASS));
}

#[test]
fn spend_reports_the_wait_and_rounds_tokens_up() {
    let mut host = Mock::default();
    let source = "for _, tokens in ipairs { 0, 0.1, 7, '12', 1e30 } do assert(not spend('open', 5, tokens)) end
        local exceeded, wait = spend('full', '')
        assert(exceeded and wait == 2.5)";
    assert_eq!(run_on(&mut host, source), Ok(PASS));
    assert_eq!(host.spent.iter().map(|(_, tokens)| *tokens).collect::<Vec<_>>(), [0, 1, 7, 12, u32::MAX, 1]);
}

#[test]
fn spends_are_bounded_in_each_run() {
    let mut scripts = compile(&["while true do spend('open', '') end"]).unwrap();
    for _ in 0..2 {
        let mut host = Mock::default();
        let failure = scripts.run(0, &mut host).unwrap_err();
        assert_eq!(failure.to_string(), "test.lua:1: over the budget of 64 calls of spend");
        assert_eq!(host.spent.len(), MAX_SPENDS);
    }
}

#[test]
fn the_returned_value_chooses_the_action() {
    for source in ["", "return false", "return 'pass'", "return spend('open', '')"] {
        assert_eq!(run(source), Ok(PASS), "{source}");
    }
    let page = |status, content_type: &str| {
        Action::Respond(Response { status, body: Some(b"no".to_vec()), content_type: Some(content_type.to_owned()) })
    };
    let redirect = |status, keep_path| Action::Redirect(Redirect { status, location: "/x".to_owned(), keep_path });
    let refusals = [
        ("'refuse'", None),
        ("spend('full', '')", None),
        ("'drop'", Some(Action::Drop)),
        ("'reset'", Some(Action::Reset)),
        ("'close'", Some(Action::Close)),
        ("{ status = 503 }", Some(Action::Respond(Response::stock(503)))),
        ("{ body = 'no' }", Some(page(429, "text/plain; charset=utf-8"))),
        ("{ status = 403, body = 'no', content_type = 'text/html' }", Some(page(403, "text/html"))),
        ("{ location = '/x' }", Some(redirect(302, false))),
        ("{ location = '/x', status = 307, keep_path = true }", Some(redirect(307, true))),
    ];
    for (value, action) in refusals {
        assert_eq!(run(&format!("return {value}")), Ok(Outcome { action, refused: true }), "{value}");
    }
}

#[test]
fn a_senseless_answer_is_a_failure() {
    let answers = [
        ("429", "429; return"),
        ("'deny'", "\"deny\"; return"),
        ("{}", "a bad table"),
        ("request", "a bad table"),
        ("{ staus = 429 }", "a bad key, \"staus\""),
        ("{ status = 199 }", "a bad status"),
        ("{ status = 600 }", "a bad status"),
        ("{ status = 65536 + 429 }", "a bad status"),
        ("{ status = 302 }", "a bad status"),
        ("{ status = 429, location = '/' }", "a bad status"),
        ("{ status = 204, body = 'x' }", "a bad body"),
        ("{ body = ('x'):rep(65537) }", "a bad body"),
        ("{ status = 429, content_type = 'a/b' }", "a bad content_type"),
        (r"{ body = '', content_type = 'a\nb' }", "a bad content_type"),
        (r"{ location = '/\r\nSet-Cookie: a=b' }", "a bad location"),
        (r"{ location = '/\xff' }", "a bad location"),
        ("{ location = ('x'):rep(8193) }", "a bad location"),
        ("{ location = ' ' }", "a bad location"),
        ("{ location = '/', body = '' }", "a bad redirect"),
        ("{ status = 429, keep_path = true }", "a bad keep_path"),
    ];
    for (value, fault) in answers {
        assert_fails(&format!("return {value}"), &format!("test.lua: returned {fault}"));
    }
    assert!(run("return { body = ('x'):rep(65536) }").unwrap().refused);
}

#[test]
fn a_mistake_is_reported_with_its_line() {
    let mistakes = [
        ("return spend('typo', '')", "no [[limiter]] is named \"typo\""),
        ("spend('open')", "bad argument #2"),
        ("spend('open', '', -1)", "cannot spend -1 tokens"),
        ("spend('open', '', 0/0)", "cannot spend NaN tokens"),
        ("return request.uri", "there is no request.uri; it has ip, "),
        ("request:header('a')", "a name is needed; write request.header(\"name\")"),
        ("request.ip = 1", "request cannot be changed"),
        ("return nil + 1", "attempt to perform arithmetic"),
        ("error('mine')", "mine"),
        ("error({})", "table: "),
        ("table.insert({}, 5, 1)", "bad argument #2 to 'insert'"),
    ];
    for (line, cause) in mistakes {
        assert_fails(&format!("\u{feff}-- one\r\nlocal two\r\n{line}"), &format!("test.lua:3: {cause}"));
    }
    assert_eq!(compile(&["", "\nif then"]).err().unwrap(), "test.lua:2: unexpected symbol near 'then'");
}

#[test]
fn a_failure_that_quotes_the_request_is_one_short_line() {
    let mut host = Mock::with("$uri", [b"\n\x1b[2J\xff".as_slice(), &[b'x'; 9_000]].concat());
    let failure = run_on(&mut host, "error(request.path)").unwrap_err();
    assert!(failure.starts_with("test.lua:1: \\n\\u{1b}[2J\u{fffd}xxx") && failure.len() < 400, "{failure}");
}

#[test]
fn the_replaced_library_functions_work() {
    let source = "
        local function joined(...) return table.concat({ ... }, ' ') end
        local text = '/a/b.c'
        assert(text:starts_with('/a') and not text:starts_with('a'))
        assert(text:ends_with('.c') and not text:ends_with('b'))
        assert(text:contains('b.') and not text:contains('..'))
        assert(joined(text:find('/b')) == '3 4' and joined(text:find('.', -2, true)) == '5 5')
        assert(text:find('/', 2) == 3 and text:find('/', 4) == nil and text:find('/', math.mininteger) == 1)
        assert(text:find('', 7) == 7 and text:find('', 8) == nil)
        assert(table.concat(text:split('/'), '|') == '|a|b.c' and text:split('/', 2)[2] == 'a/b.c')
        assert(#('/'):rep(60000):split('/') == 256)
        assert(('ab'):rep(3, '-') == 'ab-ab-ab' and ('ab'):rep(-1, '-') == '')
        local list = {}
        table.insert(list, 'b') table.insert(list, 1, 'a') table.insert(list, 'c')
        assert(joined(table.unpack(list)) == 'a b c')
        assert(table.remove(list, 1) == 'a' and table.remove(list) == 'c' and joined(table.unpack(list)) == 'b')
        assert(table.remove({}) == nil)";
    assert_eq!(run(source), Ok(PASS));
}
