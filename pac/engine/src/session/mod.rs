//! One user's connection: each statement's way from text to rows, and its record.

mod ddl;
mod explain;
mod query;
mod show;
mod users;
mod write;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use chrono::Utc;
use datafusion::common::ScalarValue;
use futures::future::BoxFuture;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt};
use pac_sql::Code;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
pub use write::Ingest;

use crate::audit;
use crate::auth::{self, SignedIn};
use crate::catalog::{Catalog, User};
use crate::engine::Engine;
use crate::error::{Error, Result, invalid};
use crate::information_schema::{TableInfo, visible_tables};
use crate::ledger::{Account, Budget};
use crate::queries::{Listing, Running};
use crate::settings::{self, Settings};
use crate::statement::{self, Statement};
use crate::store::Transaction;

pub type Rows = BoxStream<'static, Result<RecordBatch>>;

#[derive(Clone)]
pub struct Session {
    engine: Arc<Engine>,
    place: Place,
}

/// Where a session's settings are kept.
#[derive(Clone)]
enum Place {
    Memory(Arc<Mutex<SignedIn>>),
    /// Under this key, so that any scheduler can serve it.
    Store(String),
}

/// A statement's shape, known without running it.
pub struct Description {
    /// `None` if it returns no rows.
    pub result: Option<SchemaRef>,
    pub parameters: SchemaRef,
}

pub struct Outcome {
    /// `None` if the statement returns no rows.
    pub schema: Option<SchemaRef>,
    pub rows: Rows,
    /// The rows that it has written.
    pub affected: u64,
    pub receipt: Receipt,
}

/// What a user is told beside the rows.
#[derive(Clone, Debug, Default)]
pub struct Receipt {
    pub query_id: String,
    /// `public`, `private`, `replayed`, `exact` or `done`.
    pub verdict: &'static str,
    /// The level, if the rows are noised.
    pub level: Option<&'static str>,
    pub charge: u64,
    /// `None` if there is no limit, or nothing was noised.
    pub budget_left: Option<u64>,
    pub notice: Option<String>,
}

impl Receipt {
    /// As the metadata of a result's schema.
    pub fn metadata(&self) -> HashMap<String, String> {
        let budget_left = self
            .level
            .map(|_| self.budget_left.map_or("unlimited".to_owned(), |cells| cells.to_string()));
        let entries = [
            ("query_id", Some(self.query_id.clone())),
            ("verdict", Some(self.verdict.to_owned())),
            ("level", self.level.map(str::to_owned)),
            ("charge", Some(self.charge.to_string())),
            ("budget_left", budget_left),
            ("notice", self.notice.clone()),
        ];
        entries
            .into_iter()
            .filter_map(|(key, value)| Some((format!("pacflight.{key}"), value?)))
            .collect()
    }
}

impl Outcome {
    fn done(notice: Option<String>) -> Self {
        Self {
            schema: None,
            rows: futures::stream::empty().boxed(),
            affected: 0,
            receipt: Receipt { verdict: "done", notice, ..Receipt::default() },
        }
    }

    fn of_batches(schema: SchemaRef, batches: Vec<RecordBatch>) -> Self {
        Self {
            schema: Some(schema),
            rows: futures::stream::iter(batches.into_iter().map(Ok)).boxed(),
            ..Self::done(None)
        }
    }

    fn of_batch(batch: RecordBatch) -> Self {
        Self::of_batches(batch.schema(), vec![batch])
    }

    /// All rows as one batch.
    pub async fn collect(self) -> Result<RecordBatch> {
        let batches: Vec<RecordBatch> = futures::TryStreamExt::try_collect(self.rows).await?;
        let schema = batches
            .first()
            .map(RecordBatch::schema)
            .or(self.schema)
            .unwrap_or_else(|| Arc::new(Schema::empty()));
        Ok(arrow::compute::concat_batches(&schema, &batches)?)
    }
}

/// One statement's fixed view of who runs it, and of the catalog.
struct Context {
    session: Session,
    engine: Arc<Engine>,
    catalog: Arc<Catalog>,
    signed_in: SignedIn,
    user: User,
    /// The settings before the session's own.
    inherited: Settings,
    settings: Settings,
    charged: AtomicU64,
    listing: Option<Listing>,
    /// The statement's place among those that may run at once.
    turn: Mutex<Option<OwnedSemaphorePermit>>,
}

fn signed_out() -> Error {
    Error::Unauthenticated("the session has ended or is unknown; sign in again".into())
}

