//! From a parsed query to a plain plan, with its parameters bound.

use std::ops::ControlFlow;
use std::sync::Arc;

use datafusion::common::ScalarValue;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::LogicalPlan;
use datafusion::sql::parser::Statement as Standard;
use datafusion::sql::sqlparser::ast::{Expr, visit_expressions};
use pac_common::{Code, Error, Result, meter};
use pac_sql::functions::by_hand;
use pac_sql::{Compiled, Output, Privacy};

use crate::context::Context;
use crate::resolver::{Access, Resolver};
use crate::statement::{self, Parameters};

/// A statement's plan, with the tables that it was resolved against.
#[derive(Clone)]
pub struct Planned {
    pub plan: LogicalPlan,
    pub resolver: Arc<Resolver>,
    pub privacy: Privacy,
    /// The statement's words, in one spelling and without its last `LIMIT` and `OFFSET`.
    pub words: Vec<String>,
    /// The parameters that are bound.
    pub values: Vec<ScalarValue>,
}

/// A plan that still has its placeholders, and so has not had its mends.
pub struct Unbound {
    pub planned: Planned,
    pub parameters: Parameters,
    /// It calls the mechanism's own functions.
    pub is_by_hand: bool,
}

impl Planned {
    pub async fn new(
        context: &Context,
        statement: Standard,
        values: Vec<ScalarValue>,
        privacy: Privacy,
    ) -> Result<Self> {
        Unbound::new(context, statement, privacy).await?.bind(values)
    }

    /// Rewrites and checks the plan under its privacy settings. This reads no row.
    pub fn compile(&self) -> Result<Compiled> {
        let _planning = meter::planning();
        pac_sql::compile(self.plan.clone(), &self.resolver.tables.state, &self.privacy)
            .map_err(Error::of_public)
    }
}

impl Unbound {
    pub async fn new(context: &Context, statement: Standard, privacy: Privacy) -> Result<Self> {
        let _planning = meter::planning();
        let mut state = context.state()?;
        let by_hand = by_hand_function(&statement);
        if let Some(name) = &by_hand {
            add_by_hand_functions(context, name, &privacy, &mut state)?;
        }
        let access = if privacy.output == Output::Exact { Access::Exact } else { Access::Governed };
        let words = statement::one_spelling(&statement);
        let resolver = context.resolver(state, access);
        let plan = resolver.plan(statement).await?;
        Ok(Self {
            parameters: Parameters::of(&plan)?,
            planned: Planned { plan, resolver, privacy, words, values: Vec::new() },
            is_by_hand: by_hand.is_some(),
        })
    }

    /// Puts `values` in place of the placeholders, and mends the plan.
    pub fn bind(&self, values: Vec<ScalarValue>) -> Result<Planned> {
        let _planning = meter::planning();
        let Planned { plan, resolver, privacy, words, .. } = self.planned.clone();
        let bound = self.parameters.bind(plan, values.clone()).map_err(Error::of_public)?;
        Ok(Planned { plan: resolver.mend(bound)?, resolver, privacy, words, values })
    }

    /// A plan that cannot run, but has the columns that one with values will.
    pub fn with_types(&self) -> Result<Planned> {
        let _planning = meter::planning();
        let plan = self.parameters.declare(self.planned.plan.clone())?;
        Ok(Planned { plan: self.planned.resolver.mend(plan)?, ..self.planned.clone() })
    }
}

/// Lets an admin call `name` and the other `pac_*` functions, on exact rows.
fn add_by_hand_functions(
    context: &Context,
    name: &str,
    privacy: &Privacy,
    state: &mut SessionState,
) -> Result<()> {
    context.require_admin(&format!("call {name}()"))?;
    if privacy.output != Output::Exact {
        let detail = format!("{name}() is one of the mechanism's own functions");
        return Err(Code::Function
            .refuse(detail, "SET pac_output = 'exact' to call it by hand")
            .into());
    }
    let (scalars, aggregates) = by_hand::functions(context.secrets(0)?, privacy.mi);
    for function in scalars {
        state.register_udf(Arc::new(function))?;
    }
    for function in aggregates {
        state.register_udaf(Arc::new(function))?;
    }
    Ok(())
}

/// The first `pac_*` function that a statement calls.
fn by_hand_function(statement: &Standard) -> Option<String> {
    let Standard::Statement(statement) = statement else { return None };
    let found = visit_expressions(statement, |expr| {
        let Expr::Function(call) = expr else { return ControlFlow::Continue(()) };
        let name = call
            .name
            .0
            .last()
            .and_then(|part| part.as_ident())
            .map(|name| name.value.to_lowercase());
        name.filter(|name| name.starts_with("pac_"))
            .map_or(ControlFlow::Continue(()), ControlFlow::Break)
    });
    found.break_value()
}
