use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use ratewall_shared::policy::Pattern;
use regex::bytes::RegexBuilder;

use super::*;
use crate::request::Request;

struct Scanner {
    patterns: Patterns,
    ids: Vec<PatternId>,
    matches: Matches,
}

impl Scanner {
    fn new(list: impl IntoIterator<Item = (Field, Pattern)>) -> Self {
        let mut builder = PatternsBuilder::default();
        let ids = list.into_iter().map(|(field, pattern)| builder.add(&field, &pattern)).collect();
        let patterns = builder.build().unwrap();
        Self { matches: patterns.new_matches(), patterns, ids }
    }

    fn on_path(patterns: impl IntoIterator<Item = Pattern>) -> Self {
        Self::new(patterns.into_iter().map(|pattern| (Field::Path, pattern)))
    }

    fn found(&self) -> Vec<usize> {
        (0..self.ids.len()).filter(|&at| self.matches.contains(self.ids[at])).collect()
    }

    /// Which patterns match, and the work that it took.
    fn text(&mut self, text: impl AsRef<[u8]>) -> Result<(Vec<usize>, usize), Overrun> {
        let work = Work::new();
        self.patterns.scan_text(text.as_ref(), &mut self.matches, &work)?;
        Ok((self.found(), Work::PER_REQUEST - work.left()))
    }

    fn headers(&mut self, headers: &str) -> Result<(Vec<usize>, usize), Overrun> {
        let request = Request { method: b"GET", target: b"/", version: b"", host: b"", headers: headers.as_bytes() };
        let work = Work::new();
        self.patterns.scan(&View::new(&(&request).into(), &mut Vec::new(), &work), &mut self.matches)?;
        Ok((self.found(), Work::PER_REQUEST - work.left()))
    }
}

fn regex(text: &str) -> Pattern {
    Pattern::regex(text).unwrap()
}

fn word(number: usize) -> String {
    (0..6).map(|place| char::from(b'a' + (number * 7_919 / 26_usize.pow(place) % 26) as u8)).collect()
}

fn globs(count: usize) -> Vec<Pattern> {
    (0..count).map(|number| Pattern::glob(&format!("*/{}/*.php", word(number)))).collect()
}

/// `select` at uneven gaps, so that nearly every byte leads to a new state.
fn selects(seed: usize, count: usize) -> String {
    let gap = |number| BuildHasherDefault::<DefaultHasher>::default().hash_one(number) as usize % 8;
    (seed..seed + count).map(|number| format!("select{}", " ".repeat(gap(number)))).collect()
}

fn any_regex() -> impl Strategy<Value = String> {
    let atoms = r"a b ab abc A bA / . \. [ab] [^a] [Aa] [a-c/] \w \d \s \n é \xE9 ^ $ \b \B \< \> \b{end-half} (?m:^) (?m:$)
        (?mR:^) (?mR:$) .* () (?u:\w) (?u:.) (?iu:k) [a&&b] abcabcabcabcabcabcabcabcabcabcabcabc";
    let atom = prop::sample::select(atoms.split_whitespace().collect::<Vec<_>>()).prop_map(str::to_owned);
    let repeats = prop::sample::select(&["?", "*", "+", "*?", "{2}", "{0,3}", "{1,2}", "{0}"][..]);
    let body = atom.prop_recursive(3, 12, 4, move |inner| {
        prop_oneof![
            6 => prop::collection::vec(inner.clone(), 2..5).prop_map(|items| items.concat()),
            3 => prop::collection::vec(inner.clone(), 2..4).prop_map(|items| format!("({})", items.join("|"))),
            1 => prop::collection::vec("[abA/]{1,3}[.$]?", 16..20).prop_map(|items| format!("({})", items.join("|"))),
            3 => (inner.clone(), repeats.clone()).prop_map(|(item, repeat)| format!("(?:{item}){repeat}")),
            1 => inner.prop_map(|item| format!("(?i:{item})")),
        ]
    });
    (prop::sample::select(&["", "^"][..]), body).prop_map(|(anchor, body)| format!("{anchor}{body}"))
}

fn any_text() -> impl Strategy<Value = Vec<u8>> {
    let text = ["a", "b", "ab", "c", "A", "B", "/", ".", "1", " ", "\n", "\r", "é", "K", "\u{212A}", &"abc".repeat(12)];
    let pieces: Vec<Vec<u8>> = text.map(Vec::from).into_iter().chain([vec![0xE9]]).collect();
    prop::collection::vec(prop::sample::select(pieces), 0..8).prop_map(|pieces| pieces.concat())
}

