//! The ways in which a whole file may be compressed.

use std::io::{self, BufRead, Read, Write};
use std::path::{Path, PathBuf};

use evenkeel_common::plan::Codec;
use flate2::CrcReader;
use lzma_rust2::{XzOptions, XzReader, XzWriter};
use zip::write::{SimpleFileOptions, StreamWriter};
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::Object;

/// Four times what the strongest preset of `xz` needs.
const XZ_MEMORY_KB_MAX: u32 = 256 << 10;

/// A compressed format.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Compression {
    /// `.gz`
    Gzip,
    /// `.zst`
    Zstd,
    /// `.bz2`
    Bzip2,
    /// `.xz`
    Xz,
    /// `.zip`, with one file in it.
    Zip,
}

impl Compression {
    /// A path without the suffix that names a compression, and that compression.
    pub fn strip(path: &Path) -> (PathBuf, Option<Self>) {
        let compression = match path.extension().unwrap_or_default().to_string_lossy().to_lowercase().as_str() {
            "gz" | "gzip" => Self::Gzip,
            "zst" | "zstd" => Self::Zstd,
            "bz2" => Self::Bzip2,
            "xz" => Self::Xz,
            "zip" => Self::Zip,
            _ => return (path.to_owned(), None),
        };
        (path.with_extension(""), Some(compression))
    }

    /// A file's first bytes tell this, and not its name.
    pub(crate) fn of(file: &Object) -> io::Result<Option<Self>> {
        Ok(match file.first_bytes(10)?[..] {
            [0x1f, 0x8b, ..] => Some(Self::Gzip),
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Some(Self::Zstd),
            [b'B', b'Z', b'h', _, 0x31, 0x41, 0x59, ..] | [b'B', b'Z', b'h', _, 0x17, 0x72, 0x45, ..] => {
                Some(Self::Bzip2)
            }
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [b'P', b'K', 3, 4, ..] => Some(Self::Zip),
            _ => None,
        })
    }

    pub(crate) fn reader(self, file: &Object) -> io::Result<Box<dyn Read + Send>> {
        Ok(match self {
            Self::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(file.reader(0))),
            Self::Zstd => Box::new(zstd::Decoder::with_buffer(file.reader(0))?),
            Self::Bzip2 => Box::new(bzip2::bufread::MultiBzDecoder::new(file.reader(0))),
            Self::Xz => Box::new(XzReader::new_mem_limit(file.reader(0), true, XZ_MEMORY_KB_MAX)),
            Self::Zip => Box::new(ZipEntry::only(file)?),
        })
    }
}

pub(crate) const SPREADSHEET: &str = "it is a spreadsheet, which evenkeel does not read; save each sheet as CSV";

/// The one file in a zip archive. The library's reader borrows its archive, so the bytes are inflated here.
pub(crate) struct ZipEntry {
    pub name: PathBuf,
    bytes: CrcReader<Box<dyn Read + Send>>,
    checksum: u32,
}

impl ZipEntry {
    pub fn only(file: &Object) -> io::Result<Self> {
        let mut archive = ZipArchive::new(file.reader(0))?;
        if ["xl/workbook.xml", "xl/workbook.bin", "content.xml"].iter().any(|it| archive.index_for_name(it).is_some()) {
            return Err(io::Error::other(SPREADSHEET));
        }
        // macOS adds a folder of its own, and hidden files.
        let is_file = |name: &[u8]| {
            let is_hidden = name.rsplit(|byte| *byte == b'/').next().is_none_or(|it| it.is_empty() || it[0] == b'.');
            !is_hidden && !name.starts_with(b"__MACOSX/")
        };
        let files = Vec::from_iter(archive.file_names_raw().zip(0..).filter(|it| is_file(it.0)).map(|(_, at)| at));
        let [only] = files[..] else {
            return Err(io::Error::other(format!(
                "it holds {} files, and not one; unpack it into a folder",
                files.len()
            )));
        };
        let entry = archive.by_index_raw(only)?;
        let unreadable = || io::Error::other("it is encrypted, or compressed by a rare method; unpack it first");
        let start = entry.data_start().filter(|_| !entry.encrypted()).ok_or_else(unreadable)?;
        let stored: Box<dyn BufRead + Send> = Box::new(file.reader(start).take(entry.compressed_size()));
        let bytes: Box<dyn Read + Send> = match entry.compression() {
            CompressionMethod::Stored => Box::new(stored),
            CompressionMethod::Deflated => Box::new(flate2::bufread::DeflateDecoder::new(stored)),
            _ => return Err(unreadable()),
        };
        Ok(Self { name: entry.name()?.as_ref().into(), bytes: CrcReader::new(bytes), checksum: entry.crc32() })
    }
}

