//! Sizes, counts and times as people write them.

use crate::{Error, Result};

const SIZE_UNITS: [&str; 5] = ["B", "KB", "MB", "GB", "TB"];

/// Reads a size such as `512MB` or `1.5 GiB`. Units are powers of 1024.
pub fn parse_bytes(text: &str) -> Result<u64> {
    let upper = text.trim().to_ascii_uppercase();
    let (number, unit) = upper.split_at(upper.find(char::is_alphabetic).unwrap_or(upper.len()));
    let prefix = unit.strip_suffix("IB").or(unit.strip_suffix('B')).unwrap_or(unit);
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == prefix);
    match (number.trim().parse::<f64>(), power) {
        (Ok(number), Some(power)) if number > 0.0 => Ok((number * 1024f64.powi(power as i32)) as u64),
        _ => Err(Error::invalid(format!("'{text}' is not a size; write one like 512MB or 4GB"))),
    }
}

/// Writes a size, such as `1.5 MB`.
pub fn bytes(bytes: u64) -> String {
    let power = (bytes.max(1).ilog2() as usize / 10).min(SIZE_UNITS.len() - 1);
    let decimals = usize::from(power > 0);
    format!("{:.decimals$} {}", bytes as f64 / 1024f64.powi(power as i32), SIZE_UNITS[power])
}

/// Writes a count roughly, such as `6.0M`.
pub fn count(count: f64) -> String {
    match count {
        ..1e4 => format!("{count:.0}"),
        ..1e6 => format!("{:.0}K", count / 1e3),
        ..1e9 => format!("{:.1}M", count / 1e6),
        ..1e12 => format!("{:.1}G", count / 1e9),
        _ => format!("{count:.1e}"),
    }
}

/// Writes a time, such as `12.3 ms`.
pub fn duration(ns: u64) -> String {
    match ns {
        ..1_000_000 => format!("{:.2} ms", ns as f64 / 1e6),
        1_000_000..1_000_000_000 => format!("{:.1} ms", ns as f64 / 1e6),
        _ => format!("{:.2} s", ns as f64 / 1e9),
    }
}

/// Whether this binary was built without optimization, so that its times mean little.
pub const UNOPTIMIZED: bool = cfg!(debug_assertions);

/// What to print beside a time that was measured by an unoptimized binary, or else nothing.
pub fn caveat(unoptimized: bool) -> &'static str {
    if unoptimized { " (unoptimized build; use --release for real times)" } else { "" }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_back() {
        assert_eq!(parse_bytes("512MB"), Ok(512 << 20));
        assert_eq!(parse_bytes("1.5 gib"), Ok(3 << 29));
        assert_eq!(parse_bytes("4096"), Ok(4096));
        assert_eq!(parse_bytes(&bytes(3 << 19)), Ok(3 << 19));
        for wrong in ["", "MB", "-1GB", "12 parsecs", "0"] {
            assert!(parse_bytes(wrong).is_err(), "{wrong}");
        }
    }
}
