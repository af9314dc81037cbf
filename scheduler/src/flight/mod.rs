//! Flight SQL, shaped by what the ADBC and JDBC drivers really do.
//!
//! - A session is its bearer token: ADBC keeps no cookies.
//! - SET and DDL take effect in GetFlightInfo, since ADBC may never fetch their result.
//! - Queries run in DoGet, which is the only call that JDBC's cancel interrupts.
//! - A ticket works once on a scheduler, so a client that retries pays no second time.

mod actions;
mod catalog;
mod gate;
mod handles;
mod portable;
mod received;
mod schemas;
mod sql_info;
mod statements;
mod wire;

use std::sync::Arc;

use arrow_flight::flight_service_server::FlightService;
use arrow_flight::sql::{
    ActionCancelQueryRequest, ActionCancelQueryResult, ActionClosePreparedStatementRequest,
    ActionCreatePreparedStatementRequest, Any, Command, ProstMessageExt,
};
use arrow_flight::{
    Action, ActionType, CancelFlightInfoRequest, CancelFlightInfoResult, Criteria, Empty,
    FlightData, FlightDescriptor, FlightEndpoint, FlightInfo, HandshakeRequest, HandshakeResponse,
    PollInfo, PutResult, SchemaResult, Ticket,
};
use base64::Engine as _;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use pac_common::Error;
use pac_engine::{Engine, Session};
use prost::Message;
use tonic::{Request, Response, Status, Streaming};

pub use gate::Gate;

use crate::connections::Connection;
use catalog::CatalogCalls;
use portable::Bound;
use statements::Statements;
use wire::status;

const ACTIONS: [&str; 8] = [
    "Backup",
    "CreatePreparedStatement",
    "ClosePreparedStatement",
    "CancelFlightInfo",
    "CancelQuery",
    "SetSessionOptions",
    "GetSessionOptions",
    "CloseSession",
];

/// ADBC leaves the padding off.
const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// What a call returns.
type FlightReply<T> = Result<Response<T>, Status>;
/// The messages of a call that streams.
type Replies<T> = BoxStream<'static, Result<T, Status>>;

/// The Flight service in front of one engine.
pub struct FlightSql {
    engine: Arc<Engine>,
    catalog: CatalogCalls,
    statements: Statements,
}

/// The session that the gate has found for a request.
fn session<T>(request: &Request<T>) -> Result<Session, Status> {
    request.extensions().get().cloned().ok_or_else(|| Status::unauthenticated("sign in first"))
}

fn malformed<E>(_: E) -> Status {
    Status::invalid_argument("the request is not a well-formed Flight SQL message")
}

fn command(bytes: &[u8]) -> Result<Command, Status> {
    let command = Command::try_from(Any::decode(bytes).map_err(malformed)?).map_err(malformed)?;
    check_no_transaction(match &command {
        Command::CommandStatementQuery(statement) => &statement.transaction_id,
        Command::CommandStatementUpdate(statement) => &statement.transaction_id,
        Command::CommandStatementIngest(statement) => &statement.transaction_id,
        _ => &None,
    })?;
    Ok(command)
}

fn check_no_transaction(id: &Option<Bytes>) -> Result<(), Status> {
    if id.as_ref().is_some_and(|id| !id.is_empty()) {
        return Err(Status::invalid_argument(
            "there is no such transaction: each statement commits by itself",
        ));
    }
    Ok(())
}

fn unpack<M: ProstMessageExt>(bytes: &[u8]) -> Result<M, Status> {
    Any::decode(bytes).map_err(malformed)?.unpack().map_err(malformed)?.ok_or_else(|| malformed(()))
}

fn unsupported(what: &str) -> Status {
    Status::unimplemented(format!("pacflight does not support {what}"))
}

fn one<T: Send + 'static>(reply: T) -> Response<Replies<T>> {
    Response::new(futures::stream::iter([Ok(reply)]).boxed())
}

