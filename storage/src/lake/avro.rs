//! Reading Avro container files, which is what Iceberg's manifests are. Records come out as JSON values, and bytes as
//! arrays of numbers.

use std::collections::BTreeMap;
use std::io::Read;

use evenkeel_common::limits;
use serde_json::{Map, Value};

type Result<T> = std::result::Result<T, String>;

const SYNC_BYTES: usize = 16;
const BLOCK_BYTES_MAX: u64 = 256 << 20;
const DEPTH_MAX: usize = 32;

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.0.split_off(..count).ok_or_else(|| "it is cut short".into())
    }

    fn long(&mut self) -> Result<i64> {
        let mut code = 0u64;
        for shift in (0..64).step_by(7) {
            let byte = self.take(1)?[0];
            code |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok((code >> 1) as i64 ^ -((code & 1) as i64));
            }
        }
        Err("a number is too long".into())
    }

    fn bytes(&mut self) -> Result<&'a [u8]> {
        let length = usize::try_from(self.long()?).map_err(|_| "a length is negative")?;
        self.take(length)
    }

    fn text(&mut self) -> Result<String> {
        String::from_utf8(self.bytes()?.to_vec()).map_err(|cause| cause.to_string())
    }

    /// Calls `item` so many times. Each must take a byte, or a few bytes could stand for any number of them.
    fn repeat(&mut self, count: u64, item: &mut impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        (0..count).try_for_each(|_| {
            let before = self.0.len();
            item(self).and_then(|()| if self.0.len() < before { Ok(()) } else { Err("an item is empty".into()) })
        })
    }

    /// Reads the items of an array or a map.
    fn blocks(&mut self, mut item: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        while let count = self.long()?
            && count != 0
        {
            if count < 0 {
                self.long()?;
            }
            self.repeat(count.unsigned_abs(), &mut item)?;
        }
        Ok(())
    }
}

/// A file's schema, with its named types.
struct Types<'a>(BTreeMap<&'a str, &'a Value>);

impl<'a> Types<'a> {
    fn note(&mut self, schema: &'a Value) {
        if let (Some(name), Some("record" | "fixed" | "enum")) = (schema["name"].as_str(), schema["type"].as_str()) {
            self.0.insert(name, schema);
        }
        match schema {
            Value::Array(items) => items.iter().for_each(|item| self.note(item)),
            Value::Object(fields) => fields.values().for_each(|field| self.note(field)),
            _ => {}
        }
    }

    fn read(&self, schema: &Value, input: &mut Input, depth: usize) -> Result<Value> {
        if depth > DEPTH_MAX {
            return Err("it is nested too deep".into());
        }
        let inner = |schema: &Value, input: &mut Input| self.read(schema, input, depth + 1);
        let name = match schema {
            Value::String(name) => name,
            Value::Array(union) => {
                return inner(union.get(input.long()? as usize).ok_or("a union has no such case")?, input);
            }
            _ if let Value::String(name) = &schema["type"] => name,
            _ => return inner(&schema["type"], input),
        };
        Ok(match name.as_str() {
            "null" => Value::Null,
            "boolean" => (input.take(1)?[0] != 0).into(),
            "int" | "long" | "enum" => input.long()?.into(),
            // JSON has no NaN, so floats stay bytes.
            "float" => input.take(4)?.into(),
            "double" => input.take(8)?.into(),
            "bytes" => input.bytes()?.into(),
            "string" => input.text()?.into(),
            "fixed" => input.take(schema["size"].as_u64().ok_or("a fixed type has no size")? as usize)?.into(),
            "array" => {
                let mut items = Vec::new();
                input.blocks(|input| inner(&schema["items"], input).map(|item| items.push(item)))?;
                items.into()
            }
            "map" => {
                let mut entries = Map::new();
                input.blocks(|input| Ok(_ = entries.insert(input.text()?, inner(&schema["values"], input)?)))?;
                entries.into()
            }
            "record" => {
                limits::check().map_err(|cause| cause.to_string())?;
                // The names of a partition's fields are mangled, so those go by their ids.
                let key = |field: &Value| match field["field-id"].as_i64() {
                    Some(id @ 1000..) => id.to_string(),
                    _ => field["name"].as_str().unwrap_or_default().to_owned(),
                };
                let fields = schema["fields"].as_array().ok_or("a record has no fields")?.iter();
                Value::Object(
                    fields.map(|field| Ok((key(field), inner(&field["type"], input)?))).collect::<Result<_>>()?,
                )
            }
            named => inner(self.0.get(named.rsplit('.').next().unwrap_or(named)).ok_or("a type is not known")?, input)?,
        })
    }
}

