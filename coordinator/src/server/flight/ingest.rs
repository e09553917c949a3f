//! Bulk ingestion. The rows go to a temporary file, which ordinary statements then read.

use arrow_flight::decode::FlightRecordBatchStream;
use arrow_flight::error::FlightError;
use arrow_flight::sql::server::PeekableFlightDataStream;
use arrow_flight::sql::{CommandStatementIngest, TableExistsOption, TableNotExistOption};
use evenkeel_common::Error;
use evenkeel_common::expr::{quoted, quoted_path};
use futures::{StreamExt, TryStreamExt, stream};
use tonic::Status;

use super::Flight;
use super::encode::status;

impl Flight {
    /// Returns the number of rows.
    pub async fn ingest(
        &self,
        extensions: &tonic::Extensions,
        command: CommandStatementIngest,
        messages: PeekableFlightDataStream,
    ) -> Result<i64, Status> {
        let messages = messages.try_filter(|message| std::future::ready(!message.data_header.is_empty()));
        let mut batches = FlightRecordBatchStream::new_from_flight_data(messages.map_err(FlightError::from));
        let first = batches.try_next().await?;
        let schema = batches.schema().cloned().ok_or_else(|| Status::invalid_argument("the rows have no schema"))?;
        let batches = stream::iter(first.map(Ok)).chain(batches.map_err(Error::invalid));
        let upload = self.session(extensions).await?.upload(&schema, batches).await.map_err(status)?;

        let parts = command.catalog.iter().chain(&command.schema).chain([&command.table]);
        let (name, kind) = (
            Vec::from_iter(parts.map(|part| quoted(part))).join("."),
            if command.temporary { "temporary table" } else { "table" },
        );
        let rows = format!("select * from read_parquet({}, hive_partitioning = false)", quoted_path(&upload.path));
        let columns = Vec::from_iter(schema.fields().iter().map(|field| quoted(field.name()))).join(", ");
        let (options, insert) =
            (command.table_definition_options.unwrap_or_default(), format!("insert into {name} ({columns}) {rows}"));
        let statements = match (options.if_not_exist(), options.if_exists()) {
            (TableNotExistOption::Fail, TableExistsOption::Append) => vec![insert],
            (TableNotExistOption::Fail, _) => {
                return Err(Status::unimplemented("a table that must exist can only be appended to"));
            }
            (_, TableExistsOption::Append) => {
                vec![format!("create {kind} if not exists {name} as {rows} limit 0"), insert]
            }
            (_, TableExistsOption::Replace) => vec![format!("create or replace {kind} {name} as {rows}")],
            _ => vec![format!("create {kind} {name} as {rows}")],
        };
        let mut count = 0;
        for sql in statements {
            count += self.update(extensions, (sql, None)).await?;
        }
        Ok(count)
    }
}
