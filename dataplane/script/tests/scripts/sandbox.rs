//! What a script cannot reach, keep or overrun.

use crate::mock::*;

const INSTRUCTIONS: &str = "test.lua:1: over the budget of 100000 instructions";
const MEMORY: &str = "test.lua: over the budget of 1 MiB of memory";

#[test]
fn nothing_leads_out_or_catches_an_error() {
    let absent = "io os debug package require load loadfile dofile print warn collectgarbage coroutine pcall xpcall \
        setmetatable getmetatable rawset rawget _G new_globals string.dump ('').dump ('').pack table.sort table.move \
        math.randomseed";
    for name in absent.split_whitespace() {
        assert_eq!(run(&format!("assert({name} == nil)")), Ok(PASS), "{name}");
    }
    assert!(compile(&["\x1bLua"]).is_err());
}

#[test]
fn endless_work_is_stopped() {
    let sparse = (0..=62).rev().map(|bit| format!("[1 << {bit}] = 1,")).collect::<String>();
    let endless = [
        "while true do end".to_owned(),
        "::again:: goto again".to_owned(),
        "local function again() return again() end again()".to_owned(),
        format!("table.insert({{ {sparse} }}, 1, 0)"),
        format!("table.remove({{ {sparse} }}, 1)"),
    ];
    for source in endless {
        // On a slow machine, time runs out before the instructions do.
        assert_fails(&source, "test.lua:1: over the budget of ");
    }
    assert_eq!(run("for _ = 1, 20000 do end"), Ok(PASS));
    assert_eq!(run("assert((''):rep(math.maxinteger) == '')"), Ok(PASS));
}

#[test]
fn instructions_are_counted() {
    let failure = run("for _ = 1, 100100 do end").unwrap_err();
    assert!(failure == INSTRUCTIONS || failure.ends_with("processor time"), "{failure}");
}

#[test]
fn a_few_slow_instructions_run_out_of_time() {
    for work in ["local _ = text < text", "local _ = text:upper()", "local _ = tonumber(text)"] {
        let source = format!("local text = ('1'):rep(200000) for _ = 1, 10000 do {work} end");
        let failure = run(&source).unwrap_err();
        assert!(failure.starts_with("test.lua:1: over the budget") && failure.ends_with("processor time"), "{failure}");
    }
}

#[test]
fn one_call_of_split_cannot_outlast_the_budget() {
    let failure = run_on(&mut Mock::with("$query", ",".repeat(120_000)), "request.query:split(',', 1e6)").unwrap_err();
    assert!(failure == INSTRUCTIONS || failure.ends_with("processor time"), "{failure}");
}

#[test]
fn patterns_are_refused() {
    for function in ["find", "match", "gmatch", "gsub"] {
        for call in [format!("text:{function}("), format!("string.{function}(text, ")] {
            let source = format!("local text = ('a'):rep(9000) {call}'.-.-.-.-b', nil)");
            assert_fails(&source, "test.lua:1: Lua patterns are not available");
        }
    }
}

#[test]
fn the_state_serves_the_next_request_after_any_failure() {
    let hogs = [
        "local text = 'x' while true do text = text .. text end",
        "return ('x'):rep(1 << 40)",
        "return ('x'):rep(1 << 62, 'yyyyyyyy')",
        "kept = {} for index = 1, 1000 do kept[index] = ('x'):rep(9000) end",
        "local text = ('x'):rep(900000) return table.concat { text, text, text }",
        "local text = ('x'):rep(900000) return text:byte(1, -1)",
        "local text = ('x'):rep(900000) local a, b = text:sub(2), text:split('y')",
        "local function deeper() return 1 + deeper() end deeper()",
        "error(('x'):rep(900000))",
        "while true do end",
    ];
    assert_fails(hogs[0], MEMORY);
    let needy = "local text = ('x'):rep(300000):upper() return spend('full', text)";
    let mut scripts = compile(&[&[needy], &hogs[..]].concat()).unwrap();
    for _ in 0..5 {
        for (index, hog) in hogs.iter().enumerate() {
            assert!(scripts.run(index + 1, &mut Mock::default()).is_err(), "{hog}");
            assert_eq!(scripts.run(0, &mut Mock::default()).map(|outcome| outcome.refused), Ok(true), "after {hog}");
        }
    }
}

#[test]
fn many_failures_leak_nothing() {
    let mut scripts = compile(&["spend('typo', request.ip)", "return #('x'):rep(1000000) == 0"]).unwrap();
    for _ in 0..20_000 {
        assert!(scripts.run(0, &mut Mock::default()).unwrap_err().to_string().contains("typo"));
    }
    assert_eq!(scripts.run(1, &mut Mock::default()), Ok(PASS));
}

#[test]
fn no_run_leaves_a_trace() {
    let check = "assert(left == nil and ('a'):upper() == 'A' and string.upper('a') == 'A' and math.pi > 3)
        assert(request.ip == '' and math[1] == nil and not spend('open', '')) ";
    let meddlers = [
        "left = 1",
        "function spend() return true end",
        "_ENV = { left = 1 }",
        "string.upper = nil",
        "math.pi = 3",
        "table.insert(math, 1)",
        "request.ip = 'x'",
        "for _, library in pairs(_ENV) do library.upper = nil end",
    ];
    for meddler in meddlers {
        let mut scripts = compile(&[&format!("{check} spend('open', 'checked') {meddler}"), check]).unwrap();
        let mut host = Mock::default();
        for _ in 0..2 {
            let _ = scripts.run(0, &mut host);
            assert_eq!(scripts.run(1, &mut host), Ok(PASS), "{meddler}");
        }
        assert_eq!(host.spent.iter().filter(|(key, _)| key == b"checked").count(), 2, "{meddler}");
    }
}

#[test]
fn a_state_runs_on_another_thread_than_made_it() {
    let mut scripts = compile(&["return spend('full', request.ip)"]).unwrap();
    assert!(std::thread::spawn(move || scripts.run(0, &mut Mock::default())).join().unwrap().unwrap().refused);
}

#[test]
fn memory_can_run_out_inside_any_call() {
    let source = "
        local a, b = ('a'):rep(1000000), ('b'):rep(1000000)
        local c = ('c'):rep(tonumber(request.query))
        local parts = (request.ip .. ',x,y,' .. request.header('h')):split(',')
        spend('open', table.concat(parts, ('-'):rep(50), 1, 3), 1, a, b, c, a, b, c, a, b, c, a, b, c, a, b, c, a, b)
        return { status = 429, body = parts[2]:find('x') .. ('z'):rep(300) }";
    let run_with = |filler: usize| {
        let mut scripts = compile(&[source, "return spend('full', request.ip)"]).unwrap();
        let outcome = scripts.run(0, &mut Mock::with("$query", filler.to_string()));
        assert!(scripts.run(1, &mut Mock::default()).unwrap().refused, "{filler}");
        outcome.is_ok()
    };
    let fillers: Vec<usize> = (0..200_000).collect();
    let brink = fillers.partition_point(|filler| run_with(*filler));
    assert!((90_000..100_000).contains(&brink), "{brink}");
    let served = (brink - 500..brink + 3_000).step_by(16).filter(|filler| run_with(*filler)).count();
    assert!((1..200).contains(&served), "{served}");
}
