//! JSON whose objects are in one array, or take several lines each. A piece of it is made into JSON Lines byte for
//! byte, so a fault is still found on its own line.

use super::Fault;

/// How a file's objects are laid out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    Lines,
    Array,
    Indented,
}

impl Framing {
    /// That of text which starts so, and where its first object may begin.
    pub fn of(text: &[u8]) -> (Self, usize) {
        let rest = text.trim_ascii_start();
        match rest.split(|byte| b"\r\n".contains(byte)).next().unwrap_or_default().trim_ascii() {
            [b'[', ..] => (Self::Array, text.len() - rest.len() + 1),
            [b'{'] | [b'{', .., b',' | b'[' | b'{'] => (Self::Indented, 0),
            _ => (Self::Lines, 0),
        }
    }

    /// The end of the last object that is certainly whole.
    pub fn last_end(self, text: &[u8]) -> usize {
        match self {
            Self::Lines => memchr::memrchr(b'\n', text).or_else(|| memchr::memrchr(b'\r', text)).map_or(0, |at| at + 1),
            _ => outside_strings(text)
                .filter(|(at, depth)| *depth == 0 && text[*at] == b'}')
                .last()
                .map_or(0, |(at, _)| at + 1),
        }
    }

    /// Where the objects end in a file's last piece.
    pub(super) fn objects_end(self, text: &[u8]) -> Result<usize, Fault> {
        match (self, text.trim_ascii_end()) {
            (Self::Array, [objects @ .., b']']) => Ok(objects.len()),
            (Self::Array, cut_short) => Err(Fault(cut_short.len(), "the file does not end with its array".into())),
            _ => Ok(text.len()),
        }
    }
}

/// The position of each byte that is not in a string, with how many objects and lists are open after it.
fn outside_strings(text: &[u8]) -> impl Iterator<Item = (usize, usize)> {
    let (mut depth, mut in_string, mut is_escaped) = (0usize, false, false);
    text.iter().enumerate().filter_map(move |(at, byte)| {
        match byte {
            _ if is_escaped => is_escaped = false,
            b'\\' => is_escaped = in_string,
            b'"' => in_string = !in_string,
            b'{' | b'[' if !in_string => depth += 1,
            b'}' | b']' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        (!in_string).then_some((at, depth))
    })
}

pub fn as_lines(text: &[u8]) -> Vec<u8> {
    let mut lines = text.to_vec();
    for (at, depth) in outside_strings(text) {
        match (text[at], depth) {
            (b',', 0) => lines[at] = b'\n',
            (b'\n' | b'\r', 1..) => lines[at] = b' ',
            _ => {}
        }
    }
    lines
}
