//! Runs each statement on a thread of its own, under a task that lists it, limits its time, survives
//! its panics, ends it when its user loses access, and records how it really ended.

use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use chrono::Utc;
use futures::StreamExt;
use futures::future::BoxFuture;
use pac_catalog::audit::{Author, Record, Shelf, Text, Trail, Verdict};
use pac_common::{Batches, Error, Result, meter};
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;

use crate::access;
use crate::context::{Context, Fate};
use crate::engine::Engine;
use crate::identity::Identity;
use crate::outcome::Outcome;
use crate::queries::Running;

/// A thread that has not stopped after this long is in one long call, and is left to end by itself.
const TIME_TO_STOP: Duration = Duration::from_millis(500);

/// What is supervised.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Statement,
    /// It is followed by the statement itself, so only its failure is recorded.
    Description,
    /// It takes as long as the data needs.
    Backup,
}

/// The task's side of a statement.
struct Supervisor {
    context: Arc<Context>,
    purpose: Purpose,
    cancel: CancellationToken,
    started: Instant,
    /// The catalog's local changes when the statement began.
    changes: u64,
}

/// Where a statement's rows go.
type RowSender = mpsc::Sender<Result<RecordBatch>>;

/// Runs `work` as a statement of `identity`. Dropping the future or the rows cancels it.
pub async fn supervise(
    engine: &Arc<Engine>,
    identity: &Identity,
    text: Text,
    purpose: Purpose,
    work: impl FnOnce(&Context) -> BoxFuture<Result<Outcome>> + Send + 'static,
) -> Result<Outcome> {
    let changes = engine.catalog.local_changes();
    let caller = identity.caller(engine).await?;
    if !caller.user.admin {
        engine.obstacles.check_room()?;
    }
    let user = caller.signed_in.user.clone();
    let cancel = CancellationToken::new();
    let listing = engine.queries.add(Running {
        user: user.clone(),
        sql: text.brief(),
        started: Utc::now(),
        queued: true,
        progress: Arc::default(),
        cancel: cancel.clone(),
    });
    let span = tracing::info_span!("statement", query_id = listing.id, user);
    let context = Arc::new(Context {
        identity: identity.clone(),
        engine: Arc::clone(engine),
        share: engine.shares.of(&caller.user)?,
        caller,
        trail: Arc::new(Trail::new(&listing.id, &user, text)),
        listing,
        resolvers: Mutex::default(),
        turn: Mutex::default(),
        fate: OnceLock::new(),
    });
    let cancel_on_drop = cancel.clone().drop_guard();
    let supervisor = Supervisor { context, purpose, cancel, started: Instant::now(), changes };
    let (answer, answered) = oneshot::channel();
    // Room for one batch, so a slow client slows the query.
    let (row_sender, mut rows) = mpsc::channel(1);
    tokio::spawn(supervisor.run(work, answer, row_sender).instrument(span));
    let outcome = answered.await.map_err(|_| Error::Cancelled)??;
    let rows = futures::stream::poll_fn(move |task| {
        // The stream owns the guard, so dropping the rows cancels the statement.
        let _held = &cancel_on_drop;
        rows.poll_recv(task)
    });
    Ok(Outcome { rows: rows.boxed(), ..outcome })
}

impl Supervisor {
    /// Does the work, audits it and answers, and then forwards its rows.
    async fn run(
        self,
        work: impl FnOnce(&Context) -> BoxFuture<Result<Outcome>> + Send + 'static,
        answer: oneshot::Sender<Result<Outcome>>,
        rows: RowSender,
    ) {
        let result = self.start(work).await;
        if self.purpose == Purpose::Description && result.is_ok() {
            return drop(answer.send(result));
        }
        let took = self.started.elapsed();
        let (mut outcome, record) = match self.audit(result).await {
            (Ok(outcome), record) => (outcome, record),
            (Err(error), record) => {
                self.report(&record, took);
                return drop(answer.send(Err(self.disclose(error))));
            }
        };
        outcome.receipt.query_id.clone_from(&record.id);
        outcome.receipt.charge = record.charge;
        let source = std::mem::replace(&mut outcome.rows, futures::stream::empty().boxed());
        if outcome.schema.is_none() {
            self.report(&record, took);
            self.end_change().await;
            return drop(answer.send(Ok(outcome)));
        }
        drop(answer.send(Ok(outcome)));
        let changes = self.changes;
        let sender = rows.clone();
        let sending =
            self.on_own_thread(move |context| Box::pin(forward(context, source, sender, changes)));
        let Err(error) = sending.await else { return self.report(&record, took) };
        self.report(&self.record_failure(Some(record.verdict), &error).await, took);
        let error = self.disclose(error);
        // A client that has stopped reading must not hold memory or a turn.
        drop(self);
        drop(rows.send(Err(error)).await);
    }

    /// Waits for a place among its user's statements, and keeps that until its thread ends.
    async fn start(
        &self,
        work: impl FnOnce(&Context) -> BoxFuture<Result<Outcome>> + Send + 'static,
    ) -> Result<Outcome> {
        let place = tokio::select! {
            biased;
            place = Arc::clone(&self.context.share.places).acquire_owned() => place,
            error = self.reason_to_stop() => return Err(error),
        };
        self.context.listing.change(|running| running.queued = false);
        self.on_own_thread(move |context| {
            Box::pin(async move {
                let _place = place;
                work(context).await
            })
        })
        .await
    }

