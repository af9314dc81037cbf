//! Statements over Flight SQL: tickets, prepared statements, updates and bulk ingest.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use arrow_flight::sql::{
    ActionCreatePreparedStatementResult, Command, CommandStatementIngest,
    DoPutPreparedStatementResult, DoPutUpdateResult, ProstMessageExt, TableExistsOption,
    TableNotExistOption, TicketStatementQuery,
};
use arrow_flight::{CancelStatus, FlightInfo};
use bytes::Bytes;
use datafusion::common::ScalarValue;
use futures::{StreamExt, TryStreamExt};
use pac_common::{CATALOG, Error, SCHEMA};
use pac_engine::{Ingest, KeptPlan, Session};
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::handles::Handles;
use super::portable::{Bound, Handle};
use super::received::{batches, parameter_rows, unreadable};
use super::schemas;
use super::wire::{self, DataStream, status};

/// What redeeming a ticket does.
enum TicketWork {
    /// With the schema that was announced and the plan behind it, if that was done here.
    Query(Bound, Option<(Schema, KeptPlan)>),
    /// The metadata of a statement without rows, which has run already.
    Done(HashMap<String, String>),
}

/// A ticket, from GetFlightInfo until its query ends. Another scheduler's stays, as used.
struct Issued {
    /// `None` once it has been redeemed.
    work: Option<TicketWork>,
    cancel: CancellationToken,
}

/// All sessions' prepared statements and tickets on this scheduler.
pub struct Statements {
    /// Tells this process's handles from others'.
    issuer: String,
    prepared: Handles<Bound>,
    tickets: Arc<Handles<Issued>>,
}

/// Forgets a redeemed ticket when its query ends.
struct Redeemed {
    tickets: Arc<Handles<Issued>>,
    session: Session,
    name: String,
}

impl Drop for Redeemed {
    fn drop(&mut self) {
        self.tickets.remove(&self.session, &self.name);
    }
}

pub async fn result_schema(session: &Session, sql: &str) -> Result<Schema, Status> {
    Ok(schemas::of_result(&session.describe(sql, None).await.map_err(status)?))
}

/// Runs a statement to its end, and counts the rows written.
async fn update(
    session: &Session,
    sql: &str,
    mut bound: Vec<Vec<ScalarValue>>,
) -> Result<u64, Error> {
    let outcome = if bound.len() > 1 {
        session.execute_batch(sql, bound).await?
    } else {
        session.execute(sql, bound.pop().unwrap_or_default()).await?
    };
    outcome.rows.try_for_each(|_| std::future::ready(Ok(()))).await?;
    Ok(outcome.affected)
}

async fn ingest(
    session: &Session,
    command: CommandStatementIngest,
    data: DataStream,
) -> Result<u64, Error> {
    let is_elsewhere = |name: Option<String>, only: &str| {
        name.is_some_and(|name| !name.is_empty() && name != only)
    };
    if command.temporary
        || is_elsewhere(command.catalog, CATALOG)
        || is_elsewhere(command.schema, SCHEMA)
    {
        return Err(Error::Invalid(format!(
            "tables are not temporary, and are all in {CATALOG}.{SCHEMA}"
        )));
    }
    let options = command.table_definition_options.unwrap_or_default();
    let mut batches = batches(session, data);
    let first: Option<RecordBatch> = batches.try_next().await.map_err(unreadable)?;
    let schema = batches
        .schema()
        .cloned()
        .ok_or_else(|| Error::Invalid("the client sent no schema to ingest".into()))?;
    let ingest = Ingest {
        table: command.table,
        may_create: options.if_not_exist() == TableNotExistOption::Create,
        may_append: options.if_exists() == TableExistsOption::Append,
        replaces: options.if_exists() == TableExistsOption::Replace,
    };
    Ok(session
        .ingest(
            ingest,
            schema,
            futures::stream::iter(first.map(Ok)).chain(batches.map_err(unreadable)).boxed(),
        )
        .await?
        .affected)
}

impl Statements {
    pub fn new() -> Self {
        Self {
            issuer: pac_common::new_id(),
            prepared: Handles::new("prepared statement"),
            tickets: Arc::new(Handles::new("ticket")),
        }
    }