impl Session {
    pub(crate) fn embedded(engine: Arc<Engine>) -> Self {
        Self {
            engine,
            place: Place::Memory(Arc::new(Mutex::new(SignedIn {
                user: "admin".into(),
                ..SignedIn::default()
            }))),
        }
    }

    pub(crate) async fn of_token(engine: Arc<Engine>, token: &str) -> Result<Self> {
        let session = Self { engine, place: Place::Store(auth::token_key(token)) };
        session.context().await.map(|_| session)
    }

    /// Tells sessions apart, and is no secret.
    pub fn id(&self) -> &str {
        if let Place::Store(key) = &self.place { key } else { "embedded" }
    }

    async fn context(&self) -> Result<Context> {
        let catalog = self.engine.catalog.current().await?;
        let (signed_in, user) = match &self.place {
            Place::Memory(own) => {
                let user = User {
                    id: "embedded".into(),
                    password: String::new(),
                    admin: true,
                    budget: Budget::UNLIMITED,
                    settings: Default::default(),
                };
                (own.lock().clone(), user)
            }
            Place::Store(key) => {
                let signed_in: SignedIn =
                    self.engine.store().get(key).await?.ok_or_else(signed_out)?.decode()?;
                let is_current = |user: &&User| {
                    auth::credential_of(user) == signed_in.credential
                        && Utc::now().timestamp() < signed_in.expires
                };
                let user = catalog
                    .users
                    .get(&signed_in.user)
                    .filter(is_current)
                    .ok_or_else(signed_out)?
                    .clone();
                (signed_in, user)
            }
        };
        let inherited = Settings::inherited(user.admin, &catalog.settings, &user.settings)?;
        let settings = inherited.with_session(user.admin, &signed_in.settings)?;
        let (session, engine) = (self.clone(), Arc::clone(&self.engine));
        Ok(Context {
            session,
            engine,
            catalog,
            signed_in,
            user,
            inherited,
            settings,
            charged: AtomicU64::new(0),
            listing: None,
            turn: Mutex::default(),
        })
    }

    async fn change(&self, change: impl Fn(&mut SignedIn)) -> Result<()> {
        let key = match &self.place {
            Place::Memory(own) => {
                change(&mut own.lock());
                return Ok(());
            }
            Place::Store(key) => key,
        };
        loop {
            let entry = self.engine.store().get(key).await?.ok_or_else(signed_out)?;
            let mut signed_in = entry.decode()?;
            change(&mut signed_in);
            if self
                .engine
                .store()
                .commit(Transaction::default().expect(key, entry.version).put(key, &signed_in)?)
                .await?
            {
                return Ok(());
            }
        }
    }

    /// Ends the session; its token stops working.
    pub async fn close(&self) -> Result<()> {
        self.engine.store().commit(Transaction::default().delete(self.id())).await.map(drop)
    }

    /// The tables that this user may see.
    pub async fn tables(&self) -> Result<Vec<TableInfo>> {
        let context = self.context().await?;
        Ok(visible_tables(&context.catalog, context.analyst()))
    }

    /// Each setting's name and value.
    pub async fn settings(&self) -> Result<Vec<(&'static str, String)>> {
        let settings = self.context().await?.settings;
        settings::NAMES.into_iter().map(|name| Ok((name, settings.get(name)?))).collect()
    }

    /// As `SET`, or `RESET` for `None`.
    pub async fn set(&self, name: &str, value: Option<String>) -> Result<()> {
        let (name, text) = (
            name.to_lowercase(),
            format!("SET {name} = '{}'", value.as_deref().unwrap_or("DEFAULT")),
        );
        self.supervise(&text, true, move |context| {
            async move { context.set(&name, value).await }.boxed()
        })
        .await
        .map(drop)
    }

    /// Runs a statement. Dropping the future or the rows cancels it.
    pub async fn execute(&self, sql: &str, parameters: Vec<ScalarValue>) -> Result<Outcome> {
        let text = sql.to_owned();
        self.supervise(sql, true, move |context| {
            async move { context.execute(statement::parse(&text)?, parameters).await }.boxed()
        })
        .await
    }

    /// Costs nothing and reads no row. With `parameters`, it refuses what running would refuse.
    pub async fn describe(
        &self,
        sql: &str,
        parameters: Option<Vec<ScalarValue>>,
    ) -> Result<Description> {
        let (text, (sender, receiver)) = (sql.to_owned(), oneshot::channel());
        let describe = async move |context: &Context| {
            let _ = sender.send(context.describe(statement::parse(&text)?, parameters).await?);
            Ok(Outcome::done(None))
        };
        self.supervise(sql, false, move |context| describe(context).boxed()).await?;
        receiver.await.map_err(|_| Error::Cancelled)
    }

