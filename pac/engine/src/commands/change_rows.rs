//! DELETE, UPDATE and MERGE. One query finds the rows and their new values, and the files that lose
//! a row are written again.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, BooleanBufferBuilder, RecordBatch};
use arrow::compute::filter_record_batch;
use arrow::datatypes::{Int64Type, Schema, SchemaRef};
use datafusion::common::{Column, ScalarValue};
use datafusion::logical_expr::{Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, lit, when};
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectMeta;
use pac_catalog::files::MAX_REPLACED_FILES;
use pac_common::{Code, Error, Result, invalid, meter};
use pac_sql::policy::TableKind;
use pac_sql::{Output, Privacy};
use pac_storage::sources::NumberedTable;
use parking_lot::Mutex;

use super::drafts;
use super::rewrite::{Rewrite, list_of, rows_left};
use crate::context::Context;
use crate::outcome::Outcome;
use crate::passes;
use crate::planning::{Planned, Unbound};
use crate::resolver::Access;
use crate::statement::{ChangeQuery, Effect, Parameters, RowChange};

/// The first columns of a [`ChangeQuery`].
const FILE: usize = 0;
const ROW: usize = 1;
const CLAUSE: usize = 2;

/// A statement's query, and the snapshot of the table that it reads.
struct PlannedChange {
    query: Unbound,
    effects: Vec<Effect>,
    target: Arc<NumberedTable>,
}

/// What the rows of a [`ChangeQuery`] have done so far.
struct Changes {
    table: SchemaRef,
    effects: Vec<Effect>,
    /// Whether a row may be found twice, as by DELETE ... USING.
    allows_repeats: bool,
    /// By the index of their file.
    removed: BTreeMap<usize, BooleanBufferBuilder>,
    count: u64,
}

impl Changes {
    /// Notes the rows that go, and returns those that come.
    fn take(&mut self, batch: &RecordBatch) -> Result<Vec<RecordBatch>> {
        let numbers = |column: usize| batch.column(column).as_primitive::<Int64Type>();
        for (index, &clause) in numbers(CLAUSE).values().iter().enumerate() {
            let is_new = !self.effects[clause as usize].removes_row
                || self.remove(
                    numbers(FILE).value(index) as usize,
                    numbers(ROW).value(index) as usize,
                )?;
            self.count += u64::from(is_new);
        }
        let mut new_rows = Vec::new();
        let mut values = batch.columns()[CLAUSE + 1..].iter().cloned();
        for (effect, clause) in
            self.effects.iter().zip(0..).filter(|(own, _)| !own.columns.is_empty())
        {
            let names = effect.columns.iter().map(|&column| self.table.field(column).name());
            let all = RecordBatch::try_from_iter(names.zip(&mut values))?;
            let is_own = BooleanArray::from_unary(numbers(CLAUSE), |found| found == clause);
            new_rows.push(filter_record_batch(&all, &is_own)?);
        }
        Ok(new_rows)
    }

    /// Returns whether the row was still there.
    fn remove(&mut self, file: usize, row: usize) -> Result<bool> {
        let rows = self.removed.entry(file).or_insert_with(|| BooleanBufferBuilder::new(0));
        rows.resize(rows.len().max(row + 1));
        let is_repeat = rows.get_bit(row);
        rows.set_bit(row, true);
        if is_repeat && !self.allows_repeats {
            return invalid!(
                "several rows of the source match one row of the table, which leaves its change in \
                 doubt; keep one for each key, with GROUP BY or DISTINCT ON"
            );
        }
        if self.removed.len() > MAX_REPLACED_FILES {
            return invalid!(
                "one statement changes at most {MAX_REPLACED_FILES} files; run OPTIMIZE on the table, \
                 or change fewer rows at a time"
            );
        }
        Ok(!is_repeat)
    }
}

/// Keeps the rows that some clause applies to. Only that clause's values are computed, and they
/// get their columns' types as in INSERT.
fn by_clause(plan: LogicalPlan, effects: &[Effect], table: &Schema) -> Result<LogicalPlan> {
    let LogicalPlan::Projection(select) = plan else {
        return Err(Error::Internal("the query of a change has no select list".into()));
    };
    let input = Arc::clone(select.input.schema());
    let clause = Expr::Column(Column::new_unqualified(select.schema.field(CLAUSE).name()));
    let mut shown = vec![select.expr[FILE].clone(), select.expr[ROW].clone(), clause.clone()];
    let columns = effects.iter().zip(0i64..).flat_map(|(effect, index)| {
        effect.columns.iter().map(move |&column| (index, table.field(column)))
    });
    for ((index, column), value) in columns.zip(&select.expr[CLAUSE + 1..]) {
        let typed = value.clone().unalias().cast_to(column.data_type(), &input)?;
        let own = when(clause.clone().eq(lit(index)), typed).end()?;
        shown.push(own.alias(value.schema_name().to_string()));
    }
    let with_clause =
        input.columns().into_iter().map(Expr::Column).chain([select.expr[CLAUSE].clone()]);
    let applying = LogicalPlanBuilder::from(select.input)
        .project(with_clause)?
        .filter(clause.is_not_null())?;
    Ok(applying.project(shown)?.build()?)
}