    pub async fn prepare(
        &self,
        session: &Session,
        sql: String,
    ) -> Result<ActionCreatePreparedStatementResult, Status> {
        let description = session.describe(&sql, None).await.map_err(status)?;
        let handle = self.keep(session, Handle::new(&self.issuer), Bound { sql, rows: Vec::new() });
        Ok(ActionCreatePreparedStatementResult {
            prepared_statement_handle: handle,
            dataset_schema: wire::encode_schema(&schemas::of_result(&description))?,
            parameter_schema: wire::encode_schema(&schemas::of_parameters(
                &description.parameters,
            ))?,
        })
    }

    /// Makes `handle` stand for `statement`, here and in the bytes that it returns.
    fn keep(&self, session: &Session, handle: Handle, statement: Bound) -> Bytes {
        let handle = handle.carrying(&statement);
        let bytes = statement.bytes();
        self.prepared.remove(session, &handle.name);
        self.prepared.add(session, &handle.name, statement, bytes);
        handle.sealed(session)
    }

    /// Older drivers keep their first handle, and rely on the parameters that are remembered here.
    /// Once a session has bound any elsewhere, those may be stale, and only the handle counts.
    pub fn prepared(&self, session: &Session, handle: &[u8]) -> Result<Bound, Status> {
        let handle = Handle::read(session, handle).ok_or_else(|| self.prepared.unknown())?;
        if handle.issuer != self.issuer || (session.roams() && handle.carries()) {
            return handle.statement().ok_or_else(|| self.prepared.unknown());
        }
        self.prepared.with(session, &handle.name, |statement| statement.clone())
    }

    /// Returns the handle that has the parameters.
    async fn bind(
        &self,
        session: &Session,
        handle: &[u8],
        rows: Vec<Vec<ScalarValue>>,
    ) -> Result<Bytes, Status> {
        let statement = Bound { rows, ..self.prepared(session, handle)? };
        let mut handle = Handle::read(session, handle).ok_or_else(|| self.prepared.unknown())?;
        if handle.issuer != self.issuer {
            session.note_roaming().await.map_err(status)?;
            handle.issuer.clone_from(&self.issuer);
        }
        Ok(self.keep(session, handle, statement))
    }

    pub fn close(&self, session: &Session, handle: &[u8]) {
        Handle::read(session, handle)
            .and_then(|handle| self.prepared.remove(session, &handle.name));
    }

    pub fn close_all(&self, session: &Session) {
        self.prepared.remove_session(session);
        self.tickets.remove_session(session);
    }

    /// Returns the result's schema and a ticket. A statement without rows runs here and now.
    pub async fn issue_ticket(
        &self,
        session: &Session,
        statement: Bound,
    ) -> Result<(Schema, Bytes), Status> {
        if statement.rows.len() > 1 {
            return Err(Status::invalid_argument("a query takes one row of parameters"));
        }
        let description = session
            .describe(&statement.sql, Some(statement.rows.concat()))
            .await
            .map_err(status)?;
        let schema = schemas::of_result(&description);
        let bytes = statement.bytes() + schema.fields().size();
        let mut handle = Handle::new(&self.issuer);
        let work = if description.result.is_some() {
            handle = handle.carrying(&statement);
            TicketWork::Query(statement, Some((schema.clone(), description.plan)))
        } else {
            handle.done = session
                .execute(&statement.sql, statement.rows.concat())
                .await
                .map_err(status)?
                .metadata();
            TicketWork::Done(handle.done.clone())
        };
        self.tickets.add(
            session,
            &handle.name,
            Issued { work: Some(work), cancel: CancellationToken::new() },
            bytes,
        );
        Ok((
            schema,
            TicketStatementQuery { statement_handle: handle.sealed(session) }
                .as_any()
                .encode_to_vec()
                .into(),
        ))
    }

