//! The commands of Flight SQL.

use arrow_flight::sql::server::{FlightSqlService, PeekableFlightDataStream};
use arrow_flight::sql::{self, TicketStatementQuery};
use arrow_flight::{Action, CancelFlightInfoRequest, CancelFlightInfoResult, FlightDescriptor, FlightInfo, Ticket};
use bytes::Bytes;
use evenkeel_common::Result;
use evenkeel_protocol::codec;
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::{Request, Response, Status};

use super::encode::{
    DataReply, FlightReply, Replies, data, id_in_handle, info, ipc, json, listing, status, without_views,
};
use super::metadata::{about_the_server, foreign_keys, primary_keys, types};
use super::statements::{Prepared, bind};
use super::{Flight, OUTCOME_ACTION, STATUS_ACTION};
use crate::catalog::NAMESPACE;

#[tonic::async_trait]
impl FlightSqlService for Flight {
    type FlightService = Self;

    async fn get_flight_info_statement(
        &self,
        command: sql::CommandStatementQuery,
        request: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        self.query(request.extensions(), (command.query, None)).await
    }

    async fn do_get_statement(&self, ticket: TicketStatementQuery, _: Request<Ticket>) -> DataReply {
        let (schema, rows) = self.0.tickets.claim(id_in_handle(&ticket.statement_handle)?).map_err(status)?;
        data(schema, rows.map_err(status))
    }

