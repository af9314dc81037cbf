//! One user's connection: all that a front end calls.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::ScalarValue;
use futures::FutureExt;
use futures::future::BoxFuture;
use pac_catalog::audit::{MAX_BRIEF_BYTES, Text};
use pac_catalog::store::Transaction;
use pac_catalog::{auth, settings};
use pac_common::{Batches, Error, Result, invalid};
use tokio::sync::oneshot;

use crate::commands::{self, backup, write};
use crate::context::Context;
use crate::engine::Engine;
use crate::identity::{Caller, Identity};
use crate::information_schema::{TableInfo, visible_tables};
use crate::kept_plan::KeptPlan;
use crate::outcome::{Description, Outcome};
use crate::redact;
use crate::statement::{self, Statement};
use crate::supervise::{Purpose, supervise};

/// One user's view of an engine.
#[derive(Clone)]
pub struct Session {
    engine: Arc<Engine>,
    identity: Identity,
    /// Its user's name and kind, and whether it roams, as they were when it was looked up.
    user: String,
    user_id: String,
    is_admin: bool,
    roams: bool,
}

impl Engine {
    /// The session of whoever runs this process, who is an admin.
    pub fn embedded_session(self: &Arc<Self>) -> Session {
        Session {
            engine: Arc::clone(self),
            identity: Identity::embedded(),
            user: "admin".into(),
            user_id: String::new(),
            is_admin: true,
            roams: false,
        }
    }

    /// The session that [`Engine::sign_in`] has given this token for.
    pub async fn session(self: &Arc<Self>, token: &str) -> Result<Session> {
        let identity = Identity::Stored(auth::token_key(token));
        let Caller { signed_in, user, .. } = identity.caller(self).await?;
        Ok(Session {
            engine: Arc::clone(self),
            identity,
            user: signed_in.user,
            user_id: user.id,
            is_admin: user.admin,
            roams: signed_in.roams,
        })
    }
}

impl Session {
    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    /// Tells sessions apart, and is no secret.
    pub fn id(&self) -> &str {
        if let Identity::Stored(key) = &self.identity { key } else { "embedded" }
    }

    pub fn user(&self) -> &str {
        &self.user
    }

    /// A hash of `bytes` that any scheduler can make for this session, and its user cannot.
    pub fn seal(&self, bytes: &[u8]) -> blake3::Hash {
        let key = blake3::derive_key(
            "pacflight handle 1",
            format!("{} {}", self.user_id, self.id()).as_bytes(),
        );
        blake3::keyed_hash(&key, bytes)
    }

    pub fn is_admin(&self) -> bool {
        self.is_admin
    }

    /// Whether any scheduler has called [`Self::note_roaming`].
    pub fn roams(&self) -> bool {
        self.roams
    }

    /// Tells all schedulers that what they remember of this session may be stale.
    pub async fn note_roaming(&self) -> Result<()> {
        if self.roams {
            Ok(())
        } else {
            self.identity.change(&self.engine, |session| session.roams = true).await
        }
    }

    /// Supervises `work` on what `sql` parses to. Even parsing is done on the statement's own thread.
    async fn with_statement<F>(
        &self,
        sql: &str,
        parameters: Vec<ScalarValue>,
        purpose: Purpose,
        work: F,
    ) -> Result<Outcome>
    where
        F: FnOnce(&Context, Statement, Vec<ScalarValue>) -> BoxFuture<Result<Outcome>>
            + Send
            + 'static,
    {
        let text = redact::statement(sql, None, &[]);
        let sql = sql.to_owned();
        let parse_first = async move |context: &Context| {
            statement::check_length(&sql, &context.user)?;
            let statement = statement::parse(&sql);
            context.set_text(redact::statement(&sql, statement.as_ref().ok(), &parameters));
            drop(sql);
            work(context, statement?, parameters).await
        };
        self.supervise(text, purpose, move |context| parse_first(context).boxed()).await
    }

    async fn supervise(
        &self,
        text: Text,
        purpose: Purpose,
        work: impl FnOnce(&Context) -> BoxFuture<Result<Outcome>> + Send + 'static,
    ) -> Result<Outcome> {
        supervise(&self.engine, &self.identity, text, purpose, work).await
    }

    /// Ends the session; its token stops working.
    pub async fn close(&self) -> Result<()> {
        self.engine.unstored_sessions.lock().remove(self.id());
        self.engine.store().commit(Transaction::default().delete(self.id())).await.map(drop)
    }