impl FlightSql {
    pub fn new(engine: Arc<Engine>) -> pac_common::Result<Self> {
        Ok(Self {
            engine,
            catalog: CatalogCalls::new().map_err(|error| Error::Internal(error.to_string()))?,
            statements: Statements::new(),
        })
    }

    async fn catalog_rows(
        &self,
        session: &Session,
        command: Command,
    ) -> Result<arrow::array::RecordBatch, Status> {
        let name = command.type_url().rsplit('.').next().unwrap_or_default().to_owned();
        let rows = self
            .catalog
            .answer(command, &session.tables().await.map_err(status)?)
            .ok_or_else(|| unsupported(&name))?;
        rows.map_err(|error| Status::invalid_argument(error.to_string()))
    }
}

#[tonic::async_trait]
impl FlightService for FlightSql {
    type HandshakeStream = Replies<HandshakeResponse>;
    type ListFlightsStream = Replies<FlightInfo>;
    type DoGetStream = Replies<FlightData>;
    type DoPutStream = Replies<PutResult>;
    type DoExchangeStream = Replies<FlightData>;
    type DoActionStream = Replies<arrow_flight::Result>;
    type ListActionsStream = Replies<ActionType>;

    async fn handshake(
        &self,
        request: Request<Streaming<HandshakeRequest>>,
    ) -> FlightReply<Self::HandshakeStream> {
        let login = gate::credentials(request.metadata().as_ref(), "Basic")
            .and_then(|encoded| String::from_utf8(BASE64.decode(encoded).ok()?).ok())
            .unwrap_or_default();
        let (user, password) = login
            .split_once(':')
            .ok_or_else(|| Status::unauthenticated("sign in with a user name and a password"))?;
        let connection =
            request.extensions().get::<Arc<Connection>>().cloned().ok_or_else(|| malformed(()))?;
        let token = self
            .engine
            .sign_in(user, password, &connection.peer.to_string())
            .await
            .map_err(status)?;
        connection.note_user(user);
        let header = format!("Bearer {token}").parse().map_err(malformed)?;
        let mut response = one(HandshakeResponse { protocol_version: 0, payload: token.into() });
        response.metadata_mut().insert("authorization", header);
        Ok(response)
    }

    async fn get_flight_info(&self, request: Request<FlightDescriptor>) -> FlightReply<FlightInfo> {
        let session = session(&request)?;
        let descriptor = request.into_inner();
        let (schema, ticket) = match command(&descriptor.cmd)? {
            Command::CommandStatementQuery(statement) => {
                self.statements
                    .issue_ticket(&session, Bound { sql: statement.query, rows: Vec::new() })
                    .await?
            }
            Command::CommandPreparedStatementQuery(prepared) => {
                let statement =
                    self.statements.prepared(&session, &prepared.prepared_statement_handle)?;
                self.statements.issue_ticket(&session, statement).await?
            }
            other => (
                self.catalog_rows(&session, other).await?.schema().as_ref().clone(),
                descriptor.cmd.clone(),
            ),
        };
        // An endpoint without a location means this connection.
        let info = FlightInfo::new()
            .with_descriptor(descriptor)
            .with_endpoint(FlightEndpoint::new().with_ticket(Ticket::new(ticket)))
            .with_ordered(true);
        Ok(Response::new(info.try_with_schema(&schema).map_err(status)?))
    }

    async fn get_schema(&self, request: Request<FlightDescriptor>) -> FlightReply<SchemaResult> {
        let session = session(&request)?;
        let schema = match command(&request.get_ref().cmd)? {
            Command::CommandStatementQuery(statement) => {
                statements::result_schema(&session, &statement.query).await?
            }
            Command::CommandPreparedStatementQuery(prepared) => {
                statements::result_schema(
                    &session,
                    &self.statements.prepared(&session, &prepared.prepared_statement_handle)?.sql,
                )
                .await?
            }
            other => self.catalog_rows(&session, other).await?.schema().as_ref().clone(),
        };
        Ok(Response::new(SchemaResult { schema: wire::encode_schema(&schema)? }))
    }

