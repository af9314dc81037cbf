//! Plans one statement: resolves its table names, and checks grants and the policy on the way.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};

use async_trait::async_trait;
use datafusion::catalog::{
    CatalogProvider, CatalogProviderList, MemoryCatalogProvider, MemoryCatalogProviderList,
    SchemaProvider, TableProvider,
};
use datafusion::datasource::ViewTable;
use datafusion::logical_expr::{DdlStatement, LogicalPlan};
use datafusion::sql::parser::Statement as Standard;
use datafusion::sql::sqlparser::ast;
use pac_catalog::catalog::{Body, Table};
use pac_catalog::policy_changes::undeclared;
use pac_common::{CATALOG, Code, Error, Result, SCHEMA, TableName, invalid};
use pac_mends::SeriesArguments;
use pac_sql::policy::TableKind;
use pac_sql::{Governed, TableScans};
use parking_lot::Mutex;

use crate::cache::Cache;
use crate::engine::Engine;
use crate::identity::Caller;
use crate::information_schema::{InformationSchema, SYSTEM_SCHEMAS};
use crate::layouts::{CopyState, OpenLayouts};
use crate::statement::{self, Admin, Statement};
use crate::tables::Tables;

const MAX_VIEW_DEPTH: usize = 32;

/// How a statement reads private tables.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    /// Only through the rewriter.
    Governed,
    /// As plain tables, for an admin's `pac_output = 'exact'`.
    Exact,
}

/// Turns one statement's names into tables, and remembers which it has used.
pub struct Resolver {
    pub tables: Arc<Tables>,
    pub series_arguments: Arc<SeriesArguments>,
    /// The table whose rows the statement changes. Its query calls that [`statement::TARGET`].
    pub target: OnceLock<Arc<dyn TableProvider>>,
    cache: Arc<Cache>,
    layouts: Arc<OpenLayouts>,
    /// By table, once it has been looked at.
    copies: Mutex<HashMap<String, CopyState>>,
    access: Access,
    /// Who has sent the statement.
    user: String,
    /// The analyst who has sent the statement; `None` for an admin.
    analyst: Option<String>,
    /// The tables and views that the statement names itself, and so needs grants on.
    named: Mutex<BTreeSet<String>>,
    /// Each view is planned once, however often it is used.
    views: Mutex<HashMap<String, LogicalPlan>>,
}

impl Resolver {
    pub fn new(tables: Tables, engine: &Engine, access: Access, caller: &Caller) -> Arc<Self> {
        Arc::new(Self {
            tables: Arc::new(tables),
            series_arguments: Arc::default(),
            target: OnceLock::new(),
            cache: Arc::clone(&engine.cache),
            layouts: Arc::clone(&engine.layouts),
            copies: Mutex::default(),
            access,
            user: caller.signed_in.user.clone(),
            analyst: caller.analyst().map(str::to_owned),
            named: Mutex::default(),
            views: Mutex::default(),
        })
    }

    /// The statement's plain plan, before its mends.
    pub async fn plan(self: &Arc<Self>, statement: Standard) -> Result<LogicalPlan> {
        self.plan_at_depth(statement, self.analyst.clone(), 0).await.map_err(Error::of_public)
    }

    /// `user` sees the tables granted to them; `None` sees all.
    async fn plan_at_depth(
        self: &Arc<Self>,
        mut statement: Standard,
        user: Option<String>,
        depth: usize,
    ) -> Result<LogicalPlan> {
        let mut created = None;
        if let Standard::Statement(statement) = &mut statement {
            pac_mends::syntax(statement, &self.user)?;
            if let ast::Statement::CreateTable(ast::CreateTable { name, .. })
            | ast::Statement::CreateView(ast::CreateView { name, .. }) = statement.as_ref()
            {
                created = Some(statement::table_name(name)?);
            }
        }
        let schemas = MemoryCatalogProvider::new();
        for (schema, names) in SYSTEM_SCHEMAS {
            let about =
                InformationSchema { names, tables: Arc::clone(&self.tables), user: user.clone() };
            schemas.register_schema(schema, Arc::new(about))?;
        }
        let visible = VisibleTables { resolver: Arc::clone(self), user, depth, created };
        schemas.register_schema(SCHEMA, Arc::new(visible))?;
        let catalogs = MemoryCatalogProviderList::new();
        catalogs.register_catalog(CATALOG.to_owned(), Arc::new(schemas));
        let mut state = self.tables.state.clone();
        state.register_catalog_list(Arc::new(catalogs));
        state.config_mut().set_extension(Arc::clone(&self.series_arguments));

        let plan = state.statement_to_plan(statement).await?;
        statement::check_plan_size(&plan)?;
        Ok(statement::tell_calls_apart(plan)?)
    }

    /// Gives a plan whose parameters are bound the meaning that it has in PostgreSQL and DuckDB.
    pub fn mend(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        pac_mends::plan(plan, &self.tables.state, &pac_sql::OuterRows).map_err(Error::of_public)
    }

    /// The tables and views that the statement names itself.
    pub fn named_tables(&self) -> Vec<String> {
        self.named.lock().iter().cloned().collect()
    }

    /// Whether the statement reads personal data as it is: from a private table under
    /// `pac_output = 'exact'`, or from an undeclared one with the remains of a policy.
    pub fn reads_exact_rows(&self) -> bool {
        let policy = &self.tables.policy;
        self.tables.touched().iter().any(|table| match policy.kind(table) {
            TableKind::Unit | TableKind::Linked => self.access == Access::Exact,
            TableKind::Undeclared => policy.of(table).is_some_and(|own| own.has_private_parts()),
            TableKind::Public => false,
        })
    }

