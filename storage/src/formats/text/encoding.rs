//! From a file's bytes to UTF-8 text.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use encoding_rs_io::DecodeReaderBytesBuilder;
use evenkeel_common::plan::text::TextLayout;

use crate::io::{Compression, Object};

/// The detector of encodings is slow, and this many bytes of words are plenty for it.
const DETECTED_BYTES_MAX: usize = 64 << 10;

pub type Text = Box<dyn Read + Send>;

/// A file's bytes, with whether they had to be unpacked.
pub fn unpacked(file: &Object) -> io::Result<(Text, bool)> {
    Ok(match Compression::of(file)? {
        Some(compression) => (compression.reader(file)?, true),
        None => (Box::new(file.reader(0)), false),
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

/// Opens a file as UTF-8 text. The file's pieces are ranges of this text.
pub fn open(file: &Object, layout: &TextLayout) -> io::Result<Text> {
    Ok(transcoded(unpacked(file)?.0, layout.encoding.as_ref().and_then(|name| Encoding::for_label(name.as_bytes()))))
}

/// Whether text that is not UTF-8 reads as a Western language in Windows-1252. UTF-8 among it would be garbled.
pub fn looks_western(text: &[u8]) -> bool {
    let is_from_an_old_mac =
        !text.contains(&b'\n') && text.contains(&b'\r') && text.iter().any(|byte| (0x80..0xa0).contains(byte));
    let padded = [b" ", text, b" "].concat();
    text.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
        && !is_from_an_old_mac
        && !padded.windows(3).any(is_misspelt)
        && !text.split(|byte| byte.is_ascii() && !byte.is_ascii_alphabetic()).any(is_in_another_script)
        && is_detected_as_western(text)
}

/// A Western word of several letters has a plain one.
fn is_in_another_script(word: &[u8]) -> bool {
    word.iter().filter(|byte| matches!(byte, 0x8a | 0x8c | 0x8e | 0x9a | 0x9c | 0x9e | 0xc0..)).count() >= 2
        && !word.iter().any(u8::is_ascii)
}

/// Whether the middle one of three bytes is out of place in Windows-1252. Other scripts show as runs of accented
/// letters, and other Latin code pages as signs and capitals inside words.
fn is_misspelt(three: &[u8]) -> bool {
    let is_letter = |byte: u8| byte.is_ascii_alphabetic() || (byte >= 0xc0 && byte != 0xd7 && byte != 0xf7);
    match *three {
        [_, 0..0x80, _] => false,
        [0xc0..=0xff, 0xc0..=0xff, 0xc0..=0xff] | [_, 0x81 | 0x8d | 0x8f | 0x90 | 0x9d, _] => true,
        [_, 0xa1..=0xbf, 0xa1..=0xff] | [0xc0..=0xff, 0xa1..=0xb9, _] => {
            !three.iter().any(|byte| b"\xab\xbb\xae\xb4".contains(byte))
        }
        // Ÿ hardly occurs.
        [_, 0x9f, _] => true,
        [b'a'..=b'z', 0x8a | 0x8c | 0x8e | 0xc0..=0xd6 | 0xd8..=0xde, _] => true,
        // Signs that no word begins or ends with, such as ‚ ƒ ‡ ˆ ¤ and ¸.
        [before, 0x82 | 0x83 | 0x87..=0x89 | 0x98 | 0xa4 | 0xa6 | 0xa8 | 0xac | 0xaf | 0xb8, after] => {
            is_letter(before) || is_letter(after)
        }
        // The letters Š Œ Ž š œ ž Ÿ, and what may join words: … ’ – — ´ · a hard space and a soft hyphen.
        [_, 0x8a | 0x8c | 0x8e | 0x9a | 0x9c | 0x9e | 0x85 | 0x92 | 0x96 | 0x97 | 0xb4 | 0xb7 | 0xa0 | 0xad, _] => {
            false
        }
        // ° µ º and ª stand in units and abbreviations.
        [_, 0xb0 | 0xb5 | 0xba | 0xaa, _] => false,
        [before, 0x80..=0xbf, after] => is_letter(before) && is_letter(after),
        _ => false,
    }
}

/// Whether the likeliest encoding, by the frequencies of letter pairs, spells the text as Windows-1252 does.
fn is_detected_as_western(text: &[u8]) -> bool {
    let mut words = Vec::new();
    for word in text.split(|byte| byte.is_ascii() && !byte.is_ascii_alphabetic()) {
        if word.iter().any(|byte| *byte >= 0xc0) && words.len() < DETECTED_BYTES_MAX {
            words.extend(word.iter().take(DETECTED_BYTES_MAX).chain(b" "));
        }
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&words, true);
    let likeliest = detector.guess(None, Utf8Detection::Deny);
    let is_same =
        |word: &[u8]| likeliest.decode_without_bom_handling(word).0 == WINDOWS_1252.decode_without_bom_handling(word).0;
    words.split(|byte| *byte == b' ').all(|word| is_same(word) || has_western_vowels(word))
}

/// On a few words the detector errs. But where Windows-1252 has these vowels, its neighbours have consonants.
fn has_western_vowels(word: &[u8]) -> bool {
    let is_consonant = |byte: u8| byte.is_ascii() && !b"aeiouyAEIOUY".contains(&byte);
    [b" ", word, b" "].concat().windows(3).all(|three| match *three {
        // å æ è ø, and ï.
        [before, 0xe5 | 0xe6 | 0xe8 | 0xf8, after] => is_consonant(before) && is_consonant(after),
        [before, 0xef, after] => !is_consonant(before) && after.is_ascii_alphabetic(),
        _ => three[1].is_ascii(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_western(encoding: &str, text: &str) -> bool {
        looks_western(&Encoding::for_label(encoding.as_bytes()).unwrap().encode(text).0)
    }

    #[test]
    fn western_text_passes_and_other_code_pages_do_not() {
        let western = "Köln|Orléans|café|Åsa|São Paulo|España|Zürich|Straße|Tromsø|5 €|20 °C|l’été|José García|crème brûlée|\
                       Málaga|Citroën|naïve|µg/m³|£5|“Hôtel”|Göteborg|Ação|città|Ærø|Renée|François|Müller|2 × 3|Señor";
        let refused = Vec::from_iter(western.split('|').filter(|text| !is_western("windows-1252", text)));
        assert_eq!(refused, [""; 0]);
        let others = [
            ("macintosh", "café,pâté"),
            ("macintosh", "Zürich"),
            ("macintosh", "city\rKöln\r"),
            ("windows-1250", "Dvořák,Plzeň,Přerov"),
            ("windows-1250", "Győr,Hódmezővásárhely"),
            ("iso-8859-2", "Łódź,Gdańsk"),
            ("windows-1254", "Şişli,Ağrı,Diyarbakır"),
            ("windows-1257", "Rīga,Jūrmala,Liepāja"),
            ("windows-1251", "да"),
            ("shift_jis", "東京都,大阪"),
        ];
        assert_eq!(Vec::from_iter(others.into_iter().filter(|(encoding, text)| is_western(encoding, text))), []);
        // Köln and café in the code pages of DOS.
        assert!(!looks_western(b"K\x94ln") && !looks_western(b"caf\x82"));
    }
}