    async fn do_get(&self, request: Request<Ticket>) -> FlightReply<Self::DoGetStream> {
        let session = session(&request)?;
        Ok(Response::new(match command(&request.get_ref().ticket)? {
            Command::TicketStatementQuery(ticket) => {
                self.statements.redeem(&session, &ticket.statement_handle).await?
            }
            other => {
                let rows = self.catalog_rows(&session, other).await?;
                wire::encode(rows.schema(), futures::stream::iter([Ok(rows)]).boxed(), Bytes::new())
            }
        }))
    }

    async fn do_put(
        &self,
        request: Request<Streaming<FlightData>>,
    ) -> FlightReply<Self::DoPutStream> {
        let session = session(&request)?;
        let mut data = request.into_inner();
        let first = data.try_next().await?.ok_or_else(|| malformed(()))?;
        let command = command(&first.flight_descriptor.as_ref().ok_or_else(|| malformed(()))?.cmd)?;
        let data = futures::stream::iter([Ok(first)]).chain(data).boxed();
        Ok(one(PutResult {
            app_metadata: self.statements.put(&session, command, data).await?.into(),
        }))
    }

    async fn do_action(&self, request: Request<Action>) -> FlightReply<Self::DoActionStream> {
        let session = session(&request)?;
        let Action { r#type: name, body } = request.into_inner();
        let result = match name.as_str() {
            "Backup" => return Ok(Response::new(actions::backup(&session).await?)),
            "CreatePreparedStatement" => {
                let request = unpack::<ActionCreatePreparedStatementRequest>(&body)?;
                check_no_transaction(&request.transaction_id)?;
                self.statements.prepare(&session, request.query).await?.as_any().encode_to_vec()
            }
            "ClosePreparedStatement" => {
                self.statements.close(
                    &session,
                    &unpack::<ActionClosePreparedStatementRequest>(&body)?
                        .prepared_statement_handle,
                );
                return Ok(Response::new(futures::stream::empty().boxed()));
            }
            "CancelFlightInfo" => {
                let info = CancelFlightInfoRequest::decode(body)
                    .map_err(malformed)?
                    .info
                    .unwrap_or_default();
                CancelFlightInfoResult::new(self.statements.cancel(&session, &info)?)
                    .encode_to_vec()
            }
            "CancelQuery" => {
                let info = FlightInfo::decode(unpack::<ActionCancelQueryRequest>(&body)?.info)
                    .map_err(malformed)?;
                ActionCancelQueryResult { result: self.statements.cancel(&session, &info)?.into() }
                    .as_any()
                    .encode_to_vec()
            }
            "SetSessionOptions" => actions::set_options(&session, &body).await?,
            "GetSessionOptions" => actions::get_options(&session).await?,
            "CloseSession" => {
                self.statements.close_all(&session);
                actions::close(&session).await?
            }
            other => return Err(unsupported(&format!("the action {other}"))),
        };
        Ok(one(arrow_flight::Result::new(result)))
    }

    async fn list_actions(&self, _: Request<Empty>) -> FlightReply<Self::ListActionsStream> {
        Ok(Response::new(
            futures::stream::iter(ACTIONS.map(|name| {
                Ok(ActionType { r#type: name.to_owned(), description: String::new() })
            }))
            .boxed(),
        ))
    }

    async fn list_flights(&self, _: Request<Criteria>) -> FlightReply<Self::ListFlightsStream> {
        Err(unsupported("ListFlights"))
    }

    async fn poll_flight_info(&self, _: Request<FlightDescriptor>) -> FlightReply<PollInfo> {
        Err(unsupported("PollFlightInfo"))
    }

    async fn do_exchange(
        &self,
        _: Request<Streaming<FlightData>>,
    ) -> FlightReply<Self::DoExchangeStream> {
        Err(unsupported("DoExchange"))
    }
}
