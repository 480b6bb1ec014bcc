//! Tables and times for the terminal.

use ratewall_shared::text::printable;

#[derive(Clone, Copy)]
pub(super) enum Align {
    Left,
    Right,
}

/// A longer cell pushes the rest of its own row along, and does not widen every other.
const WIDEST: usize = 80;

/// Empty if there are no rows. Cells are made printable.
pub(super) fn table(columns: &[(&str, Align)], rows: impl Iterator<Item = Vec<String>>) -> String {
    let mut lines: Vec<Vec<String>> = vec![columns.iter().map(|(head, _)| (*head).to_owned()).collect()];
    lines.extend(rows.map(|cells| cells.iter().map(|cell| printable(cell)).collect()));
    if lines.len() == 1 {
        return String::new();
    }
    let width = |at: usize| lines.iter().map(|cells| cells[at].chars().count()).filter(|&len| len <= WIDEST).max();
    let widths: Vec<usize> = (0..columns.len()).map(|at| width(at).unwrap_or(0)).collect();
    let mut text = String::new();
    for cells in &lines {
        let padded = cells.iter().zip(columns).zip(&widths).map(|((cell, (_, align)), &width)| match align {
            Align::Left => format!("{cell:<width$}"),
            Align::Right => format!("{cell:>width$}"),
        });
        text += padded.collect::<Vec<_>>().join("  ").trim_end();
        text.push('\n');
    }
    text
}

/// In its two largest units, such as `9min 58s`.
pub(super) fn time(seconds: f64) -> String {
    let millis = (seconds * 1e3).ceil() as u64;
    if millis < 1_000 {
        return format!("{millis}ms");
    }
    let whole = millis.div_ceil(1_000);
    let parts = [(whole / 86_400, "day"), (whole / 3_600 % 24, "h"), (whole / 60 % 60, "min"), (whole % 60, "s")];
    let largest = parts.iter().skip_while(|(count, _)| *count == 0).take(2).filter(|(count, _)| *count > 0);
    largest.map(|(count, unit)| format!("{count}{unit}")).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_show_their_two_largest_units() {
        let shown = [0.0204, 1.2, 59.9, 598.0, 3_601.0, 90_061.0].map(time);
        assert_eq!(shown, ["21ms", "2s", "1min", "9min 58s", "1h", "1day 1h"]);
    }

    #[test]
    fn cells_line_up_and_stay_text() {
        let rows = [["é\n", "1"], ["b", "1,000"]].map(|row| row.map(str::to_owned).to_vec());
        let text = table(&[("Key", Align::Left), ("left", Align::Right)], rows.into_iter());
        assert_eq!(text, "Key   left\né\\n      1\nb    1,000\n");
    }
}
