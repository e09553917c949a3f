//! A client of a standing cluster, over Flight SQL.

use std::time::Duration;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow_flight::encode::FlightDataEncoderBuilder;
use arrow_flight::error::FlightError;
use arrow_flight::flight_service_client::FlightServiceClient;
use arrow_flight::sql::{
    CommandStatementIngest, CommandStatementQuery, ProstMessageExt, TableDefinitionOptions, TableExistsOption,
    TableNotExistOption,
};
use arrow_flight::{Action, FlightClient, FlightDescriptor, Ticket};
use evenkeel_common::{Error, Result};
use evenkeel_coordinator::Outcome;
use evenkeel_coordinator::server::{OUTCOME_ACTION, SESSION_HEADER, STATUS_ACTION, Status};
use evenkeel_protocol::codec::MESSAGE_BYTES_MAX;
use evenkeel_protocol::transport::quic::SERVER_NAME;
use futures::stream::{BoxStream, SelectAll};
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};

use crate::config::Keys;
use crate::output::Rows;

const PATIENCE: Duration = Duration::from_secs(5);
/// The answer to a ping waits behind up to a window of rows, which is 2 MB. This is enough for a link of 1 Mbit/s.
const PING_TIME_MAX: Duration = Duration::from_secs(20);

pub struct Remote {
    url: String,
    keys: Keys,
    client: FlightClient,
}

pub struct RemoteAnswer {
    schema: SchemaRef,
    ticket: Ticket,
    /// One stream, or those of several nodes as their batches come.
    batches: SelectAll<BoxStream<'static, Result<RecordBatch>>>,
}

/// What the server said, or else what became of the connection.
fn fault(url: &str, error: FlightError) -> Error {
    match error {
        FlightError::Tonic(status) if std::error::Error::source(&status).is_none() => Error::invalid(status.message()),
        other => Error::cluster(format!("lost the connection to {url}: {}", root_cause(&other))),
    }
}

fn root_cause<'a>(error: &'a (dyn std::error::Error + 'static)) -> &'a dyn std::error::Error {
    std::iter::successors(Some(error), |error| error.source()).last().unwrap_or(error)
}

impl Remote {
    pub async fn connect(url: &str, keys: &Keys) -> Result<Self> {
        let unreachable =
            |cause: tonic::transport::Error| Error::cluster(format!("cannot connect to {url}: {}", root_cause(&cause)));
        let endpoint = match url.split_once("://") {
            Some(("grpc" | "grpc+tcp", address)) => Endpoint::from_shared(format!("http://{address}")),
            Some(("grpc+tls", address)) => {
                let tls = ClientTlsConfig::new()
                    .ca_certificate(Certificate::from_pem(keys.authority()?))
                    .domain_name(SERVER_NAME);
                Endpoint::from_shared(format!("https://{address}")).and_then(|endpoint| endpoint.tls_config(tls))
            }
            _ => return Err(Error::invalid(format!("'{url}' is not like grpc://host:7701 or grpc+tls://host:7701"))),
        };
        let endpoint = endpoint
            .map_err(unreachable)?
            .connect_timeout(PATIENCE)
            .http2_keep_alive_interval(PATIENCE)
            .keep_alive_timeout(PING_TIME_MAX);
        let (token, channel) = (keys.token()?, endpoint.connect().await.map_err(unreachable)?);
        let mut client = FlightClient::new_from_inner(
            FlightServiceClient::new(channel).max_decoding_message_size(MESSAGE_BYTES_MAX),
        );
        client.add_header("authorization", &token.bearer()).map_err(Error::invalid)?;
        Ok(Self { url: url.to_owned(), keys: Keys { folder: keys.folder.clone() }, client })
    }

    pub async fn execute(&mut self, sql: &str) -> Result<RemoteAnswer> {
        let command = CommandStatementQuery { query: sql.to_owned(), transaction_id: None }.as_any().encode_to_vec();
        let info = self
            .client
            .get_flight_info(FlightDescriptor::new_cmd(command))
            .await
            .map_err(|error| fault(&self.url, error))?;
        self.client.add_header(SESSION_HEADER, "true").map_err(Error::invalid)?;
        let (mut ticket, mut batches) = (Ticket::new(info.app_metadata.clone()), SelectAll::new());
        for endpoint in &info.endpoint {
            let own = endpoint.ticket.clone().unwrap_or_default();
            batches.push(match endpoint.location.first() {
                Some(node) => Self::connect(&node.uri, &self.keys).await?.fetch(own).await?,
                None => {
                    ticket = own.clone();
                    self.fetch(own).await?
                }
            });
        }
        Ok(RemoteAnswer { schema: info.try_decode_schema()?.into(), ticket, batches })
    }

    /// Makes a temporary table of some rows.
    pub async fn ingest(&mut self, table: &str, rows: impl RecordBatchReader + Send + 'static) -> Result<()> {
        let (if_not_exist, if_exists) = (TableNotExistOption::Create.into(), TableExistsOption::Replace.into());
        let command = CommandStatementIngest {
            table: table.to_owned(),
            temporary: true,
            table_definition_options: Some(TableDefinitionOptions { if_not_exist, if_exists }),
            ..CommandStatementIngest::default()
        };
        let descriptor = FlightDescriptor::new_cmd(command.as_any().encode_to_vec());
        let encoder =
            FlightDataEncoderBuilder::new().with_flight_descriptor(Some(descriptor)).with_schema(rows.schema());
        let messages = encoder.build(futures::stream::iter(rows).map_err(FlightError::from));
        let replies = async { self.client.do_put(messages).await?.try_collect::<Vec<_>>().await }.await;
        replies.map_err(|error| fault(&self.url, error))?;
        self.client.add_header(SESSION_HEADER, "true").map_err(Error::invalid)
    }

    async fn fetch(&mut self, ticket: Ticket) -> Result<BoxStream<'static, Result<RecordBatch>>> {
        let (batches, url) = (self.client.do_get(ticket).await, self.url.clone());
        Ok(batches.map_err(|error| fault(&url, error))?.map_err(move |error| fault(&url, error)).boxed())
    }

    /// How a statement went, once all its rows have been taken.
    pub async fn outcome(&mut self, answer: RemoteAnswer, with_trace: bool) -> Result<Outcome> {
        self.act(OUTCOME_ACTION, [&[u8::from(with_trace)], &answer.ticket.ticket[..]].concat()).await
    }

    pub async fn status(&mut self) -> Result<Status> {
        self.act(STATUS_ACTION, Vec::new()).await
    }

    async fn act<T: serde::de::DeserializeOwned>(&mut self, action: &str, body: Vec<u8>) -> Result<T> {
        let reply = async { self.client.do_action(Action::new(action, body)).await?.try_next().await }.await;
        let reply = reply.map_err(|error| fault(&self.url, error))?.unwrap_or_default();
        serde_json::from_slice(&reply)
            .map_err(|cause| Error::cluster(format!("cannot read the answer of {}: {cause}", self.url)))
    }
}

impl Rows for RemoteAnswer {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    async fn next(&mut self) -> Result<Option<RecordBatch>> {
        self.batches.try_next().await
    }
}