    /// The tables that this user may see.
    pub async fn tables(&self) -> Result<Vec<TableInfo>> {
        let caller = self.identity.caller(&self.engine).await?;
        Ok(visible_tables(&caller.catalog, caller.analyst()))
    }

    /// Each setting's name and value.
    pub async fn settings(&self) -> Result<Vec<(&'static str, String)>> {
        let settings = self.identity.caller(&self.engine).await?.settings;
        settings::NAMES.into_iter().map(|name| Ok((name, settings.get(name)?))).collect()
    }

    /// As `SET`, or `RESET` for `None`.
    pub async fn set(&self, name: &str, value: Option<String>) -> Result<()> {
        let name = name.to_lowercase();
        let sql =
            format!("SET {name} = '{}'", value.as_deref().unwrap_or("DEFAULT").replace('\'', "''"));
        let statement = Statement::Set(name, value);
        let text = redact::statement(
            &sql[..sql.floor_char_boundary(MAX_BRIEF_BYTES)],
            Some(&statement),
            &[],
        );
        let set = async move |context: &Context| {
            statement::check_length(&sql, &context.user)?;
            commands::execute(context, statement, Vec::new(), KeptPlan::default()).await
        };
        self.supervise(text, Purpose::Statement, |context| set(context).boxed()).await.map(drop)
    }

    /// Runs a statement. Dropping the future or the rows cancels it.
    pub async fn execute(&self, sql: &str, parameters: Vec<ScalarValue>) -> Result<Outcome> {
        self.execute_described(sql, parameters, KeptPlan::default()).await
    }

    /// The same, with the `plan` that this session has got by describing just these `sql` and `parameters`.
    pub async fn execute_described(
        &self,
        sql: &str,
        parameters: Vec<ScalarValue>,
        plan: KeptPlan,
    ) -> Result<Outcome> {
        self.with_statement(
            sql,
            parameters,
            Purpose::Statement,
            |context, statement, parameters| {
                commands::execute(context, statement, parameters, plan).boxed()
            },
        )
        .await
    }

    /// Runs an INSERT for each row of parameters, as one change.
    pub async fn execute_batch(&self, sql: &str, batch: Vec<Vec<ScalarValue>>) -> Result<Outcome> {
        let all = batch.concat();
        let insert = async move |context: &Context, statement| {
            if let Statement::Admin(statement) = statement
                && let statement::Admin::Insert(insert) = *statement
            {
                context.require_admin("load data")?;
                return write::insert(context, insert, batch).await;
            }
            invalid!("only INSERT takes several rows of parameters")
        };
        self.with_statement(sql, all, Purpose::Statement, move |context, statement, _| {
            insert(context, statement).boxed()
        })
        .await
    }

    /// Costs nothing and reads no row. With `parameters`, it refuses what running would refuse.
    pub async fn describe(
        &self,
        sql: &str,
        parameters: Option<Vec<ScalarValue>>,
    ) -> Result<Description> {
        let is_bound = parameters.is_some();
        let (sender, receiver) = oneshot::channel();
        let describe = async move |context: &Context, statement, parameters| {
            let _ = sender.send(
                commands::describe(context, statement, is_bound.then_some(parameters)).await?,
            );
            Ok(Outcome::done(None))
        };
        self.with_statement(
            sql,
            parameters.unwrap_or_default(),
            Purpose::Description,
            move |context, statement, parameters| describe(context, statement, parameters).boxed(),
        )
        .await?;
        receiver.await.map_err(|_| Error::Cancelled)
    }

    /// The pieces of a backup, as the rows of one binary column.
    pub async fn backup(&self) -> Result<Batches> {
        let outcome = self.supervise(redact::change("/* backup */"), Purpose::Backup, |context| {
            backup::backup(context).boxed()
        });
        Ok(outcome.await?.rows)
    }

    /// Writes a stream of rows into a managed table.
    pub async fn ingest(
        &self,
        ingest: write::Ingest,
        schema: SchemaRef,
        rows: Batches,
    ) -> Result<Outcome> {
        let verb = if ingest.replaces { "CREATE OR REPLACE TABLE" } else { "INSERT INTO" };
        let text = redact::change(&format!("{verb} {} /* bulk ingest */", ingest.table));
        self.supervise(text, Purpose::Statement, move |context| {
            write::ingest(context, ingest, schema, rows).boxed()
        })
        .await
    }
}
