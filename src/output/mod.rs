//! Writing results.

mod csv;
mod encode;
mod format;
mod parquet;
mod stats;
mod table;
mod whole_file;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};

use arrow::array::{RecordBatch, RecordBatchWriter};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use evenkeel_common::plan::{WriteFormat, WriteOptions};
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::Answer;
use evenkeel_storage::formats::write::{Adapted, CsvStyle, json_writer};
use evenkeel_storage::io::{Compression, Compressor};

use self::csv::CsvWriter;
pub use self::format::Format;
use self::parquet::ParquetWriter;
pub use self::stats::Stats;
use self::table::{Abridged, TableWriter, is_plan};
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
    /// None for a table.
    options: Option<WriteOptions>,
    /// Whether CSV is to be safe to open in a spreadsheet.
    pub escapes_formulas: bool,
    /// Whether a long table is shown only by its ends.
    pub abridges: bool,
    results: usize,
    /// The results that were begun and not ended. The shell goes on after one.
    torn: usize,
}

impl Output {
    pub fn new(path: Option<&Path>, format: Option<Format>) -> Result<Self> {
        Self::with_options(path, format.map_or_else(|| format::options_of_file(path?), Format::options))
    }

    pub fn with_options(path: Option<&Path>, options: Option<WriteOptions>) -> Result<Self> {
        let is_binary = options.is_some_and(|it| !matches!(it.format, WriteFormat::Csv | WriteFormat::Json));
        let codec = options.and_then(|options| options.codec).filter(|_| !is_binary);
        let create = |path: &Path| {
            if is_binary && Compression::strip(path).1.is_some() {
                return Err(Error::file(path, "only text is compressed as a whole file; leave out the last suffix"));
            }
            Compressor::with_codec(path, codec, WholeFile::create(path)?).map_err(|cause| Error::file(path, cause))
        };
        let name = path.unwrap_or("standard output".as_ref()).to_owned();
        Ok(Self {
            file: path.map(create).transpose()?,
            name,
            options,
            escapes_formulas: false,
            abridges: false,
            results: 0,
            torn: 0,
        })
    }

    pub fn is_on_terminal(&self) -> bool {
        self.file.is_none() && io::stdout().is_terminal()
    }

    /// Writes a result as it comes, and returns its number of rows. One that fails is left without its ending.
    pub async fn write(&mut self, answer: &mut impl Rows) -> Result<usize> {
        let schema = answer.schema();
        if schema.fields().is_empty() {
            while answer.next().await?.is_some() {}
            return Ok(0);
        }
        self.results += 1;
        if self.options.is_some_and(|it| matches!(it.format, WriteFormat::Parquet | WriteFormat::Feather))
            && self.results > 1
        {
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
        let mut writer = match self.options {
            Some(options) => {
                writer(options, self.escapes_formulas, (&schema, next.as_ref()), &mut sink).map_err(fault)?
            }
            None if self.abridges && is_shown && !is_plan(&schema) => {
                Box::new(Abridged::new(TableWriter::new(&schema, width, &mut sink)))
            }
            None => Box::new(TableWriter::new(&schema, width, &mut sink)),
        };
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
    options @ WriteOptions { format, delimiter, has_header, .. }: WriteOptions,
    escapes_formulas: bool,
    (schema, first): (&SchemaRef, Option<&RecordBatch>),
    sink: impl Write + Send + 'a,
) -> Result<Box<dyn Writer + 'a>, ArrowError> {
    Ok(match format {
        WriteFormat::Csv => {
            Box::new(CsvWriter::new(schema, CsvStyle { delimiter, has_header, escapes_formulas }, sink))
        }
        WriteFormat::Json => Box::new(Adapted::new(schema, |_| Ok(json_writer(sink)))?),
        WriteFormat::Arrow => Box::new(arrow::ipc::writer::StreamWriter::try_new(sink, schema)?),
        WriteFormat::Feather => {
            Box::new(Adapted::new(schema, |schema| arrow::ipc::writer::FileWriter::try_new(sink, schema))?)
        }
        WriteFormat::Parquet => {
            Box::new(Adapted::new(schema, |schema| ParquetWriter::new(schema, &options, first, sink))?)
        }
    })
}
