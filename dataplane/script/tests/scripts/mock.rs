use ratewall_script::{Host, Outcome, Scripts, Spent};
use ratewall_shared::policy::{KeyPart, KeyTemplate, Script};

pub(crate) const PASS: Outcome = Outcome { action: None, refused: false };

/// Has two limiters: `open`, and `full`, which is always exceeded.
#[derive(Default)]
pub(crate) struct Mock {
    values: Vec<(KeyPart, Vec<u8>)>,
    pub(crate) spent: Vec<(Vec<u8>, u32)>,
}

impl Mock {
    pub(crate) fn with(variable: &str, value: impl AsRef<[u8]>) -> Self {
        let key: KeyTemplate = variable.parse().expect("a key variable");
        Self { values: vec![(key.parts()[0].clone(), value.as_ref().to_vec())], ..Self::default() }
    }
}

impl Host for Mock {
    fn value(&mut self, part: &KeyPart, out: &mut Vec<u8>) {
        out.extend(self.values.iter().filter(|(known, _)| known == part).flat_map(|(_, value)| value));
    }

    fn spend(&mut self, limiter: &str, key: &[u8], tokens: u32) -> Option<Spent> {
        self.spent.push((key.to_vec(), tokens));
        match limiter {
            "open" => Some(Spent { exceeded: false, wait_seconds: 0.0 }),
            "full" => Some(Spent { exceeded: true, wait_seconds: 2.5 }),
            _ => None,
        }
    }
}

pub(crate) fn compile(sources: &[&str]) -> Result<Scripts, String> {
    let script = |source: &&str| Script { origin: "test.lua".to_owned(), source: (*source).to_owned() };
    let scripts: Vec<Script> = sources.iter().map(script).collect();
    Scripts::new(&scripts.iter().collect::<Vec<_>>())
}

#[track_caller]
pub(crate) fn run_on(host: &mut Mock, source: &str) -> Result<Outcome, String> {
    compile(&[source]).expect("it compiles").run(0, host).map_err(|failure| failure.to_string())
}

#[track_caller]
pub(crate) fn run(source: &str) -> Result<Outcome, String> {
    run_on(&mut Mock::default(), source)
}

#[track_caller]
pub(crate) fn assert_fails(source: &str, start: &str) {
    let failure = run(source).expect_err(source);
    assert!(failure.starts_with(start), "{source}\ngave {failure}");
}
