//! Times, sizes and rates as people write them. The arithmetic is exact.

use std::time::Duration;

use crate::policy::Rate;

/// A fraction in its lowest terms.
#[derive(Clone, Copy)]
struct Amount {
    numerator: u128,
    denominator: u128,
}

impl Amount {
    /// Reads the decimal number that `text` starts with, and returns the unit after it too.
    fn split(text: &str) -> Option<(Self, &str)> {
        let text = text.trim();
        let end = text.find(|c: char| !c.is_ascii_digit() && c != '.' && c != '_').unwrap_or(text.len());
        let digits = text[..end].replace('_', "");
        let (whole, fraction) = digits.split_once('.').unwrap_or((&digits, ""));
        let numerator = format!("{whole}{fraction}").parse::<u64>().ok()?.into();
        let denominator = 10u64.checked_pow(fraction.len().try_into().ok()?)?.into();
        Some((Self { numerator, denominator }.scaled(1, 1), text[end..].trim_start()))
    }

    fn scaled(self, times: u64, over: u64) -> Self {
        let (numerator, denominator) = (self.numerator * u128::from(times), self.denominator * u128::from(over));
        let (mut divisor, mut rest) = (numerator, denominator);
        while rest != 0 {
            (divisor, rest) = (rest, divisor % rest);
        }
        Self { numerator: numerator / divisor, denominator: denominator / divisor }
    }

    fn rounded_up(self) -> Option<u64> {
        self.numerator.div_ceil(self.denominator).try_into().ok()
    }
}

fn time_unit(unit: &str) -> Option<Duration> {
    let seconds = match unit.to_ascii_lowercase().as_str() {
        "ms" => return Some(Duration::from_millis(1)),
        "s" | "sec" | "secs" | "second" | "seconds" => 1,
        "m" | "min" | "mins" | "minute" | "minutes" => 60,
        "h" | "hr" | "hour" | "hours" => 3_600,
        "d" | "day" | "days" => 86_400,
        "week" | "weeks" => 7 * 86_400,
        _ => return None,
    };
    Some(Duration::from_secs(seconds))
}

/// `30s`, `1.5h`, or a number of seconds.
pub fn duration(text: &str) -> Option<Duration> {
    let (amount, unit) = Amount::split(text)?;
    let unit = time_unit(if unit.is_empty() { "s" } else { unit })?;
    amount.scaled(unit.as_nanos().try_into().ok()?, 1).rounded_up().map(Duration::from_nanos)
}

/// `Mb` is refused: people mean bits and bytes by it alike.
fn bytes(text: &str) -> Option<Amount> {
    let (amount, unit) = Amount::split(text)?;
    let suffixes = [("bits", 8), ("bit", 8), ("bytes", 1), ("byte", 1), ("B", 1)];
    let (prefix, over) = suffixes.iter().find_map(|(suffix, over)| Some((unit.strip_suffix(suffix)?, *over)))?;
    let times = match prefix.to_ascii_lowercase().as_str() {
        "" => 1,
        "k" => 1_000,
        "m" => 1_000_000,
        "g" => 1_000_000_000,
        "t" => 1_000_000_000_000,
        "ki" => 1 << 10,
        "mi" => 1 << 20,
        "gi" => 1 << 30,
        "ti" => 1 << 40,
        _ => return None,
    };
    Some(amount.scaled(times, over))
}

/// `64kB`, in bytes.
pub(super) fn size(text: &str) -> Option<u64> {
    bytes(text)?.rounded_up()
}

/// `5/min` or `100/30s`.
pub(super) fn event_rate(text: &str) -> Option<Rate> {
    let (count, period) = text.split_once('/')?;
    let (amount, "") = Amount::split(count)? else { return None };
    rate(amount, period)
}

/// `10Mbit/s`, `10Mbps` or `1GB/day`, in bytes.
pub(super) fn byte_rate(text: &str) -> Option<Rate> {
    if let Some(bits) = text.trim().strip_suffix("bps") {
        return rate(bytes(&format!("{bits}bit"))?, "s");
    }
    let (size, period) = text.split_once('/')?;
    rate(bytes(size)?, period)
}

/// A fraction of a token is made whole by a longer period. The burst is the count of the period as written.
fn rate(amount: Amount, period: &str) -> Option<Rate> {
    let period = time_unit(period.trim()).or_else(|| duration(period))?;
    let period = period.checked_mul(amount.denominator.try_into().ok()?)?;
    let rate = Rate { count: amount.numerator.try_into().ok()?, period, burst: amount.rounded_up()? };
    (rate.count > 0 && !period.is_zero()).then_some(rate)
}

/// A period as it follows the slash of a rate: `s`, `30s`, `min`.
pub fn period_text(period: Duration) -> String {
    let units = [("day", 86_400_000), ("h", 3_600_000), ("min", 60_000), ("s", 1_000), ("ms", 1)];
    let nanos = period.as_nanos();
    match units.iter().find(|(_, millis)| nanos.is_multiple_of(millis * 1_000_000)) {
        Some((unit, millis)) if nanos == millis * 1_000_000 => (*unit).to_owned(),
        Some((unit, millis)) => format!("{}{unit}", nanos / (millis * 1_000_000)),
        None => format!("{}s", period.as_secs_f64()),
    }
}

/// A time as the config file takes it: `1s`, `90min`.
pub fn time_text(time: Duration) -> String {
    let text = period_text(time);
    if text.starts_with(|c: char| c.is_ascii_digit()) { text } else { format!("1{text}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parts(rate: Option<Rate>) -> Option<(u64, u128, u64)> {
        rate.map(|rate| (rate.count, rate.period.as_millis(), rate.burst))
    }

    #[test]
    fn rates_are_exact() {
        assert_eq!(parts(event_rate("5/min")), Some((5, 60_000, 5)));
        assert_eq!(parts(event_rate(" 1_000 / 30s")), Some((1_000, 30_000, 1_000)));
        assert_eq!(parts(event_rate("2.5/s")), Some((5, 2_000, 3)));
        assert_eq!(parts(byte_rate("10Mbit/s")), Some((1_250_000, 1_000, 1_250_000)));
        assert_eq!(byte_rate("10 Mbps"), byte_rate("1.25MB/s"));
        assert_eq!(parts(byte_rate("100001bit/s")), Some((100_001, 8_000, 12_501)));
        assert_eq!((size("64kB"), size("64KiB")), (Some(64_000), Some(65_536)));
    }

    #[test]
    fn doubtful_spellings_are_refused() {
        for text in ["", "5", "/s", "0/s", "5/0s", "-1/s", "1,000/s", "1.2.3/s", "5/month", "1MB/s"] {
            assert_eq!(event_rate(text), None, "{text}");
        }
        for text in ["10/s", "10Mb/s", "10Mbit", "18446744073709551615TB/s"] {
            assert_eq!(byte_rate(text), None, "{text}");
        }
    }

    #[test]
    fn periods_print_as_they_are_written() {
        for text in ["5/s", "5/30s", "5/min", "5/90min", "5/day", "5/250ms"] {
            assert_eq!(format!("5/{}", period_text(event_rate(text).unwrap().period)), text);
        }
    }
}
