//! From a file's bytes to UTF-8 text.

use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::Layout;
use crate::files::Object;

pub type Text = Box<dyn Read + Send>;

/// A file's bytes, with whether they had to be unpacked. Its first bytes tell that, and not its name.
pub fn unpacked(file: &Object) -> io::Result<(Text, bool)> {
    Ok(match file.first_bytes(4)?[..] {
        [0x1f, 0x8b, ..] => (Box::new(flate2::bufread::MultiGzDecoder::new(file.reader(0))), true),
        [0x28, 0xb5, 0x2f, 0xfd] => (Box::new(zstd::Decoder::with_buffer(file.reader(0))?), true),
        _ => (Box::new(file.reader(0)), false),
    })
}

/// The encoding that a file's first bytes show, if it is not UTF-8.
pub fn marked(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [1..=127, 0, _, 0, ..] => Some(UTF_16LE),
        [0, 1..=127, 0, _, ..] => Some(UTF_16BE),
        _ => Encoding::for_bom(start).map(|(encoding, _)| encoding).filter(|encoding| *encoding != UTF_8),
    }
}

pub fn transcoded(bytes: Text, encoding: Option<&'static Encoding>) -> Text {
    match encoding {
        Some(_) => Box::new(DecodeReaderBytesBuilder::new().encoding(encoding).strip_bom(true).build(bytes)),
        None => bytes,
    }
}

/// The text that a survey's pieces are ranges of.
pub fn open(file: &Object, layout: &Layout) -> io::Result<Text> {
    Ok(transcoded(unpacked(file)?.0, layout.encoding.as_ref().and_then(|name| Encoding::for_label(name.as_bytes()))))
}

/// Whether text that is not UTF-8 reads as a Western language in Windows-1252. Other scripts would show as runs of accented
/// letters, and other Latin code pages as signs inside words. UTF-8 among it would be garbled.
pub fn looks_western(text: &[u8]) -> bool {
    let is_letter = |byte: u8| byte.is_ascii_alphabetic() || (byte >= 0xc0 && byte != 0xd7 && byte != 0xf7);
    let is_odd = |three: &[u8]| match *three {
        [0xc0..=0xff, 0xc0..=0xff, 0xc0..=0xff] | [_, 0x81 | 0x8d | 0x8f | 0x90 | 0x9d, _] => true,
        [_, 0xa1..=0xbf, 0xa1..=0xff] | [0xc0..=0xff, 0xa1..=0xb9, _] => {
            !three.contains(&0xab) && !three.contains(&0xbb) && !three.contains(&0xae)
        }
        [before, 0xa3 | 0xa5 | 0xb1 | 0xb3 | 0xb6 | 0xb9 | 0xbe | 0xbf, after] => is_letter(before) && is_letter(after),
        _ => false,
    };
    text.utf8_chunks().all(|chunk| chunk.valid().is_ascii()) && !text.windows(3).any(is_odd)
}