async fn plan(context: &Context, change: &RowChange) -> Result<PlannedChange> {
    let _planning = meter::planning();
    let name = &change.table;
    let table = context.catalog.table(name)?;
    list_of(table, name)?;
    let resolver = context.resolver(context.state()?, Access::Exact);
    let target = Arc::new(NumberedTable::new(resolver.tables.files(name)?)?);
    resolver.target.get_or_init(|| Arc::clone(&target) as _);
    let ChangeQuery { query, effects } = change.query(&table.schema)?;
    let plan = by_clause(resolver.plan(query).await?, &effects, &table.schema)
        .map_err(Error::of_public)?;

    let is_private = |other: &String| {
        other != name
            && matches!(resolver.tables.policy.kind(other), TableKind::Unit | TableKind::Linked)
    };
    let named = context.catalog.reached_from(resolver.named_tables());
    if let Some(other) = named.into_iter().find(is_private)
        && context.settings.privacy.output != Output::Exact
    {
        let detail =
            format!("this change to {name} depends on exact rows of the private table {other}");
        return Err(Code::Policy.refuse(detail, "SET pac_output = 'exact' first").into());
    }
    drafts::check_stays_closed(context, name)?;
    let privacy = Privacy { output: Output::Exact, ..drafts::privacy_of_writes(context) };
    let parameters = Parameters::of(&plan)?;
    let planned = Planned { plan, resolver, privacy, words: Vec::new(), values: Vec::new() };
    Ok(PlannedChange { query: Unbound { planned, parameters, is_by_hand: false }, effects, target })
}

pub async fn parameters_of(context: &Context, change: &RowChange) -> Result<SchemaRef> {
    Ok(plan(context, change).await?.query.parameters.schema())
}

pub async fn change_rows(
    context: &Context,
    change: &RowChange,
    values: Vec<ScalarValue>,
) -> Result<Outcome> {
    let mut rewrite = Rewrite::begin(context, &change.table).await?;
    loop {
        let outcome = attempt(context, change, values.clone(), &mut rewrite).await;
        if let Some(outcome) = rewrite.settle(outcome).await? {
            return Ok(outcome);
        }
        meter::allow(1.0);
    }
}

async fn attempt(
    context: &Context,
    change: &RowChange,
    values: Vec<ScalarValue>,
    rewrite: &mut Rewrite<'_>,
) -> Result<Outcome> {
    let PlannedChange { query, effects, target } = plan(context, change).await?;
    let state = query.planned.resolver.tables.state.clone();
    let found = passes::answer(context, query.bind(values)?).await?;
    let files: Arc<[ObjectMeta]> = target.files(&state).await?.into();
    let changes = Arc::new(Mutex::new(Changes {
        table: Arc::clone(&rewrite.table.schema),
        allows_repeats: !change.is_merge() && effects.iter().all(|own| own.columns.is_empty()),
        effects,
        removed: BTreeMap::new(),
        count: 0,
    }));
    let new_rows = {
        let changes = Arc::clone(&changes);
        let taken = found.rows.map(move |batch| changes.lock().take(&batch?));
        taken.map_ok(|batches| stream::iter(batches).map(Ok)).try_flatten()
    };
    let kept_rows = {
        let changes = Arc::clone(&changes);
        let files = Arc::clone(&files);
        stream::once(futures::future::lazy(move |_| {
            let changes = changes.lock();
            let touched = changes
                .removed
                .iter()
                .map(|(&file, rows)| (files[file].clone(), rows.finish_cloned()));
            rows_left(target, touched.collect(), state)
        }))
    };
    let draft =
        drafts::write(context, rewrite.table, new_rows.chain(kept_rows.flatten()).boxed()).await?;
    let touched = changes.lock().removed.keys().map(|&file| files[file].clone()).collect();
    let affected = changes.lock().count;
    if affected > 0 {
        rewrite.commit(draft, touched, || context.begin_commit()).await?;
    }
    Ok(drafts::written(Outcome { affected, ..Outcome::done(None) }, found.receipt))
}
