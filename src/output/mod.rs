//! Writing results.

mod adapters;
mod cells;
mod csv;
mod encode;
mod format;
mod parquet;
mod stats;
mod table;
mod whole_file;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchWriter};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use clap::ValueEnum;
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::Answer;
use evenkeel_storage::io::{Compression, Compressor};

use self::adapters::{Adapted, ExactJson};
use self::csv::{CsvWriter, Style};
pub use self::format::Format;
use self::parquet::ParquetWriter;
pub use self::stats::Stats;
use self::table::TableWriter;
pub use self::table::{aligned, printable};
pub use self::whole_file::WholeFile;

/// Standard output. When its reader has gone, as `head` does, the command ends quietly.
struct Stdout;

impl Stdout {
    fn or_end<T>(result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|error| {
            if error.kind() == io::ErrorKind::BrokenPipe {
                crate::process::exit_now(0)
            }
        })
    }
}

impl Write for Stdout {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Self::or_end(io::stdout().write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Self::or_end(io::stdout().flush())
    }
}

pub fn print(text: &str) -> Result<()> {
    Stdout
        .write_all(text.as_bytes())
        .and_then(|()| Stdout.flush())
        .map_err(|cause| Error::file("standard output".as_ref(), cause))
}

/// A result that is on its way.
pub trait Rows {
    fn schema(&self) -> SchemaRef;
    async fn next(&mut self) -> Result<Option<RecordBatch>>;
}

impl Rows for Answer {
    fn schema(&self) -> SchemaRef {
        self.schema().clone()
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        self.next().await
    }
}

/// Where the results of a command's statements go.
pub struct Output {
    file: Option<Compressor<WholeFile>>,
    name: PathBuf,
    format: Format,
    /// Whether CSV is to be safe to open in a spreadsheet.
    pub escapes_formulas: bool,
    results: usize,
    /// The results that were begun and not ended. The shell goes on after one.
    torn: usize,
}

impl Output {
    pub fn new(path: Option<&Path>, format: Option<Format>) -> Result<Self> {
        let format = format.or(path.map(Format::of_file)).unwrap_or(Format::Table);
        let create = |path: &Path| {
            if format.is_binary() && Compression::strip(path).1.is_some() {
                return Err(Error::file(path, "only text is compressed as a whole file; leave out the last suffix"));
            }
            Compressor::for_file(path, WholeFile::create(path)?).map_err(|cause| Error::file(path, cause))
        };
        let name = path.unwrap_or("standard output".as_ref()).to_owned();
        Ok(Self { file: path.map(create).transpose()?, name, format, escapes_formulas: false, results: 0, torn: 0 })
    }

    pub fn is_on_terminal(&self) -> bool {
        self.file.is_none() && io::stdout().is_terminal()
    }

    /// For COPY. `format` is as the statement names it.
    pub fn for_copy(path: &Path, format: Option<&str>) -> Result<Self> {
        if evenkeel_storage::io::is_url(path) {
            return Err(Error::file(path, "COPY writes only to this machine's disks"));
        }
        let output = Self::new(Some(path), format.map(|name| Format::from_str(name, true).unwrap_or(Format::Table)))?;
        let unknown = || {
            Error::file(
                path,
                "name it .parquet, .csv, .tsv, .json, .arrow or .feather, or add one of those as in STORED AS CSV",
            )
        };
        Some(output).filter(|output| output.format != Format::Table).ok_or_else(unknown)
    }

