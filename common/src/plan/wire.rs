//! Arrow's types inside a plan, carried in Arrow's own encoding.

use std::ops::Deref;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

/// The names and types of a batch's columns.
#[derive(Clone, Debug)]
pub struct Shape(pub SchemaRef);

/// A batch.
#[derive(Clone, Debug)]
pub struct Rows(pub RecordBatch);

impl Default for Shape {
    fn default() -> Self {
        Self(Arc::new(Schema::empty()))
    }
}

impl Rows {
    /// The batch as an Arrow IPC stream.
    pub fn to_ipc(&self) -> Result<Bytes, ArrowError> {
        let mut writer = StreamWriter::try_new(Vec::new(), self.0.schema_ref())?;
        writer.write(&self.0)?;
        Ok(writer.into_inner()?.into())
    }

    /// Reads what [`Rows::to_ipc`] wrote.
    pub fn from_ipc(bytes: &[u8]) -> Result<Self, ArrowError> {
        let batch = StreamReader::try_new(bytes, None)?.next();
        Ok(Self(batch.ok_or_else(|| ArrowError::IpcError("the stream holds no batch".into()))??))
    }
}

macro_rules! carried {
    ($name:ident($inner:ty), $encode:expr, $decode:expr) => {
        impl Deref for $name {
            type Target = $inner;

            fn deref(&self) -> &$inner {
                &self.0
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                $encode(self).map_err(ser::Error::custom)?.serialize(serializer)
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                $decode(&Bytes::deserialize(deserializer)?).map_err(de::Error::custom)
            }
        }
    };
}

carried!(Rows(RecordBatch), Rows::to_ipc, Rows::from_ipc);
carried!(
    Shape(SchemaRef),
    |shape: &Shape| StreamWriter::try_new(Vec::new(), shape).and_then(StreamWriter::into_inner).map(Bytes::from),
    |bytes: &[u8]| StreamReader::try_new(bytes, None).map(|reader| Shape(reader.schema()))
);