impl Read for ZipEntry {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        match self.bytes.read(into)? {
            0 if !into.is_empty() && self.bytes.crc().sum() != self.checksum => {
                Err(io::Error::other("it is damaged: its checksum is wrong"))
            }
            count => Ok(count),
        }
    }
}

/// Compresses what is written to it, if it is asked to.
pub struct Compressor<W: Write>(Encoder<W>);

enum Encoder<W: Write> {
    Plain(W),
    Gzip(flate2::write::GzEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
    Bzip2(bzip2::write::BzEncoder<W>),
    Xz(Box<XzWriter<W>>),
    Zip(Box<ZipWriter<StreamWriter<W>>>),
}

impl<W: Write> Compressor<W> {
    /// Compresses by `codec`, or else as the suffix of `path` says.
    pub fn with_codec(path: &Path, codec: Option<Codec>, sink: W) -> io::Result<Self> {
        let (inner, by_suffix) = Compression::strip(path);
        let compression = match codec {
            None => by_suffix,
            Some(Codec::None) => None,
            Some(Codec::Gzip) => Some(Compression::Gzip),
            Some(Codec::Zstd) => Some(Compression::Zstd),
            Some(_) => return Err(io::Error::other("text can be compressed by gzip or zstd")),
        };
        Ok(Self(match compression {
            None => Encoder::Plain(sink),
            Some(Compression::Gzip) => Encoder::Gzip(flate2::write::GzEncoder::new(sink, Default::default())),
            Some(Compression::Zstd) => Encoder::Zstd(zstd::Encoder::new(sink, zstd::DEFAULT_COMPRESSION_LEVEL)?),
            Some(Compression::Bzip2) => Encoder::Bzip2(bzip2::write::BzEncoder::new(sink, Default::default())),
            Some(Compression::Xz) => Encoder::Xz(Box::new(XzWriter::new(sink, XzOptions::with_preset(3))?)),
            Some(Compression::Zip) => {
                let mut archive = Box::new(ZipWriter::new_stream(sink));
                let options = SimpleFileOptions::default().compression_method(CompressionMethod::Deflated);
                let inner = if inner.extension().is_some() { inner } else { inner.with_extension("csv") };
                archive
                    .start_file(inner.file_name().unwrap_or_default().to_string_lossy(), options.large_file(true))?;
                Encoder::Zip(archive)
            }
        }))
    }

    /// Writes the format's ending.
    pub fn finish(self) -> io::Result<W> {
        match self.0 {
            Encoder::Plain(sink) => Ok(sink),
            Encoder::Gzip(encoder) => encoder.finish(),
            Encoder::Zstd(encoder) => encoder.finish(),
            Encoder::Bzip2(encoder) => encoder.finish(),
            Encoder::Xz(encoder) => encoder.finish(),
            Encoder::Zip(archive) => Ok(archive.finish()?.into_inner()),
        }
    }
}

impl<W: Write> Write for Compressor<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match &mut self.0 {
            Encoder::Plain(sink) => sink.write(bytes),
            Encoder::Gzip(encoder) => encoder.write(bytes),
            Encoder::Zstd(encoder) => encoder.write(bytes),
            Encoder::Bzip2(encoder) => encoder.write(bytes),
            Encoder::Xz(encoder) => encoder.write(bytes),
            Encoder::Zip(archive) => archive.write(bytes),
        }
    }

    /// Compressed bytes are of no use before their ending, so only plain ones are passed on.
    fn flush(&mut self) -> io::Result<()> {
        if let Encoder::Plain(sink) = &mut self.0 { sink.flush() } else { Ok(()) }
    }
}
