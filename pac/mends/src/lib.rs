//! Mends to DataFusion's behaviour, for public and private queries alike.
//!
//! **Internal to pacflight**: any release may change this crate.
//!
//! Where PostgreSQL and DuckDB agree on a result, we give it or an error. Each file names the fault
//! that it mends, with the upstream report if there is one, and can go once that is fixed.
//!
//! A statement meets them in this order: [`SqlDialect`], [`syntax`], then DataFusion's planner with
//! the types and functions of [`session`], then [`plan`], and last the optimiser's [`rules`].

mod ast;
mod dates;
mod dialect;
pub mod floats;
pub mod functions;
pub mod growth;
mod integers;
pub mod loop_joins;
mod nesting;
mod physical_rules;
mod rebuild;
mod row_by_row;
mod row_counts;
pub mod rules;
mod set_operations;
mod subqueries;
mod syntax;
mod type_names;
mod types;
mod using;
mod wrapper;

use std::sync::Arc;

use datafusion::catalog::TableFunction;
use datafusion::execution::{SessionState, SessionStateBuilder};
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::{LogicalPlan, ScalarUDF};
use datafusion::optimizer::analyzer::resolve_grouping_function::ResolveGroupingFunction;
use datafusion::optimizer::{AnalyzerRule, Optimizer};
use datafusion::prelude::SessionConfig;
use datafusion::sql::sqlparser::ast::Statement;

use functions::{templates, times};
use row_by_row::FunctionBody;
use type_names::{Series, TypeNames};
use wrapper::Mended;

pub use dialect::SqlDialect;
pub use subqueries::PrivateRows;
pub use syntax::spellings::names as spelt_out_functions;
pub use type_names::SeriesArguments;

const DEFAULT_TIME_ZONE: &str = "UTC";

/// DataFusion with its own features and our mends, and no table. Every process starts from this.
pub fn session(mut config: SessionConfig) -> SessionStateBuilder {
    let options = config.options_mut();
    // 0.1 + 0.2 is 0.3 (apache/datafusion#14612).
    options.sql_parser.parse_float_as_decimal = true;
    // It skips the files that cannot improve `max(a)`, though `min(f(b))` beside it needs them.
    options.optimizer.enable_aggregate_dynamic_filter_pushdown = false;
    let time_zone =
        options.execution.time_zone.get_or_insert(DEFAULT_TIME_ZONE.into()).as_str().into();

    let mut builder = SessionStateBuilder::new_with_default_features();
    let scalars = builder.scalar_functions().get_or_insert_default();
    for function in scalars.iter_mut() {
        *function = mended(function).unwrap_or_else(|| Arc::clone(function));
    }
    scalars.extend(functions::all());
    for (name, function) in builder.table_functions().iter_mut().flatten() {
        *function =
            Arc::new(TableFunction::new(name.clone(), Arc::new(Series(Arc::clone(function)))));
    }
    builder.expr_planners().get_or_insert_default().insert(0, Arc::new(dates::TimeArithmetic));
    builder
        .with_config(config)
        .with_physical_optimizer_rules(physical_rules::all())
        .with_type_planner(Arc::new(TypeNames { time_zone }))
        .with_optimizer_rules(rules::mend(Optimizer::new().rules))
}

/// `state` with types and functions that go by the time zone in its settings.
pub fn in_configured_time_zone(state: SessionState) -> SessionState {
    let zone = state.config_options().execution.time_zone.as_deref();
    let time_zone = zone.unwrap_or(DEFAULT_TIME_ZONE).into();
    SessionStateBuilder::from(state).with_type_planner(Arc::new(TypeNames { time_zone })).build()
}

/// Mends a statement of `user` before it is planned.
pub fn syntax(statement: &mut Statement, user: &str) -> pac_common::Result<()> {
    syntax::mend(statement, user)?;
    nesting::check_statement(statement)
}

/// Mends a plan from SQL, once its parameters are bound. Its columns keep their names.
///
/// This is no analyser rule, since those run again on plans that the rewriter makes.
pub fn plan(
    plan: LogicalPlan,
    state: &SessionState,
    private: &dyn PrivateRows,
) -> pac_common::Result<LogicalPlan> {
    let names = rebuild::Names::default();
    // It drops a hidden column, which the mends would otherwise pass on.
    let plan = ResolveGroupingFunction::new().analyze(plan, state.config_options())?;
    let plan = plan.transform_up_with_subqueries(|node| {
        set_operations::mend(node, &names)?.transform_data(|node| row_counts::mend(node, &names))
    })?;
    let plan = subqueries::to_joins(plan.data, &subqueries::Scope { names, private })?;
    let plan = integers::mend(plan)?;
    let context = SimplifyContext::builder()
        .with_config_options(Arc::clone(state.config_options()))
        .with_query_execution_start_time(state.execution_props().query_execution_start_time);
    let plan = types::mend(plan, &context.build())?;
    nesting::check_plan(&plan)?;
    Ok(plan)
}

/// What stands in for `function`, if anything does.
fn mended(function: &Arc<ScalarUDF>) -> Option<Arc<ScalarUDF>> {
    let body: FunctionBody = match function.name() {
        "date_trunc" => times::truncate_in_any_year,
        "coalesce" => ScalarUDF::invoke_with_args,
        "to_char" => templates::to_char,
        name if name == "to_date" || name.starts_with("to_timestamp") => templates::from_text,
        name => row_by_row::body_of(name)
            .or(growth::is_limited(name).then_some(ScalarUDF::invoke_with_args))?,
    };
    (!function.inner().is::<Mended>()).then(|| Mended::around(function, body))
}