    /// Runs `work` until it ends or panics, or the statement must stop.
    async fn on_own_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Context) -> BoxFuture<Result<T>> + Send + 'static,
    ) -> Result<T> {
        let stop = CancellationToken::new();
        let stopped = stop.clone();
        let context = Arc::clone(&self.context);
        let span = tracing::Span::current();
        let mut thread = self.context.share.threads.spawn_blocking(move || {
            let share = &context.share;
            let watched = stopped.clone();
            meter::run(
                Arc::clone(&share.heavy_planning),
                move || watched.is_cancelled(),
                || {
                    let work = stopped.run_until_cancelled(work(&context)).instrument(span);
                    share.threads.block_on(work).unwrap_or(Err(Error::Cancelled))
                },
            )
        });
        let error = tokio::select! {
            biased;
            ended = &mut thread => return ended?,
            error = self.reason_to_stop() => error,
        };
        if *self.context.fate.get_or_init(|| Fate::Stopped) == Fate::Committing {
            return thread.await?;
        }
        stop.cancel();
        match (tokio::time::timeout(TIME_TO_STOP, thread).await, error) {
            // A client may leave once it has the last row, and that is no cancellation.
            (Ok(Ok(Ok(done))), Error::Cancelled) => Ok(done),
            (_, error) => Err(error),
        }
    }

    async fn reason_to_stop(&self) -> Error {
        tokio::select! {
            () = self.cancel.cancelled() => Error::Cancelled,
            error = self.timeout() => error,
            error = access::loss(&self.context) => error,
        }
    }

    /// Ends only once the statement's time is up.
    async fn timeout(&self) -> Error {
        let Some(limit) =
            self.context.engine.config.query_timeout.filter(|_| self.purpose != Purpose::Backup)
        else {
            return std::future::pending().await;
        };
        tokio::time::sleep(limit.saturating_sub(self.started.elapsed())).await;
        Error::Timeout(limit.as_secs())
    }

    /// Deletes the files that a change has freed, unless someone still reads them. Maintenance
    /// would too, but it comes later, and never in a process that runs one script.
    async fn end_change(self) {
        let engine = Arc::clone(&self.context.engine);
        let has_changed = engine.catalog.local_changes() != self.changes;
        // The statement itself holds the old catalog.
        drop(self);
        if has_changed && let Err(error) = engine.storage.managed.sweep().await {
            tracing::warn!(
                kind = error.kind(),
                "cannot delete unused files from the warehouse yet"
            );
        }
    }

    /// Writes the record before the first row leaves. If that fails, none does, with the exceptions below.
    async fn audit(&self, result: Result<Outcome>) -> (Result<Outcome>, Record) {
        let outcome = match result {
            Ok(outcome) => outcome,
            Err(error) => return (Err(error.clone()), self.record_failure(None, &error).await),
        };
        let (record, shelf) = self.context.trail.record(Some(outcome.receipt.verdict), None).await;
        let Err(error) = self.store(&record, shelf).await else { return (Ok(outcome), record) };
        // A change has happened, a payment has left a record, and an admin must be able to make room.
        let is_backup = self.purpose == Purpose::Backup;
        let is_admins_way_out = self.context.user.admin
            && (shelf == Shelf::Free || is_backup)
            && matches!(error, Error::Full(_));
        if (self.context.trail.is_change() && !is_backup)
            || record.verdict == Verdict::Private
            || is_admins_way_out
        {
            return (Ok(outcome), record);
        }
        let (record, _) = self.context.trail.record(None, Some(&error)).await;
        drop(self.context.engine.log.defer(&record, shelf));
        (Err(error), record)
    }

    async fn record_failure(&self, answered: Option<Verdict>, error: &Error) -> Record {
        let (record, shelf) = self.context.trail.record(answered, Some(error)).await;
        drop(self.store(&record, shelf).await);
        record
    }

    /// What the store does not take now, it gets once it has healed.
    async fn store(&self, record: &Record, shelf: Shelf) -> Result<()> {
        let Engine { log, obstacles, .. } = self.context.engine.as_ref();
        let author = if self.context.user.admin { Author::Admin } else { Author::Other };
        // The last room of a full store is for changes.
        let room = if shelf == Shelf::Free { obstacles.check_room() } else { Ok(()) };
        let written = async { room.map(|()| log.write(record, shelf, author))?.await }.await;
        written.or_else(|error| log.defer(record, shelf).and(Err(error)))
    }

    /// `error` as its user gets it. Only a change that they have asked for can be in doubt.
    fn disclose(&self, error: Error) -> Error {
        let is_committing = self.context.fate.get() == Some(&Fate::Committing);
        let error = if is_committing { error } else { error.without_doubt() };
        if self.context.user.admin { error } else { error.for_analyst() }
    }

    /// Counts and logs the statement, once. `took` is the time until its result began.
    fn report(&self, record: &Record, took: Duration) {
        let Record { verdict, code, charge, .. } = record;
        self.context.engine.metrics.statement(record, took);
        // Neither the SQL nor an error's text is logged: both can hold personal data.
        let milliseconds = self.started.elapsed().as_millis() as u64;
        tracing::info!(
            verdict = verdict.to_string(),
            code,
            charge,
            milliseconds,
            "statement ended"
        );
    }
}

/// Sends the rows on. After a change to the catalog, none leaves until access is checked again.
async fn forward(
    context: &Context,
    mut source: Batches,
    rows: RowSender,
    mut checked: u64,
) -> Result<()> {
    let patience = context.engine.config.idle_timeout.unwrap_or(Duration::MAX);
    while let Some(batch) = source.next().await.transpose()? {
        let place = tokio::time::timeout(patience, rows.reserve()).await;
        let place =
            place.map_err(|_| Error::Unread(patience.as_secs()))?.map_err(|_| Error::Cancelled)?;
        let changes = context.engine.catalog.local_changes();
        if changes != checked {
            access::check(context).await?;
            checked = changes;
        }
        place.send(Ok(batch));
    }
    Ok(())
}
