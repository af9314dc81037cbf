//! One statement's fixed view of who runs it, of the settings and of the catalog.

use std::sync::{Arc, OnceLock};

use datafusion::execution::SessionState;
use pac_catalog::audit::{Text, Trail};
use pac_catalog::catalog::Catalog;
use pac_catalog::files::{Basis, Draft};
use pac_catalog::ledger::Account;
use pac_common::{Code, Error, Result};
use pac_core::Secrets;
use pac_sql::Output;
use pac_sql::policy::TableKind;
use parking_lot::Mutex;

use crate::engine::Engine;
use crate::identity::{Caller, Identity};
use crate::queries::Listing;
use crate::resolver::{Access, Resolver};
use crate::shares::{Share, Turn};
use crate::tables::Tables;

/// One running statement.
pub struct Context {
    pub identity: Identity,
    pub engine: Arc<Engine>,
    pub caller: Caller,
    pub trail: Arc<Trail>,
    pub listing: Listing,
    /// They know which tables the statement has used.
    pub resolvers: Mutex<Vec<Arc<Resolver>>>,
    pub share: Arc<Share>,
    pub turn: Mutex<Option<Turn>>,
    pub fate: OnceLock<Fate>,
}

/// Which has come first. A statement that is said to be stopped must have changed nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Stopped,
    Committing,
}

impl std::ops::Deref for Context {
    type Target = Caller;

    fn deref(&self) -> &Caller {
        &self.caller
    }
}

impl Context {
    /// Whether the statement's rows hold personal data without noise.
    pub fn has_read_exact_rows(&self) -> bool {
        let shows_worlds = self.settings.privacy.output == Output::Worlds;
        let is_exact = |resolver: &Arc<Resolver>| {
            resolver.reads_exact_rows()
                || (shows_worlds
                    && (resolver.reads(TableKind::Unit) || resolver.reads(TableKind::Linked)))
        };
        self.resolvers.lock().iter().any(is_exact)
    }

    pub fn has_read_undeclared_rows(&self) -> bool {
        self.resolvers.lock().iter().any(|resolver| resolver.reads(TableKind::Undeclared))
    }

    /// What the statement has read of a managed table, if anything.
    pub fn basis(&self, table: &str) -> Option<Basis> {
        self.resolvers.lock().iter().find_map(|resolver| resolver.tables.basis(table))
    }

    /// Refuses an analyst. `what` completes "only an admin can".
    pub fn require_admin(&self, what: &str) -> Result<()> {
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

    pub fn account(&self) -> Account {
        Account::new(&self.engine.config.store, &self.catalog, &self.user)
    }

    /// Gives the statement the text that SHOW QUERIES and the audit log keep.
    pub fn set_text(&self, text: Text) {
        self.listing.change(|running| running.sql = text.brief());
        // An analyst's KILL changes nothing that lasts, and must not get past their share of the log.
        self.trail.set_text(Text { is_change: text.is_change && self.user.admin, ..text });
    }

    /// From here on, nothing stops the statement.
    pub fn begin_commit(&self) -> Result<()> {
        if *self.fate.get_or_init(|| Fate::Committing) == Fate::Stopped {
            Err(Error::Cancelled)
        } else {
            Ok(())
        }
    }

    /// Commits what `change` does to the latest catalog.
    pub async fn commit<T>(&self, change: impl FnMut(&mut Catalog) -> Result<T>) -> Result<T> {
        self.begin_commit()?;
        self.engine.catalog.update(change).await
    }

    /// The same, together with the rows of `draft`.
    pub async fn commit_rows<T>(
        &self,
        draft: &Draft,
        mut change: impl FnMut(&mut Catalog) -> Result<T>,
    ) -> Result<T> {
        let begun = self.begin_commit();
        // A commit that fails discards the draft.
        self.engine
            .storage
            .managed
            .commit(draft, |catalog| begun.clone().and_then(|()| change(catalog)))
            .await
    }

    /// Waits for a place among the statements that run at once, and keeps it to the end.
    pub async fn wait_for_turn(&self) {
        if self.turn.lock().is_some() {
            return;
        }
        self.listing.change(|running| running.queued = true);
        let turn = self.share.turn().await;
        *self.turn.lock() = Some(turn);
        self.listing.change(|running| running.queued = false);
    }

    /// The secrets of one phase: fresh ones, unless the settings have a seed.
    pub fn secrets(&self, phase: usize) -> Result<Secrets> {
        match self.settings.seed {
            Some(seed) => Ok(Secrets::seeded(seed, phase)),
            None => Secrets::random().map_err(|error| Error::Internal(error.to_string())),
        }
    }

    /// DataFusion under this statement's settings.
    pub fn state(&self) -> Result<SessionState> {
        let mut state = self.share.state.clone();
        if let Some(cluster) = &self.engine.config.cluster {
            *state.config_mut() = cluster.configure(state.config().clone());
        }
        for (name, value) in &self.settings.datafusion {
            state.config_mut().options_mut().set(name, value)?;
        }
        let time_zone = |state: &SessionState| state.config_options().execution.time_zone.clone();
        if time_zone(&state) != time_zone(&self.share.state) {
            state = pac_mends::in_configured_time_zone(state);
        }
        state.mark_start_execution();
        Ok(state)
    }

    /// A new resolver. It is remembered, so that access to its tables can be checked again.
    pub fn resolver(&self, state: SessionState, access: Access) -> Arc<Resolver> {
        let tables = Tables::new(Arc::clone(&self.catalog), state, self.engine.storage.clone());
        let resolver = Resolver::new(tables, &self.engine, access, &self.caller);
        self.resolvers.lock().push(Arc::clone(&resolver));
        resolver
    }
}
