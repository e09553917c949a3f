//! Numbers, truths and missing values, as they are spelt. Cells come here without the spaces around them.

/// The powers of ten that a float holds exactly, as far as they are needed.
const POWERS: [f64; 16] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];

/// Whether a cell stands for no value, in a column that is not text.
pub fn is_missing(cell: &[u8]) -> bool {
    let words =
        ["", "na", "n/a", "#n/a", "n.a.", "null", "none", "nil", "\\n", "-", "--", "?", ".", "<na>", "nat", "—", "–"];
    let errors = ["#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"];
    words.iter().chain(&errors).any(|word| cell.eq_ignore_ascii_case(word.as_bytes()))
}

pub fn boolean(cell: &[u8]) -> Option<bool> {
    [false, true].into_iter().find(|truth| cell.eq_ignore_ascii_case(if *truth { b"true" } else { b"false" }))
}

#[inline(always)]
fn unsigned(cell: &[u8]) -> (bool, &[u8]) {
    match cell {
        [b'-', digits @ ..] => (true, digits),
        [b'+', digits @ ..] | digits => (false, digits),
    }
}

/// Whether a number would lose something by being read as one, as `007` and `+4930123456` would.
#[inline(always)]
pub fn is_code(cell: &[u8]) -> bool {
    matches!(unsigned(cell).1, [b'0', b'0'..=b'9', ..])
        || (cell.len() > 8 && cell[0] == b'+' && integer(cell).is_some())
}

#[inline(always)]
pub fn integer(cell: &[u8]) -> Option<i64> {
    let (is_negative, digits) = unsigned(cell);
    if !(1..=18).contains(&digits.len()) {
        return str::from_utf8(cell).ok()?.parse().ok();
    }
    let value =
        digits.iter().try_fold(0, |value, byte| byte.is_ascii_digit().then(|| value * 10 + i64::from(byte - b'0')))?;
    Some(if is_negative { -value } else { value })
}

/// A number such as `12.5`. With at most 15 digits, one division rounds it rightly.
#[inline(always)]
pub fn short_decimal(cell: &[u8], mark: u8) -> Option<f64> {
    let (is_negative, digits) = unsigned(cell);
    if !(1..=15).contains(&digits.len()) || digits == [mark] {
        return None;
    }
    let (mut value, mut places) = (0i64, None);
    for (at, byte) in digits.iter().enumerate() {
        match *byte {
            b'0'..=b'9' => value = value * 10 + i64::from(byte - b'0'),
            other if other == mark && places.is_none() => places = Some(digits.len() - at - 1),
            _ => return None,
        }
    }
    let value = value as f64 / POWERS[places.unwrap_or(0)];
    Some(if is_negative { -value } else { value })
}

#[inline(always)]
pub fn number(cell: &[u8], has_comma: bool) -> Option<f64> {
    short_decimal(cell, if has_comma { b',' } else { b'.' }).or_else(|| plain(cell, has_comma)?.parse().ok())
}

/// A number with a point for its decimal mark, and nothing between its thousands.
pub fn plain(cell: &[u8], has_comma: bool) -> Option<String> {
    let (text, (mark, other)) = (str::from_utf8(cell).ok()?, if has_comma { (',', '.') } else { ('.', ',') });
    let (whole, fraction) = text.split_once(mark).map_or((text, None), |(whole, fraction)| (whole, Some(fraction)));
    let Some(separator) = whole.chars().find(|letter| [other, '\'', '’', '\u{a0}', '\u{202f}', ' '].contains(letter))
    else {
        return Some(text.replacen(mark, ".", 1));
    };
    let mut groups = whole.trim_start_matches(['-', '+']).split(separator);
    let is_grouped = groups.next().is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit()))
        // `555 123 456` is more likely a telephone's, and `192.168.100.200` a computer's.
        && (fraction.is_some() || separator != ' ' && whole.matches('.').count() < 3);
    is_grouped.then(|| whole.replace(separator, "") + &fraction.map(|digits| format!(".{digits}")).unwrap_or_default())
}