    /// Writes a stream of rows into a managed table.
    pub async fn ingest(&self, ingest: Ingest, schema: SchemaRef, rows: Rows) -> Result<Outcome> {
        let text = format!("INSERT INTO {} /* bulk ingest */", ingest.table);
        self.supervise(&text, true, move |context| context.ingest(ingest, schema, rows).boxed())
            .await
    }

    /// Runs `work` in a task of its own, which lists it, limits its time, survives
    /// its panics, and writes its record before the first row leaves.
    async fn supervise(
        &self,
        sql: &str,
        records_success: bool,
        work: impl FnOnce(&Context) -> BoxFuture<Result<Outcome>> + Send + 'static,
    ) -> Result<Outcome> {
        let (mut context, sql, cancel) =
            (self.context().await?, audit::redact(sql), CancellationToken::new());
        let running = Running {
            user: context.signed_in.user.clone(),
            sql: sql.clone(),
            started: Utc::now(),
            queued: false,
            cancel: cancel.clone(),
        };
        let id = context.listing.insert(self.engine.queries.add(running)).id.clone();
        let span = tracing::info_span!("statement", query_id = id, user = context.signed_in.user);
        let (started, cancel_on_drop) = (Instant::now(), cancel.clone().drop_guard());
        let ((answer, answered), (row_sender, mut rows)) = (oneshot::channel(), mpsc::channel(1));

        let task = async move {
            let limit = context.engine.config.query_timeout;
            let mut stop = std::pin::pin!(async {
                tokio::select! {
                    () = cancel.cancelled() => Error::Cancelled,
                    () = tokio::time::sleep(limit.unwrap_or_default()), if limit.is_some() => Error::Timeout(limit.unwrap_or_default().as_secs()),
                }
            });
            let mut result = tokio::select! {
                result = unwinding(work(&context)) => result,
                error = &mut stop => Err(error),
            };
            if records_success || result.is_err() {
                result = context.record(id, sql, started, result).await;
            }
            let mut source = match &mut result {
                Ok(outcome) => {
                    std::mem::replace(&mut outcome.rows, futures::stream::empty().boxed())
                }
                Err(_) => {
                    return drop(answer.send(result.map_err(|error| context.disclose(error))));
                }
            };
            drop(answer.send(result));
            let forward = async {
                while let Some(batch) = source.next().await.transpose()? {
                    row_sender.send(Ok(batch)).await.map_err(|_| Error::Cancelled)?;
                }
                Ok(())
            };
            let ending = tokio::select! {
                ending = unwinding(forward) => ending.map_err(|error| context.disclose(error)),
                error = &mut stop => Err(error),
            };
            // A client that has stopped reading must not hold memory or a turn.
            drop((source, context));
            if let Err(error) = ending {
                drop(row_sender.send(Err(error)).await);
            }
        };
        tokio::spawn(task.instrument(span));
        let outcome = answered.await.map_err(|_| Error::Cancelled)??;
        let rows = futures::stream::poll_fn(move |task| {
            let _held = &cancel_on_drop;
            rows.poll_recv(task)
        });
        Ok(Outcome { rows: rows.boxed(), ..outcome })
    }
}

async fn unwinding<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let caught = std::panic::AssertUnwindSafe(work).catch_unwind().await;
    caught.unwrap_or_else(|_| {
        Err(Error::Internal("the statement panicked; the log names the place".into()))
    })
}

impl Context {
    /// The user's name, unless they are an admin.
    fn analyst(&self) -> Option<&str> {
        (!self.user.admin).then_some(&self.signed_in.user)
    }

    fn require_admin(&self, what: &str) -> Result<()> {
        match self.analyst() {
            Some(_) => Err(Code::AdminOnly
                .refuse(
                    format!("only an admin can {what}"),
                    "ask an admin; you can query the tables that SHOW TABLES lists",
                )
                .into()),
            None => Ok(()),
        }
    }

    fn disclose(&self, error: Error) -> Error {
        if self.user.admin { error } else { error.for_analyst() }
    }