    /// Writes a result as it comes, and returns its number of rows. One that fails is left without its ending.
    pub async fn write(&mut self, answer: &mut impl Rows) -> Result<usize> {
        let schema = answer.schema();
        if schema.fields().is_empty() {
            while answer.next().await?.is_some() {}
            return Ok(0);
        }
        self.results += 1;
        if matches!(self.format, Format::Parquet | Format::Feather) && self.results > 1 {
            return Err(Error::invalid("a Parquet or Feather file holds one result, and this is the second"));
        }
        // Nothing is written for a statement that fails before its first rows.
        let mut next = answer.next().await?;
        self.torn += 1;
        let fault = |cause: ArrowError| Error::file(&self.name, cause);
        let (mut stdout, is_shown) = (Stdout, self.is_on_terminal());
        let width =
            console::Term::stdout().size_checked().filter(|_| is_shown).map(|(_, columns)| usize::from(columns));
        let sink: &mut (dyn Write + Send) = match &mut self.file {
            Some(file) => file,
            None => &mut stdout,
        };
        let mut sink = BufWriter::with_capacity(1 << 16, sink);
        let mut writer = writer(self.format, self.escapes_formulas, &schema, width, &mut sink).map_err(fault)?;
        let mut rows = 0;
        while let Some(batch) = next {
            rows += batch.num_rows();
            writer.add(&batch).map_err(fault)?;
            next = answer.next().await?;
        }
        writer.end().map_err(fault)?;
        sink.flush().map_err(|cause| fault(cause.into()))?;
        self.torn -= 1;
        Ok(rows)
    }

    /// Without a result, a file that is there already stays as it is.
    pub fn finish(self) -> Result<()> {
        if self.torn > 0 && self.file.is_some() {
            return Err(Error::file(&self.name, "it was not written, since a statement ended before its last row"));
        }
        let Some(file) = self.file.filter(|_| self.results > 0 || !self.name.exists()) else { return Ok(()) };
        file.finish().map_err(|cause| Error::file(&self.name, cause))?.commit()
    }
}

/// Prints an error. Control characters are spelt out, since it may quote a file's bytes.
pub fn complain(error: &Error) {
    let shown = |character: char| match character {
        '\n' | '\t' => character.to_string(),
        _ => printable(&character.to_string()),
    };
    eprintln!("error: {}", error.to_string().chars().map(shown).collect::<String>());
}

/// A [`RecordBatchWriter`] that can be ended from a box.
trait Writer {
    fn add(&mut self, batch: &RecordBatch) -> Result<(), ArrowError>;
    fn end(self: Box<Self>) -> Result<(), ArrowError>;
}

impl<W: RecordBatchWriter> Writer for W {
    fn add(&mut self, batch: &RecordBatch) -> Result<(), ArrowError> {
        self.write(batch)
    }

    fn end(self: Box<Self>) -> Result<(), ArrowError> {
        self.close()
    }
}

fn writer<'a>(
    format: Format,
    escapes_formulas: bool,
    schema: &SchemaRef,
    width: Option<usize>,
    sink: impl Write + Send + 'a,
) -> Result<Box<dyn Writer + 'a>, ArrowError> {
    Ok(match format {
        Format::Table => Box::new(TableWriter::new(schema, width, sink)),
        Format::Csv => Box::new(CsvWriter::new(schema, Style { delimiter: b',', escapes_formulas }, sink)),
        Format::Tsv => Box::new(CsvWriter::new(schema, Style { delimiter: b'\t', escapes_formulas }, sink)),
        Format::Psv => Box::new(CsvWriter::new(schema, Style { delimiter: b'|', escapes_formulas }, sink)),
        Format::Json => {
            let builder =
                arrow::json::WriterBuilder::new().with_explicit_nulls(true).with_encoder_factory(Arc::new(ExactJson));
            Box::new(Adapted::new(schema, |_| Ok(builder.build::<_, arrow::json::writer::LineDelimited>(sink)))?)
        }
        Format::Arrow => Box::new(arrow::ipc::writer::StreamWriter::try_new(sink, schema)?),
        Format::Feather => {
            Box::new(Adapted::new(schema, |schema| arrow::ipc::writer::FileWriter::try_new(sink, schema))?)
        }
        Format::Parquet => Box::new(Adapted::new(schema, |schema| ParquetWriter::new(schema, sink))?),
    })
}