proptest! {
    #![proptest_config(Config { cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn matches_are_those_of_the_regex_crate(
        regexes in prop::collection::vec(any_regex(), 1..6),
        texts in prop::collection::vec(any_text(), 40),
        field in prop::sample::select(&[Field::Path, Field::Host][..]),
    ) {
        let reference = |text: &String| {
            let mut builder = RegexBuilder::new(text);
            builder.unicode(false).dot_matches_new_line(true).case_insensitive(field == Field::Host).build().unwrap()
        };
        let references: Vec<_> = regexes.iter().map(reference).collect();
        let mut scanner = Scanner::new(regexes.iter().map(|text| (field.clone(), regex(text))));
        for text in texts {
            let expected: Vec<_> = (0..references.len()).filter(|&at| references[at].is_match(&text)).collect();
            prop_assert_eq!(scanner.text(&text).unwrap().0, expected, "on {}", text.escape_ascii());
        }
    }
}

#[test]
fn an_ordinary_path_under_1500_globs_is_cheap_on_an_empty_cache() {
    let path = format!("/blog/{}/2024/{}/{}/index.php", word(7), word(1_499), "long-title-".repeat(20));
    let (found, work) = Scanner::on_path(globs(1_500)).text(&path).unwrap();
    assert!(found == [7, 1_499] && work < 30_000, "{found:?} for {work}");

    let mut as_one_list = Scanner::on_path([Pattern::any_of(&globs(1_500))]);
    for (path, expected) in [(path.replace(".php", ".html"), &[][..]), (path, &[0])] {
        let (found, work) = as_one_list.text(path).unwrap();
        assert!(found == expected && work < 30_000, "{found:?} for {work}");
    }
}

#[test]
fn every_entry_of_a_list_that_is_parsed_in_parts_matches() {
    let entry = |number: usize| format!("/{number}/{}", "x".repeat(3_000));
    let list = Pattern::any_of(&(0..100).map(|number| Pattern::glob(&entry(number))).collect::<Vec<_>>());
    assert_eq!(list.parts(&Field::Path).count(), 2);
    let mut scanner = Scanner::on_path([list]);
    for number in 0..=100 {
        assert_eq!(scanner.text(entry(number)).unwrap().0.len(), usize::from(number < 100));
    }
}

#[test]
fn the_work_for_anchored_patterns_grows_with_neither_their_number_nor_the_text() {
    let work = |count: usize, tail: usize| {
        let mut scanner = Scanner::on_path((0..count).map(|number| regex(&format!("^/app/{number:04}[0-9]*/"))));
        let (found, work) = scanner.text(format!("/app/0007/{}", "x".repeat(tail))).unwrap();
        assert_eq!(found, [7]);
        work
    };
    assert_eq!(work(10, 100), work(2_000, 100_000));
}

#[test]
fn a_long_text_is_matched_exactly_unless_it_is_made_to_be_costly() {
    let mut scanner = Scanner::on_path([regex("(?i)select.{0,100}from")]);
    for (gap, expected) in [(100, &[0][..]), (101, &[])] {
        let text = format!("{}SELECT{}From", "lorem ipsum ".repeat(10_000), " ".repeat(gap));
        assert_eq!(scanner.text(text).unwrap().0, expected);
    }
    assert_eq!(scanner.text(selects(0, 14_000) + "from"), Err(Overrun));
    assert!(scanner.matches.may_contain(0) && !scanner.matches.contains(0));
}

#[test]
fn whatever_fills_the_cache_a_text_costs_no_more_than_on_an_empty_one() {
    let mut scanner = Scanner::on_path([regex("(?i)select.{0,100}from")]);
    let ordinary = "q=select a, b from c where d in (select e from f)";
    let (_, cold) = scanner.text(ordinary).unwrap();
    let mut times_cold = 0;
    for round in 0..100 {
        assert_eq!(scanner.text(format!("from{}{}", "x".repeat(101), selects(round * 2_000, 2_000))), Err(Overrun));
        let (found, work) = scanner.text(ordinary).unwrap();
        assert!(found == [0] && work <= cold, "{work} against {cold}");
        times_cold += usize::from(work > cold / 2);
    }
    assert!(times_cold > 0, "the cache never filled");
}

#[test]
fn headers_and_cookies_take_one_pass_however_many_have_conditions() {
    let named = |count: usize| (0..count).map(|number| (Field::Header(format!("x-{number}")), regex("^on$")));
    let others = [
        (Field::UserAgent, regex("bot")),
        (Field::Cookie("id".into()), regex("^7$")),
        (Field::Cookie("absent".into()), regex("^$")),
        (Field::Header("x-1".into()), regex("^$")),
    ];
    let mut scanner = Scanner::new(others.into_iter().chain(named(300)));
    let lines =
        "X-1: off\r\nx-1:  on \r\nUSER-AGENT: a bot\r\nCookie: ID=8; id=6\r\nCookie: a; id = \"7\"\r\nX-2: no\r\n";
    let (found, work) = scanner.headers(&("Other: on\r\n".repeat(1_000) + lines)).unwrap();
    assert!(found == [0, 1, 2, 5] && work < 250_000, "{found:?} for {work}");
    assert_eq!(scanner.headers("Cookie: ID=7; absent=no\r\n").unwrap().0, [3]);
    assert_eq!(scanner.headers(&"a:\n".repeat(40_000)), Err(Overrun));
}