    /// Whether the statement reads a table of this kind.
    pub fn reads(&self, kind: TableKind) -> bool {
        self.tables.touched().iter().any(|table| self.tables.policy.kind(table) == kind)
    }

    /// What the planner gets for a name: a view's plan, a plain table, or one behind the policy.
    async fn provider(
        self: &Arc<Self>,
        name: &str,
        table: &Table,
        depth: usize,
    ) -> Result<Arc<dyn TableProvider>> {
        if let Body::View(sql) = &table.body {
            return Ok(Arc::new(ViewTable::new(self.view(name, sql, depth).await?, None)));
        }
        // Every table that a statement reaches comes by here, also through views.
        let is_plain = match self.tables.policy.kind(name) {
            TableKind::Public => true,
            TableKind::Undeclared if self.analyst.is_some() => return Err(undeclared(name).into()),
            TableKind::Undeclared => true,
            TableKind::Unit | TableKind::Linked => self.access == Access::Exact,
        };
        for name in self.tables.policy.chain(name).collect::<Vec<_>>() {
            if !self.cache.has(name) && !self.copies.lock().contains_key(name) {
                let state = self.layouts.state_of(name, &self.tables).await;
                self.copies.lock().insert(name.to_owned(), state);
            }
            // Its rows have their units' keys, so no ancestor is read for those.
            if is_plain
                || self.tables.policy.own_unit_key(name).is_some()
                || self.scans(name)?.with_unit_keys.is_some()
            {
                break;
            }
        }
        let scans = |name: &str| self.scans(name);
        if is_plain {
            return Ok(scans(name)?.plain);
        }
        match Governed::new(&self.tables.policy, name, &scans)? {
            Some(governed) => Ok(Arc::new(governed)),
            None => Err(Error::Internal(format!("the policy of {name} is inconsistent"))),
        }
    }

    /// From memory, or else from a fresh layout, or else from the table's files.
    fn scans(&self, name: &str) -> Result<TableScans> {
        let files = self.tables.files(name)?;
        Ok(match (self.cache.scans(name, &self.tables)?, self.copies.lock().get(name)) {
            (Some(scans), _) => scans,
            (_, Some(CopyState::Fresh(scans))) => scans.clone(),
            _ => TableScans { plain: files, with_unit_keys: None },
        })
    }

    /// Whether the statement reads a table's files because its layout is out of date.
    pub fn has_stale_layout(&self) -> bool {
        self.copies.lock().values().any(|state| matches!(state, CopyState::Stale))
    }

    /// A grant on a view is enough, so its definition may name any table.
    pub async fn view(
        self: &Arc<Self>,
        name: &str,
        sql: &str,
        depth: usize,
    ) -> Result<LogicalPlan> {
        if let Some(known) = self.views.lock().get(name) {
            return Ok(known.clone());
        }
        if depth >= MAX_VIEW_DEPTH {
            return invalid!(
                "the view {name} refers to itself, or views nest more than {MAX_VIEW_DEPTH} deep"
            );
        }
        if let Statement::Admin(admin) = statement::parse(sql)?
            && let Admin::CreateView(create) = *admin
            && let LogicalPlan::Ddl(DdlStatement::CreateView(view)) =
                self.plan_at_depth(create.statement, None, depth + 1).await?
        {
            self.views.lock().insert(name.to_owned(), view.input.as_ref().clone());
            return Ok(Arc::unwrap_or_clone(view.input));
        }
        Err(Error::Internal(format!("the stored view {name} is not a view")))
    }
}

/// The schema `public`, as one user sees it.
struct VisibleTables {
    resolver: Arc<Resolver>,
    user: Option<String>,
    /// How many views lie between the user's statement and this one.
    depth: usize,
    /// What the statement creates, which need not exist.
    created: Option<TableName>,
}

impl std::fmt::Debug for VisibleTables {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("VisibleTables")
    }
}

impl VisibleTables {
    fn find(&self, name: &str) -> Option<&Arc<Table>> {
        let table = self.resolver.tables.catalog.tables.get(name);
        table.filter(|table| self.user.as_ref().is_none_or(|user| table.is_granted_to(user)))
    }

    /// An analyst cannot tell a table that is not theirs from one that is not there.
    fn unknown(&self, name: &str) -> Error {
        if self.user.is_some() {
            let hint = "SHOW TABLES lists those that are; an admin can GRANT SELECT on others";
            return Code::NotGranted
                .refuse(format!("no table {name} is granted to you"), hint)
                .into();
        }
        Error::Invalid(format!(
            "there is no table {name}; SHOW TABLES lists them, and CREATE EXTERNAL TABLE makes \
             one of files"
        ))
    }
}

#[async_trait]
impl SchemaProvider for VisibleTables {
    fn table_names(&self) -> Vec<String> {
        let all = self.resolver.tables.catalog.tables.keys();
        all.filter(|name| self.table_exist(name)).cloned().collect()
    }

    /// DataFusion asks for every name in a statement, those of table functions too.
    async fn table(&self, name: &str) -> datafusion::error::Result<Option<Arc<dyn TableProvider>>> {
        if let Some(target) = self.resolver.target.get().filter(|_| name == statement::TARGET) {
            return Ok(Some(Arc::clone(target)));
        }
        let Some(table) = self.find(name) else {
            let is_no_table = self.created.as_deref() == Some(name)
                || self.resolver.tables.state.table_functions().contains_key(name);
            return if is_no_table { Ok(None) } else { Err(self.unknown(name).into()) };
        };
        if self.depth == 0 {
            self.resolver.named.lock().insert(name.to_owned());
        }
        Ok(Some(self.resolver.provider(name, table, self.depth).await?))
    }

    fn table_exist(&self, name: &str) -> bool {
        self.find(name).is_some()
    }
}
