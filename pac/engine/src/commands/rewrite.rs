//! Replacing some of a managed table's files, while others read it and add to it.

use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use datafusion::execution::SessionState;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectMeta;
use pac_catalog::catalog::{Body, Table};
use pac_catalog::files::{Basis, Draft, Replaced};
use pac_catalog::store::Retries;
use pac_catalog::versions::changed_meanwhile;
use pac_common::{Batches, Error, Result, invalid};
use pac_storage::sources::NumberedTable;
use tokio::sync::OwnedMutexGuard;

use crate::context::Context;

/// One statement's turn at a table. Another scheduler may still come first, and then it starts again.
pub struct Rewrite<'a> {
    context: &'a Context,
    name: &'a str,
    list: &'a str,
    pub table: &'a Table,
    /// The table's when this attempt began, which was before it listed the files.
    revision: u64,
    retries: Option<Retries>,
    _turn: OwnedMutexGuard<()>,
}

/// The file list of a table whose rows or columns a statement is to change.
pub fn list_of<'a>(table: &'a Table, name: &str) -> Result<&'a str> {
    match &table.body {
        Body::Managed(list) => Ok(list),
        Body::View(_) => invalid!("{name} is a view; change the tables that it reads"),
        Body::External(_) => invalid!(
            "{name} is an external table, whose files pacflight never changes. CREATE TABLE ... AS \
             SELECT makes a table that can change, and REFRESH TABLE takes up new columns"
        ),
    }
}

/// The rows of these files, less the removed ones of each.
pub fn rows_left(
    table: Arc<NumberedTable>,
    files: Vec<(ObjectMeta, BooleanBuffer)>,
    state: SessionState,
) -> Batches {
    let state = Arc::new(state);
    let read = move |(file, removed): (ObjectMeta, BooleanBuffer)| {
        let table = Arc::clone(&table);
        let state = Arc::clone(&state);
        async move { table.rows_left(&file, removed, state.as_ref()).await }
    };
    stream::iter(files).then(read).try_flatten().boxed()
}

/// All rows of these files, in their order.
pub fn all_rows(table: Arc<NumberedTable>, files: &[ObjectMeta], state: SessionState) -> Batches {
    let whole = files.iter().map(|file| (file.clone(), BooleanBuffer::new_unset(0)));
    rows_left(table, whole.collect(), state)
}

impl<'a> Rewrite<'a> {
    /// Waits until no other statement of this process replaces files of the table.
    pub async fn begin(context: &'a Context, name: &'a str) -> Result<Self> {
        context.wait_for_turn().await;
        let lock = context.engine.rewrites.lock_of(&context.catalog.table(name)?.id);
        Self::in_turn(context, name, lock.lock_owned().await).await
    }

    /// The same, or `None` rather than wait.
    pub async fn unless_busy(context: &'a Context, name: &'a str) -> Result<Option<Self>> {
        let lock = context.engine.rewrites.lock_of(&context.catalog.table(name)?.id);
        let Ok(turn) = lock.try_lock_owned() else { return Ok(None) };
        Self::in_turn(context, name, turn).await.map(Some)
    }

    async fn in_turn(
        context: &'a Context,
        name: &'a str,
        turn: OwnedMutexGuard<()>,
    ) -> Result<Self> {
        let table = context.catalog.table(name)?;
        let list = list_of(table, name)?;
        let mut rewrite =
            Self { context, name, list, table, revision: 0, retries: None, _turn: turn };
        rewrite.revision = rewrite.latest_revision().await?;
        Ok(rewrite)
    }

    /// Fails unless the table is still what the statement was planned for, but for its files.
    async fn latest_revision(&self) -> Result<u64> {
        let catalog = self.context.engine.catalog.current().await?;
        let latest = catalog.table(self.name)?;
        let is_alike = latest.body == self.table.body
            && latest.schema == self.table.schema
            && latest.stored_names == self.table.stored_names;
        if is_alike { Ok(latest.revision) } else { Err(changed_meanwhile()) }
    }

    /// Lists `draft` in place of `files`, in one transaction. `begin` has the last word, unless
    /// another has come first.
    pub async fn commit(
        &mut self,
        mut draft: Draft,
        files: Vec<ObjectMeta>,
        begin: impl Fn() -> Result<()>,
    ) -> Result<()> {
        draft.basis = Some(Basis {
            table: self.name.to_owned(),
            list: self.list.to_owned(),
            revision: self.revision,
            replaced: Replaced::Files(files),
        });
        self.context.engine.storage.managed.commit(&draft, |_| begin()).await?;
        self.revision += 1;
        Ok(())
    }

    /// `None` if the attempt has failed because another came first. The next may then begin.
    pub async fn settle<T>(&mut self, attempt: Result<T>) -> Result<Option<T>> {
        let Err(error @ Error::Invalid(_)) = attempt else { return attempt.map(Some) };
        if self.latest_revision().await? == self.revision {
            return Err(error);
        }
        self.retries.get_or_insert_with(|| Retries::of("the table")).back_off().await?;
        self.revision = self.latest_revision().await?;
        Ok(None)
    }
}