    /// Takes the work out of a ticket, which may be another scheduler's.
    fn take(&self, session: &Session, handle: &Handle) -> Result<Issued, Status> {
        if handle.issuer != self.issuer {
            let query = handle.statement().map(|statement| TicketWork::Query(statement, None));
            let work = query.or_else(|| {
                (!handle.done.is_empty()).then(|| TicketWork::Done(handle.done.clone()))
            });
            self.tickets.add(
                session,
                &handle.name,
                Issued { work, cancel: CancellationToken::new() },
                0,
            );
        }
        self.tickets.with(session, &handle.name, |ticket| Issued {
            work: ticket.work.take(),
            cancel: ticket.cancel.clone(),
        })
    }

    /// Runs a ticket's query, once.
    pub async fn redeem(&self, session: &Session, handle: &[u8]) -> Result<DataStream, Status> {
        let handle = Handle::read(session, handle).ok_or_else(|| self.tickets.unknown())?;
        let Issued { work, cancel } = self.take(session, &handle)?;
        let work = work.ok_or_else(|| self.tickets.unknown())?;
        let redeemed = (handle.issuer == self.issuer).then(|| Redeemed {
            tickets: Arc::clone(&self.tickets),
            session: session.clone(),
            name: handle.name,
        });
        let (Bound { sql, rows }, announced) = match work {
            TicketWork::Query(statement, announced) => (statement, announced),
            TicketWork::Done(metadata) => return Ok(wire::encode_done(metadata)),
        };
        let (schema, plan) = match announced {
            Some(announced) => announced,
            None => {
                let description =
                    session.describe(&sql, Some(rows.concat())).await.map_err(status)?;
                (schemas::of_result(&description), description.plan)
            }
        };
        let started =
            cancel.run_until_cancelled(session.execute_described(&sql, rows.concat(), plan)).await;
        let mut outcome = started.unwrap_or(Err(Error::Cancelled)).map_err(status)?;
        let rows = outcome.rows.take_until(cancel.clone().cancelled_owned());
        let ending = futures::stream::iter([redeemed]).filter_map(move |_| {
            std::future::ready(cancel.is_cancelled().then_some(Err(Error::Cancelled)))
        });
        outcome.rows = rows.chain(ending).boxed();
        Ok(wire::encode_outcome(outcome, &schema))
    }

    /// Withdraws the tickets in `info`, and ends their queries on this scheduler.
    pub fn cancel(&self, session: &Session, info: &FlightInfo) -> Result<CancelStatus, Status> {
        for ticket in info.endpoint.iter().filter_map(|endpoint| endpoint.ticket.as_ref()) {
            let handle = super::unpack::<TicketStatementQuery>(&ticket.ticket)?.statement_handle;
            let handle = Handle::read(session, &handle).ok_or_else(|| self.tickets.unknown())?;
            self.take(session, &handle)?.cancel.cancel();
            if handle.issuer == self.issuer {
                self.tickets.remove(session, &handle.name);
            }
        }
        Ok(CancelStatus::Cancelled)
    }

    /// Returns the metadata of DoPut's one result.
    pub async fn put(
        &self,
        session: &Session,
        command: Command,
        data: DataStream,
    ) -> Result<Vec<u8>, Status> {
        let affected = match command {
            Command::CommandStatementUpdate(statement) => {
                update(session, &statement.query, Vec::new()).await
            }
            Command::CommandStatementIngest(command) => ingest(session, command, data).await,
            Command::CommandPreparedStatementUpdate(command) => {
                let prepared = self.prepared(session, &command.prepared_statement_handle)?;
                let rows = parameter_rows(session, data).await.map_err(status)?;
                update(session, &prepared.sql, if rows.is_empty() { prepared.rows } else { rows })
                    .await
            }
            Command::CommandPreparedStatementQuery(command) => {
                let rows = parameter_rows(session, data).await.map_err(status)?;
                let handle = self.bind(session, &command.prepared_statement_handle, rows).await?;
                return Ok(DoPutPreparedStatementResult {
                    prepared_statement_handle: Some(handle),
                }
                .encode_to_vec());
            }
            _ => return Err(super::unsupported("this kind of DoPut")),
        };
        Ok(DoPutUpdateResult { record_count: affected.map_err(status)? as i64 }.encode_to_vec())
    }
}
