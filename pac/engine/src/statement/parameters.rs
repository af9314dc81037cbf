//! Parameters: the types that a statement implies for them, and binding their values.
//!
//! JDBC converts each value to the type that we announce, so a parameter without one is of no use.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::type_coercion::functions::fields_with_udf;
use datafusion::logical_expr::{
    BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, TryCast,
};
use datafusion::sql::sqlparser::tokenizer::{Token, TokenWithSpan};
use pac_common::{Result, invalid, plans};

fn position_of(mark: &str) -> Result<usize> {
    match mark.get(1..).and_then(|number| number.parse().ok()) {
        Some(position @ 1..=65_535) => Ok(position),
        _ => invalid!("write parameters as ? or as $1, $2 and so on up to $65535, not as {mark}"),
    }
}

/// DataFusion makes room for as many parameters as the largest number says.
pub fn check_marks(tokens: &[TokenWithSpan]) -> Result<()> {
    tokens.iter().try_for_each(|token| match &token.token {
        Token::Placeholder(mark) => position_of(mark).map(drop),
        _ => Ok(()),
    })
}

/// Each parameter's type, by position, where the statement implies one.
pub struct Parameters(Vec<Option<DataType>>);

impl Parameters {
    /// Infers the types from how `plan` uses its placeholders.
    pub fn of(plan: &LogicalPlan) -> Result<Self> {
        let mut found = Inference::default();
        plan.apply_with_subqueries(|node| {
            let schema = plans::input_schema(node)?;
            let wanted = matches!(node, LogicalPlan::Limit(_)).then_some(DataType::Int64);
            node.apply_expressions(|expr| found.visit(expr, wanted.clone(), &schema))
        })?;
        let mut types = Vec::new();
        for (name, data_type) in &found.types {
            let position = position_of(name)?;
            types.resize(types.len().max(position), None);
            let of_twin = || found.types.get(found.twins.get(name)?)?.clone();
            types[position - 1] = data_type.clone().or_else(of_twin);
        }
        Ok(Self(types))
    }

    /// The types to announce. One that the statement does not imply is text.
    pub fn schema(&self) -> SchemaRef {
        let field = |(index, data_type): (usize, &Option<DataType>)| {
            Field::new(format!("${}", index + 1), data_type.clone().unwrap_or(DataType::Utf8), true)
        };
        Arc::new(Schema::new(self.0.iter().enumerate().map(field).collect::<Vec<_>>()))
    }

    /// `plan` with each placeholder of the type that is announced for it.
    pub fn declare(&self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let schema = self.schema();
        let declare = |mut expr: Expr| {
            if let Expr::Placeholder(parameter) = &mut expr {
                parameter.field =
                    schema.fields().find(&parameter.id).map(|(_, field)| Arc::clone(field));
            }
            Ok(Transformed::yes(expr))
        };
        Ok(plan
            .transform_up_with_subqueries(|node| {
                plans::map_exprs(node, |expr| expr.transform_up(declare))
            })?
            .data)
    }

    /// `plan` with `values` in place of its placeholders.
    pub fn bind(&self, plan: LogicalPlan, values: Vec<ScalarValue>) -> Result<LogicalPlan> {
        if self.0.len() != values.len() {
            return invalid!(
                "the statement has {} parameters, but {} values are bound",
                self.0.len(),
                values.len()
            );
        }
        if values.is_empty() {
            return Ok(plan);
        }
        // A number keeps its own type, so that 1.5 is not cut to fit an integer column.
        let typed = |(value, wanted): (ScalarValue, &Option<DataType>)| match wanted {
            Some(wanted) if value.is_null() || value.data_type().is_string() => {
                value.cast_to(wanted)
            }
            _ => Ok(value),
        };
        Ok(plan.with_param_values(
            values.into_iter().zip(&self.0).map(typed).collect::<Result<Vec<_>, _>>()?,
        )?)
    }
}

/// What is known so far, by each parameter's name.
#[derive(Default)]
struct Inference {
    types: BTreeMap<String, Option<DataType>>,
    /// In `? IS NULL OR id = ?` the first stands for the same value as the second.
    twins: BTreeMap<String, String>,
}

impl Inference {
    /// `wanted` is the type that the expression around `expr` has a use for.
    fn visit(
        &mut self,
        expr: &Expr,
        wanted: Option<DataType>,
        schema: &DFSchema,
    ) -> datafusion::error::Result<TreeNodeRecursion> {
        let type_of = |expr: &Expr| expr.get_type(schema).ok().filter(|own| !own.is_null());
        let of_children = match expr {
            Expr::Placeholder(parameter) => {
                let known = self.types.entry(parameter.id.clone()).or_default();
                *known = known.take().or(type_of(expr)).or(wanted);
                return Ok(TreeNodeRecursion::Continue);
            }
            _ if first_parameter(expr).is_none() => return Ok(TreeNodeRecursion::Continue),
            Expr::Alias(_) => Wanted::All(wanted),
            Expr::Cast(Cast { field, .. }) | Expr::TryCast(TryCast { field, .. }) => {
                Wanted::All(Some(field.data_type().clone()))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) if op.is_logic_operator() => {
                for (test, other) in
                    [(left, right), (right, left)].into_iter().filter(|_| *op == Operator::Or)
                {
                    if let Expr::IsNull(tested) = test.as_ref()
                        && let Some((tested, twin)) =
                            first_parameter(tested).zip(first_parameter(other))
                    {
                        self.twins.insert(tested, twin);
                    }
                }
                Wanted::All(Some(DataType::Boolean))
            }
            Expr::BinaryExpr(BinaryExpr { left, op, right }) => Wanted::All(
                type_of(left)
                    .or(type_of(right))
                    .or(op.is_numerical_operators().then_some(DataType::Float64)),
            ),
            Expr::Case(case) => {
                let results =
                    case.when_then_expr.iter().map(|(_, result)| result).chain(&case.else_expr);
                let result = results.filter_map(|result| type_of(result)).next().or(wanted);
                let test = case.expr.as_deref().map_or(Some(DataType::Boolean), type_of);
                let branches =
                    case.when_then_expr.iter().flat_map(|_| [test.clone(), result.clone()]);
                Wanted::Each(
                    case.expr
                        .iter()
                        .map(|_| None)
                        .chain(branches)
                        .chain([result.clone()])
                        .collect(),
                )
            }
            Expr::ScalarFunction(call) => {
                let field = |argument: &Expr| {
                    Arc::new(Field::new("", type_of(argument).unwrap_or(DataType::Null), true))
                };
                let fields: Vec<_> = call.args.iter().map(field).collect();
                let coerced = fields_with_udf(&fields, call.func.as_ref()).unwrap_or(fields);
                Wanted::Each(
                    coerced
                        .iter()
                        .map(|field| Some(field.data_type().clone()).filter(|own| !own.is_null()))
                        .collect(),
                )
            }
            _ => Wanted::All(None),
        };
        let mut position = 0;
        expr.apply_children(|child| {
            position += 1;
            let wanted = match &of_children {
                Wanted::All(wanted) => wanted.clone(),
                Wanted::Each(types) => types.get(position - 1).cloned().flatten(),
            };
            self.visit(child, wanted, schema)
        })
    }
}

/// The types that an expression wants of its children.
enum Wanted {
    All(Option<DataType>),
    Each(Vec<Option<DataType>>),
}

fn first_parameter(expr: &Expr) -> Option<String> {
    let mut name = None;
    // The closure never fails.
    let _ = expr.exists(|node| {
        if let Expr::Placeholder(parameter) = node {
            name = Some(parameter.id.clone());
        }
        Ok(name.is_some())
    });
    name
}