    async fn do_put_statement_update(
        &self,
        command: sql::CommandStatementUpdate,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<i64, Status> {
        self.update(&request.into_parts().1, (command.query, None)).await
    }

    async fn do_put_statement_ingest(
        &self,
        command: sql::CommandStatementIngest,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<i64, Status> {
        let (_, extensions, messages) = request.into_parts();
        self.ingest(&extensions, command, messages).await
    }

    async fn do_action_create_prepared_statement(
        &self,
        command: sql::ActionCreatePreparedStatementRequest,
        request: Request<Action>,
    ) -> Result<sql::ActionCreatePreparedStatementResult, Status> {
        let description = self.session(request.extensions()).await?.describe(&command.query).await.map_err(status)?;
        Ok(sql::ActionCreatePreparedStatementResult {
            prepared_statement_handle: codec::encode::<Prepared>(&(command.query, None)).map_err(status)?,
            dataset_schema: if description.columns.fields().is_empty() {
                Bytes::new()
            } else {
                ipc(&description.columns)?
            },
            parameter_schema: ipc(&description.parameters)?,
        })
    }

    async fn do_put_prepared_statement_query(
        &self,
        command: sql::CommandPreparedStatementQuery,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<sql::DoPutPreparedStatementResult, Status> {
        let bound = bind(&command.prepared_statement_handle, request.into_inner()).await?;
        Ok(sql::DoPutPreparedStatementResult {
            prepared_statement_handle: Some(codec::encode(&bound).map_err(status)?),
        })
    }

    async fn get_flight_info_prepared_statement(
        &self,
        command: sql::CommandPreparedStatementQuery,
        request: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        self.query(request.extensions(), codec::decode(&command.prepared_statement_handle).map_err(status)?).await
    }

    async fn do_put_prepared_statement_update(
        &self,
        command: sql::CommandPreparedStatementUpdate,
        request: Request<PeekableFlightDataStream>,
    ) -> Result<i64, Status> {
        let (_, extensions, messages) = request.into_parts();
        self.update(&extensions, bind(&command.prepared_statement_handle, messages).await?).await
    }

    async fn do_action_close_prepared_statement(
        &self,
        _: sql::ActionClosePreparedStatementRequest,
        _: Request<Action>,
    ) -> Result<(), Status> {
        Ok(())
    }

    async fn do_action_cancel_query(
        &self,
        command: sql::ActionCancelQueryRequest,
        _: Request<Action>,
    ) -> Result<sql::ActionCancelQueryResult, Status> {
        Ok(sql::ActionCancelQueryResult { result: self.cancel(FlightInfo::decode(command.info).ok())? as i32 })
    }

    async fn do_action_fallback(&self, request: Request<Action>) -> FlightReply<Replies<arrow_flight::Result>> {
        let Action { r#type, body } = request.into_inner();
        let reply = match r#type.as_str() {
            STATUS_ACTION => json(&self.0.status())?,
            OUTCOME_ACTION => self.outcome(&body).await?,
            "CancelFlightInfo" => {
                let info = CancelFlightInfoRequest::decode(body).ok().and_then(|request| request.info);
                CancelFlightInfoResult::new(self.cancel(info)?).encode_to_vec()
            }
            _ => return Err(Status::unimplemented("there is no such action")),
        };
        Ok(Response::new(stream::iter([Ok(arrow_flight::Result::new(reply))]).boxed()))
    }

    async fn get_flight_info_catalogs(
        &self,
        command: sql::CommandGetCatalogs,
        _: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        info(&command.into_builder().schema(), &command)
    }

    async fn do_get_catalogs(&self, command: sql::CommandGetCatalogs, _: Request<Ticket>) -> DataReply {
        let mut catalogs = command.into_builder();
        catalogs.append(NAMESPACE.0);
        listing(catalogs.build())
    }

    async fn get_flight_info_schemas(
        &self,
        command: sql::CommandGetDbSchemas,
        _: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        info(&command.clone().into_builder().schema(), &command)
    }

    async fn do_get_schemas(&self, command: sql::CommandGetDbSchemas, _: Request<Ticket>) -> DataReply {
        let mut schemas = command.into_builder();
        schemas.append(NAMESPACE.0, NAMESPACE.1);
        listing(schemas.build())
    }

    async fn get_flight_info_tables(
        &self,
        command: sql::CommandGetTables,
        _: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        info(&command.clone().into_builder().schema(), &command)
    }

    async fn do_get_tables(&self, command: sql::CommandGetTables, request: Request<Ticket>) -> DataReply {
        let mut tables = command.into_builder();
        let session = self.session(request.extensions()).await?;
        for (name, is_view, schema) in session.tables(tables.include_schema()).await.map_err(status)? {
            tables.append(
                NAMESPACE.0,
                NAMESPACE.1,
                name,
                if is_view { "VIEW" } else { "TABLE" },
                &without_views(&schema),
            )?;
        }
        listing(tables.build())
    }

    async fn get_flight_info_table_types(
        &self,
        command: sql::CommandGetTableTypes,
        _: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        info(&command.into_builder().schema(), &command)
    }

    async fn do_get_table_types(&self, command: sql::CommandGetTableTypes, _: Request<Ticket>) -> DataReply {
        let mut kinds = command.into_builder();
        ["TABLE", "VIEW"].into_iter().for_each(|kind| kinds.append(kind));
        listing(kinds.build())
    }

    async fn get_flight_info_sql_info(
        &self,
        command: sql::CommandGetSqlInfo,
        _: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        info(&about_the_server()?.schema(), &command)
    }

    async fn do_get_sql_info(&self, command: sql::CommandGetSqlInfo, _: Request<Ticket>) -> DataReply {
        listing(command.into_builder(&about_the_server()?).build())
    }

    async fn get_flight_info_primary_keys(
        &self,
        command: sql::CommandGetPrimaryKeys,
        _: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        info(&primary_keys(), &command)
    }

    async fn do_get_primary_keys(&self, _: sql::CommandGetPrimaryKeys, _: Request<Ticket>) -> DataReply {
        data(primary_keys(), stream::empty())
    }

    async fn get_flight_info_imported_keys(
        &self,
        command: sql::CommandGetImportedKeys,
        _: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        info(&foreign_keys(), &command)
    }

    async fn do_get_imported_keys(&self, _: sql::CommandGetImportedKeys, _: Request<Ticket>) -> DataReply {
        data(foreign_keys(), stream::empty())
    }

    async fn get_flight_info_exported_keys(
        &self,
        command: sql::CommandGetExportedKeys,
        _: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        info(&foreign_keys(), &command)
    }

    async fn do_get_exported_keys(&self, _: sql::CommandGetExportedKeys, _: Request<Ticket>) -> DataReply {
        data(foreign_keys(), stream::empty())
    }

    async fn get_flight_info_cross_reference(
        &self,
        command: sql::CommandGetCrossReference,
        _: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        info(&foreign_keys(), &command)
    }

    async fn do_get_cross_reference(&self, _: sql::CommandGetCrossReference, _: Request<Ticket>) -> DataReply {
        data(foreign_keys(), stream::empty())
    }

    async fn get_flight_info_xdbc_type_info(
        &self,
        command: sql::CommandGetXdbcTypeInfo,
        _: Request<FlightDescriptor>,
    ) -> FlightReply<FlightInfo> {
        info(&types()?.schema(), &command)
    }

    async fn do_get_xdbc_type_info(&self, command: sql::CommandGetXdbcTypeInfo, _: Request<Ticket>) -> DataReply {
        listing(command.into_builder(&types()?).build())
    }
}