fn unpacked(codec: &[u8], block: &[u8]) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = match codec {
        b"null" => return Ok(block.to_vec()),
        b"deflate" => flate2::read::DeflateDecoder::new(block).take(BLOCK_BYTES_MAX).read_to_end(&mut bytes),
        b"zstandard" => zstd::Decoder::new(block).and_then(|it| it.take(BLOCK_BYTES_MAX).read_to_end(&mut bytes)),
        b"snappy" => {
            let packed = &block[..block.len().saturating_sub(4)];
            snap::raw::decompress_len(packed)
                .ok()
                .filter(|length| *length <= 32 * packed.len())
                .ok_or("a block is damaged")?;
            return snap::raw::Decoder::new().decompress_vec(packed).map_err(|cause| cause.to_string());
        }
        other => return Err(format!("its codec, {}, is not supported", String::from_utf8_lossy(other))),
    };
    read.map(|_| bytes).map_err(|cause| cause.to_string())
}

/// Calls `record` for each of a file's records.
pub fn read(file: &[u8], mut record: impl FnMut(Value) -> Result<()>) -> Result<()> {
    let (mut input, mut header) =
        (Input(file.strip_prefix(b"Obj\x01").ok_or("it is not an Avro file")?), BTreeMap::new());
    input.blocks(|input| Ok(_ = header.insert(input.bytes()?, input.bytes()?)))?;
    let entry = |key: &str| header.get(key.as_bytes()).copied();
    let schema: Value =
        serde_json::from_slice(entry("avro.schema").unwrap_or_default()).map_err(|it| it.to_string())?;
    let (sync, mut types) = (input.take(SYNC_BYTES)?, Types(BTreeMap::new()));
    types.note(&schema);
    while !input.0.is_empty() {
        let (count, block) = (input.long()?, unpacked(entry("avro.codec").unwrap_or(b"null"), input.bytes()?)?);
        Input(&block).repeat(count.unsigned_abs(), &mut |input| record(types.read(&schema, input, 0)?))?;
        if input.take(SYNC_BYTES)? != sync {
            return Err("a block does not end in the file's marker".into());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Vec<u8> {
        let schema = br#"{"type":"record","name":"r","fields":[{"name":"a","type":["null","long"]},
            {"name":"b","type":{"type":"array","items":"string"}}]}"#;
        let length = [(schema.len() as u8) << 1 | 0x80, (schema.len() >> 6) as u8];
        let records = [2, 3, 2, 2, b'x', 0, 0, 0];
        [b"Obj\x01\x02\x16avro.schema", &length[..], schema, &[0], &[7; 16], &[4, 16], &records, &[7; 16]].concat()
    }

    #[test]
    fn records_are_read_and_fuzzed_files_are_read_or_refused() {
        let mut records = Vec::new();
        read(&sample(), |record| {
            records.push(record.to_string());
            Ok(())
        })
        .unwrap();
        assert_eq!(records, [r#"{"a":-2,"b":["x"]}"#, r#"{"a":null,"b":[]}"#]);
        evenkeel_common::fuzz::run(20_000, &[sample()], |bytes| read(bytes, |_| Ok(())).is_ok());
    }
}
