//! Results, schemas, tickets and errors in Flight's forms.

use std::pin::Pin;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use arrow::ipc::writer::IpcWriteOptions;
use arrow_flight::encode::{DictionaryHandling, FlightDataEncoderBuilder};
use arrow_flight::error::FlightError;
use arrow_flight::sql::{Any, Command, ProstMessageExt};
use arrow_flight::{FlightData, FlightEndpoint, FlightInfo, IpcMessage, SchemaAsIpc, Ticket};
use bytes::Bytes;
use evenkeel_common::expr::batch_of;
use evenkeel_common::plan::Written;
use evenkeel_common::{Error, Result};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::{Response, Status};

/// The message of an error travels in a header, and those have small limits.
const ERROR_CHARACTERS_MAX: usize = 1500;

pub type Replies<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;
pub type FlightReply<T> = Result<Response<T>, Status>;
pub type DataReply = FlightReply<Replies<FlightData>>;

pub fn status(error: impl Into<Error>) -> Status {
    let error = error.into();
    let message: String = error.to_string().chars().take(ERROR_CHARACTERS_MAX).collect();
    match error {
        Error::Invalid(_) | Error::File { .. } => Status::invalid_argument(message),
        Error::Cluster(_) | Error::Changed(_) => Status::unavailable(message),
        Error::Internal(_) => Status::internal(message),
    }
}

/// The same columns without view types at any depth. Many clients cannot read those, and a few strings of a view would
/// bring whole pages with them.
pub fn without_views(schema: &Schema) -> SchemaRef {
    fn plain(field: &FieldRef) -> FieldRef {
        let data_type = match field.data_type() {
            DataType::Utf8View => DataType::Utf8,
            DataType::BinaryView => DataType::Binary,
            DataType::List(item) | DataType::ListView(item) => DataType::List(plain(item)),
            DataType::LargeList(item) | DataType::LargeListView(item) => DataType::LargeList(plain(item)),
            DataType::FixedSizeList(item, length) => DataType::FixedSizeList(plain(item), *length),
            DataType::Struct(fields) => DataType::Struct(fields.iter().map(plain).collect()),
            DataType::Map(entries, is_sorted) => DataType::Map(plain(entries), *is_sorted),
            DataType::Dictionary(codes, values) if **values == DataType::Utf8View => {
                DataType::Dictionary(codes.clone(), DataType::Utf8.into())
            }
            _ => return field.clone(),
        };
        Arc::new(field.as_ref().clone().with_data_type(data_type))
    }
    Arc::new(Schema::new(Vec::from_iter(schema.fields().iter().map(plain))))
}

pub fn info(schema: &Schema, ticket: &impl ProstMessageExt) -> FlightReply<FlightInfo> {
    let endpoint = FlightEndpoint::new().with_ticket(Ticket::new(ticket.as_any().encode_to_vec()));
    Ok(Response::new(
        FlightInfo::new()
            .try_with_schema(&without_views(schema))
            .map_err(status)?
            .with_endpoint(endpoint)
            .with_ordered(true),
    ))
}

/// A result with an endpoint on each node that has a part of it. The statement's own ticket is in the metadata.
pub fn info_of_parts(
    schema: &Schema,
    statement: &impl ProstMessageExt,
    parts: Vec<Written>,
) -> FlightReply<FlightInfo> {
    let info = FlightInfo::new().try_with_schema(&without_views(schema)).map_err(status)?;
    let info = info
        .with_app_metadata(statement.as_any().encode_to_vec())
        .with_total_records(parts.iter().map(|part| part.rows as i64).sum());
    let endpoint =
        |part: Written| FlightEndpoint::new().with_ticket(Ticket::new(part.name)).with_location(part.location);
    Ok(Response::new(parts.into_iter().map(endpoint).fold(info, FlightInfo::with_endpoint)))
}

pub fn data(schema: SchemaRef, batches: impl Stream<Item = Result<RecordBatch, Status>> + Send + 'static) -> DataReply {
    let (schema, plain) = (without_views(&schema), without_views(&schema));
    let batches = batches.map(move |batch| {
        batch.and_then(|batch| batch_of(&plain, batch.columns().to_vec(), batch.num_rows()).map_err(status))
    });
    let encoder =
        FlightDataEncoderBuilder::new().with_dictionary_handling(DictionaryHandling::Resend).with_schema(schema);
    Ok(Response::new(encoder.build(batches.map_err(FlightError::from)).map_err(Status::from).boxed()))
}

pub fn listing(batch: Result<RecordBatch, FlightError>) -> DataReply {
    let batch = batch?;
    data(batch.schema(), stream::iter([Ok(batch)]))
}

pub fn ipc(schema: &Schema) -> Result<Bytes, Status> {
    IpcMessage::try_from(SchemaAsIpc::new(&without_views(schema), &IpcWriteOptions::default()))
        .map(|message| message.0)
        .map_err(status)
}

pub fn id_in_handle(handle: &[u8]) -> Result<u64, Status> {
    handle.try_into().map(u64::from_be_bytes).map_err(|_| Status::invalid_argument("that is not a statement's ticket"))
}

pub fn id_in_ticket(ticket: &[u8]) -> Result<u64, Status> {
    match Any::decode(ticket).ok().and_then(|any| Command::try_from(any).ok()) {
        Some(Command::TicketStatementQuery(ticket)) => id_in_handle(&ticket.statement_handle),
        _ => id_in_handle(&[]),
    }
}

pub fn json(value: &impl serde::Serialize) -> Result<Vec<u8>, Status> {
    serde_json::to_vec(value).map_err(|cause| Status::internal(cause.to_string()))
}