    fn account(&self) -> Account<'_> {
        Account::new(self.engine.store(), &self.user.id, self.user.budget, &self.charged)
    }

    async fn wait_for_turn(&self) {
        if self.turn.lock().is_some() {
            return;
        }
        self.listing.iter().for_each(|listing| listing.set_queued(true));
        let turn = Arc::clone(&self.engine.turns).acquire_owned().await;
        *self.turn.lock() = turn.ok();
        self.listing.iter().for_each(|listing| listing.set_queued(false));
    }

    /// Audits, counts and logs a statement. If it cannot be audited, it gives no rows.
    async fn record(
        &self,
        id: String,
        sql: String,
        started: Instant,
        mut result: Result<Outcome>,
    ) -> Result<Outcome> {
        let charge = self.charged.load(Ordering::Relaxed);
        let (verdict, code) = match &mut result {
            Ok(Outcome { receipt, .. }) => {
                (receipt.query_id, receipt.charge) = (id.clone(), charge);
                (receipt.verdict, None)
            }
            Err(error @ Error::Refused(_)) => ("refused", Some(error.kind())),
            Err(error) => ("failed", Some(error.kind())),
        };
        self.engine.metrics.statement(verdict, code.unwrap_or_default(), charge, started.elapsed());
        // Neither the SQL nor an error's text is logged: both can hold personal data.
        tracing::info!(
            verdict,
            code,
            charge,
            milliseconds = started.elapsed().as_millis() as u64,
            "statement ended"
        );
        let (time, user) = (Utc::now().timestamp_micros(), self.signed_in.user.clone());
        let record = audit::Record {
            time,
            id,
            user,
            sql,
            verdict: verdict.to_owned(),
            code: code.map(str::to_owned),
            charge,
        };
        let audited = audit::append(self.engine.store(), &record).await;
        result.and_then(|outcome| audited.map(|()| outcome))
    }

    async fn execute(&self, statement: Statement, parameters: Vec<ScalarValue>) -> Result<Outcome> {
        match statement {
            Statement::Query(query) => self.query(query, parameters).await,
            Statement::Explain(query, kind) => {
                self.explain(query, kind, parameters).await.map(Outcome::of_batch)
            }
            Statement::Show(show) => self.show(&show, true).await.map(Outcome::of_batch),
            Statement::Set(name, value) => self.set(&name, value).await,
            Statement::Kill(id) => self.kill(&id),
            Statement::Admin(statement) => {
                self.require_admin("change tables, users or the policy, or name a file")?;
                self.administer(*statement, parameters).await
            }
        }
    }

    async fn describe(
        &self,
        statement: Statement,
        parameters: Option<Vec<ScalarValue>>,
    ) -> Result<Description> {
        let result = match statement {
            Statement::Query(query) => return self.describe_query(query, parameters).await,
            Statement::Explain(query, kind) => {
                let parameters =
                    self.parameters_of(query).await.unwrap_or_else(|_| Arc::new(Schema::empty()));
                return Ok(Description { result: Some(explain::schema(kind)?), parameters });
            }
            Statement::Show(show) => Some(self.show(&show, false).await?.schema()),
            Statement::Admin(statement) => match *statement {
                statement::Admin::Insert(insert) if self.user.admin => {
                    return Ok(Description {
                        result: None,
                        parameters: self.parameters_of(insert).await?,
                    });
                }
                _ => None,
            },
            Statement::Set(..) | Statement::Kill(_) => None,
        };
        Ok(Description { result, parameters: Arc::new(Schema::empty()) })
    }

    async fn set(&self, name: &str, value: Option<String>) -> Result<Outcome> {
        match (&value, self.analyst()) {
            (Some(value), Some(_)) => self.inherited.check_analyst_may_set(name, value)?,
            (Some(value), None) => self.inherited.clone().set(name, value)?,
            (None, _) => settings::check_name(name)?,
        }
        let change = |session: &mut SignedIn| match &value {
            Some(value) => drop(session.settings.insert(name.to_owned(), value.clone())),
            None => drop(session.settings.remove(name)),
        };
        self.session.change(change).await.map(|()| Outcome::done(None))
    }

    fn kill(&self, id: &str) -> Result<Outcome> {
        match self
            .engine
            .queries
            .all()
            .get(id)
            .filter(|running| self.analyst().is_none_or(|own| own == running.user))
        {
            Some(running) => running.cancel.cancel(),
            None => {
                return invalid!(
                    "no query {id} that you may end is running on this scheduler; SHOW QUERIES lists them"
                );
            }
        }
        Ok(Outcome::done(None))
    }
}
