//! Prometheus's text format, version 0.0.4.

use std::fmt::{Display, Write};

pub(super) type Labels<'a> = [(&'a str, &'a str)];

#[derive(Default)]
pub(super) struct Exposition {
    pub(super) text: String,
}

/// The samples of one metric, which the format wants together.
pub(super) struct Family<'a> {
    name: &'a str,
    text: &'a mut String,
}

impl Exposition {
    /// `name` leaves out `ratewall_`. One that ends in `_total` is a counter, and any other a gauge.
    pub(super) fn family<'a>(&'a mut self, name: &'a str, help: &str) -> Family<'a> {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP ratewall_{name} {help}\n# TYPE ratewall_{name} {kind}");
        Family { name, text: &mut self.text }
    }

    pub(super) fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help).sample(&[], value);
    }
}

impl Family<'_> {
    /// To Prometheus an empty label is an absent one, so it is left out.
    pub(super) fn sample(&mut self, labels: &Labels<'_>, value: impl Display) {
        let _ = write!(self.text, "ratewall_{}", self.name);
        let mut before = '{';
        for (label, value) in labels.iter().filter(|(_, value)| !value.is_empty()) {
            let _ = write!(self.text, "{before}{label}=\"");
            for character in value.chars() {
                match character {
                    '\\' | '"' => self.text.extend(['\\', character]),
                    '\n' => self.text.push_str("\\n"),
                    _ => self.text.push(character),
                }
            }
            self.text.push('"');
            before = ',';
        }
        let _ = writeln!(self.text, "{} {value}", if before == ',' { "}" } else { "" });
    }

    /// A sample for each value of one more label.
    pub(super) fn split<'v>(
        &mut self,
        labels: &Labels<'_>,
        label: &str,
        values: impl IntoIterator<Item = (&'v str, u64)>,
    ) {
        for (name, value) in values {
            self.sample(&[labels, &[(label, name)]].concat(), value);
        }
    }
}
