//! Adapting columns and values that JSON or Parquet cannot hold as they are.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{Array, AsArray, RecordBatch, RecordBatchWriter, StringArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, FieldRef, Float64Type, Schema, SchemaRef, TimeUnit};
use arrow::error::ArrowError;
use arrow::json::writer::{Encoder, EncoderFactory, EncoderOptions, NullableEncoder};
use arrow::json::{LineDelimitedWriter, WriterBuilder};
use evenkeel_common::expr::batch_of;

use super::cells::texts;

type Result<T> = std::result::Result<T, ArrowError>;

/// A writer whose columns each have a name of their own, and no times in seconds, for which Parquet has no type.
pub struct Adapted<W> {
    schema: SchemaRef,
    writer: W,
}

impl<W> Adapted<W> {
    /// `writer` is given the adapted columns.
    pub fn new(schema: &Schema, writer: impl FnOnce(&SchemaRef) -> Result<W>) -> Result<Self> {
        let schema = adapted(schema);
        Ok(Self { writer: writer(&schema)?, schema })
    }
}

pub(super) fn adapted(schema: &Schema) -> SchemaRef {
    let mut taken = HashSet::new();
    let fit = |(field, number): (&FieldRef, usize)| {
        let mut name = field.name().clone();
        while !taken.insert(name.clone()) {
            name += &format!("_{number}");
        }
        let data_type = match field.data_type() {
            DataType::Timestamp(TimeUnit::Second, zone) => DataType::Timestamp(TimeUnit::Millisecond, zone.clone()),
            DataType::Time32(TimeUnit::Second) => DataType::Time32(TimeUnit::Millisecond),
            other => other.clone(),
        };
        field.as_ref().clone().with_name(name).with_data_type(data_type)
    };
    Arc::new(Schema::new(Vec::from_iter(schema.fields().iter().zip(1..).map(fit))))
}

/// Writes an object on each line.
pub fn json_writer<W: std::io::Write>(sink: W) -> LineDelimitedWriter<W> {
    WriterBuilder::new().with_explicit_nulls(true).with_encoder_factory(Arc::new(ExactJson)).build(sink)
}

impl<W: RecordBatchWriter> RecordBatchWriter for Adapted<W> {
    fn write(&mut self, batch: &RecordBatch) -> Result<()> {
        let fitted = batch_of(&self.schema, batch.columns().to_vec(), batch.num_rows());
        self.writer.write(&fitted.map_err(|cause| ArrowError::ExternalError(Box::new(cause)))?)
    }

    fn close(self) -> Result<()> {
        self.writer.close()
    }
}

/// Arrow's JSON has null for NaN and the infinities, and an error's text for a date out of range.
#[derive(Debug)]
struct ExactJson;

impl EncoderFactory for ExactJson {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>> {
        if array.data_type().is_temporal() {
            texts(array)?;
        }
        if !array.data_type().is_floating()
            || cast(array, &DataType::Float64)?.as_primitive::<Float64Type>().iter().flatten().all(f64::is_finite)
        {
            return Ok(None);
        }
        Ok(Some(NullableEncoder::new(Box::new(Floats(texts(array)?)), array.nulls().cloned())))
    }
}

struct Floats(StringArray);

impl Encoder for Floats {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        let text = match self.0.value(row) {
            "NaN" => "\"NaN\"",
            "inf" => "\"Infinity\"",
            "-inf" => "\"-Infinity\"",
            number => number,
        };
        out.extend_from_slice(text.as_bytes());
    }
}
