//! What the checks have found so far.

use ratewall_shared::dataplane::{Finding, Severity};

use crate::Error;

#[derive(Default)]
pub(super) struct Findings(pub(super) Vec<Finding>);

impl Findings {
    pub(super) fn ok(&mut self, check: &'static str, message: impl Into<String>) {
        self.add(check, Severity::Ok, Error::new(message));
    }

    pub(super) fn warn(&mut self, check: &'static str, problem: Error) {
        self.add(check, Severity::Warning, problem);
    }

    pub(super) fn fail(&mut self, check: &'static str, problem: Error) {
        self.add(check, Severity::Error, problem);
    }

    pub(super) fn require<T>(&mut self, check: &'static str, outcome: Result<T, Error>) -> Option<T> {
        outcome.map_err(|problem| self.fail(check, problem)).ok()
    }

    fn add(&mut self, check: &'static str, severity: Severity, Error { message, fix }: Error) {
        self.0.push(Finding { check, severity, message, fix });
    }

    /// For start-up: logs what does not stop it, and returns all that does.
    pub(super) fn conclude(self) -> Result<(), Error> {
        let mut errors = Vec::new();
        for Finding { check, severity, message, fix } in self.0 {
            let text = Error { message, fix }.to_string();
            match severity {
                Severity::Ok if matches!(check, "hugepages" | "memory") => tracing::info!("{text}"),
                Severity::Ok => {}
                Severity::Warning => tracing::warn!("{text}"),
                Severity::Error => errors.push(text),
            }
        }
        if errors.is_empty() { Ok(()) } else { Err(Error::new(errors.join("\n"))) }
    }
}
