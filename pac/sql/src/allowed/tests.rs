//! Batch against row: nothing that is allowed lets one row's value reach another's result.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, UInt32Array};
use arrow::compute::{nullif, take};
use arrow::datatypes::{DataType, Field, FieldRef, Schema};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::expr::Like;
use datafusion::logical_expr::simplify::SimplifyContext;
use datafusion::logical_expr::type_coercion::functions::fields_with_udf;
use datafusion::logical_expr::{Expr, ExprSchemable, binary_expr, cast, col, lit, when};
use datafusion::optimizer::simplify_expressions::ExprSimplifier;
use datafusion::physical_expr::create_physical_expr;
use datafusion::prelude::SessionContext;
use pac_common::fresh::fresh_copy;
use pac_common::plans;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::functions::{ALLOWED, REFUSED};
use super::{OPERATORS, check_node};
use crate::functions::make_total;

const ROWS: usize = 12;
/// A function is left once this many calls have given some value, or this many have been tried.
const USEFUL_CALLS: usize = 60;
const ATTEMPTS: usize = 1500;

/// Each column of values, as SQL. Texts include those that functions take as options.
const POOLS: [&str; 30] = [
    r#"'{"a": [1, "b"], "b": null}', '[1, 2, {"a": 3}]', '[]', '"a"', '{'"#,
    "0, 1, 2, 3, -1, -2, 7, 12, 2024, 9223372036854775807",
    "1, 2, 3",
    "CAST(0 AS INT), CAST(1 AS INT), CAST(5 AS INT), CAST(-3 AS INT), CAST(2147483647 AS INT)",
    "0e0, 1e0, -1.5e0, 2.25e0, 1e300, CAST('NaN' AS DOUBLE), CAST('inf' AS DOUBLE)",
    "CAST(1.25 AS DECIMAL(10, 2)), CAST(-7.5 AS DECIMAL(10, 2)), CAST(0 AS DECIMAL(10, 2)), CAST(99999999.99 AS DECIMAL(10, 2))",
    "true, false",
    "'', 'a', 'A', 'ab,c', 'Abc abc', ',', 'é東', 'a longer text than twelve bytes', '(a)(b)?', '.', '[', '\\1x', '%', '_b%', '12', '6162'",
    "'a', 'b', 'ab', 'aab', 'B', 'bAa'",
    "'i', 'g', 'gi', 'm', ''",
    "'ASC', 'DESC', 'desc'",
    "'NULLS FIRST', 'NULLS LAST'",
    "'year', 'month', 'day', 'hour', 'epoch'",
    "'hex', 'base64'",
    "'md5', 'sha256'",
    "'UTC', '+02:00'",
    "'Int32', 'Utf8'",
    "'2024-03-04', '2024-03-04 05:06:07', '04/03/2024', '05:06:07', '%Y-%m-%d', '%d/%m/%Y', '%m/%d/%Y', '%H:%M:%S', '%Y-%m-%d %H:%M:%S', 'YYYY-MM-DD', 'DD/MM/YYYY'",
    "DATE '2024-02-29', DATE '1969-12-31', DATE '9999-12-31'",
    "TIMESTAMP '2024-02-29 23:59:59', TIMESTAMP '1969-12-31 01:02:03.5', TIMESTAMP '2000-01-01 00:00:00'",
    "TIMESTAMP '2024-02-29' - TIMESTAMP '2024-01-01 01:00:00', TIMESTAMP '1969-12-31' - TIMESTAMP '2000-01-01'",
    "CAST(7 AS DECIMAL(30, 0)), CAST(-1 AS DECIMAL(30, 0)), CAST('9223372036854775808' AS DECIMAL(30, 0))",
    "TIME '00:00:00', TIME '13:14:15.16'",
    "INTERVAL '1 day', INTERVAL '2 months', INTERVAL '-90 minutes', INTERVAL '0 days'",
    "[1, 2, 3], [3, NULL, 1], [2], [2, 2, 1], CAST([] AS BIGINT[]), [CAST(NULL AS BIGINT)], [5, 4]",
    "[1e0, 2e0], [0e0, -1e0], [3e0, NULL], CAST([] AS DOUBLE[]), [4e0]",
    "['a', 'b'], ['b', NULL, 'a'], [''], CAST([] AS TEXT[]), ['ab', 'ab']",
    "[[1, 2], [3]], [[4]], [CAST([] AS BIGINT[])], [NULL, [1]], CAST([] AS BIGINT[][])",
    "map(['a', 'b'], [1, 2]), map(['b'], [CAST(NULL AS BIGINT)]), map(['ab'], [3])",
    "named_struct('a', 1, 'b', 'x'), named_struct('a', CAST(NULL AS BIGINT), 'b', 'y')",
];

fn names<T>(lists: &'static [(T, &'static str)]) -> impl Iterator<Item = &'static str> {
    lists.iter().flat_map(|(_, names)| names.split_whitespace())
}

/// Draws arguments, and compares an expression's results in a batch with those row by row.
struct Tester {
    pools: Vec<ArrayRef>,
    rng: ChaCha8Rng,
}

impl Tester {
    async fn new() -> Self {
        let context = SessionContext::new();
        let mut pools = Vec::new();
        for pool in POOLS {
            let rows = context
                .sql(&format!("SELECT unnest([{pool}])"))
                .await
                .unwrap()
                .collect()
                .await
                .unwrap();
            let values = Arc::clone(rows[0].column(0));
            let also: &[DataType] = match values.data_type() {
                text if text.is_string() => &[DataType::Utf8, DataType::Utf8View],
                own => std::slice::from_ref(own),
            };
            pools.extend(
                also.iter().map(|data_type| arrow::compute::cast(&values, data_type).unwrap()),
            );
        }
        pools.push(arrow::compute::cast(&pools[8], &DataType::Binary).unwrap());
        let seed = std::env::var("PACFLIGHT_TEST_SEED").map_or(13, |seed| seed.parse().unwrap());
        Self { pools, rng: ChaCha8Rng::seed_from_u64(seed) }
    }

    /// Values with NULLs that hide other values, in a slice of a longer array.
    fn column(&mut self, pool: &ArrayRef) -> ArrayRef {
        let picks = (0..ROWS + 3).map(|_| self.rng.random_range(0..pool.len() as u32));
        let values = take(pool, &UInt32Array::from_iter_values(picks), None).unwrap();
        let share = *[0.0, 0.2].choose(&mut self.rng).unwrap();
        let nulls: BooleanArray =
            (0..ROWS + 3).map(|_| Some(self.rng.random_bool(share))).collect();
        nullif(&values, &nulls).unwrap().slice(2, ROWS)
    }

    /// Tries `build` on random arguments. Returns how many calls gave a value, or the first difference.
    fn check(
        &mut self,
        arities: &[usize],
        takes: &dyn Fn(&[FieldRef]) -> bool,
        build: &dyn Fn(Vec<Expr>) -> Option<Expr>,
    ) -> Result<usize, String> {
        let mut useful = 0;
        let mut shapes: Vec<Vec<usize>> = Vec::new();
        // Some functions take one shape in thousands, so the search goes on until it has found one.
        for attempt in 0..100 * ATTEMPTS {
            // A shape that has worked is varied in one place, which finds the longer forms.
            let mut shape = shapes
                .choose(&mut self.rng)
                .filter(|_| attempt % 3 > 0)
                .cloned()
                .unwrap_or_default();
            let arity = *arities.choose(&mut self.rng).unwrap();
            shape.truncate(arity - usize::from(arity > 0 && self.rng.random_bool(0.3)));
            while shape.len() < arity {
                let again = shape.last().copied().filter(|_| self.rng.random_bool(0.3));
                shape.push(again.unwrap_or_else(|| self.rng.random_range(0..self.pools.len())));
            }
            let field = |&pool: &usize| {
                Arc::new(Field::new("", self.pools[pool].data_type().clone(), true))
            };
            if takes(&shape.iter().map(field).collect::<Vec<_>>()) && self.compare(&shape, build)? {
                useful += 1;
                if !shapes.contains(&shape) {
                    shapes.push(shape);
                }
            }
            if useful == USEFUL_CALLS || (useful >= 10 && attempt >= ATTEMPTS) {
                break;
            }
        }
        Ok(useful)
    }

    /// Whether a call with arguments from these pools is allowed, and gave some value.
    fn compare(
        &mut self,
        shape: &[usize],
        build: &dyn Fn(Vec<Expr>) -> Option<Expr>,
    ) -> Result<bool, String> {
        let columns: Vec<ArrayRef> =
            shape.iter().map(|&pool| self.column(&Arc::clone(&self.pools[pool]))).collect();
        let field = |(index, column): (usize, &ArrayRef)| {
            Field::new(format!("c{index}"), column.data_type().clone(), true)
        };
        let schema =
            Arc::new(Schema::new(columns.iter().enumerate().map(field).collect::<Vec<_>>()));
        let logical = Arc::new(DFSchema::try_from(Arc::clone(&schema)).unwrap());
        let argument = |(index, column): (usize, &ArrayRef)| {
            if self.rng.random_bool(0.3) {
                lit(ScalarValue::try_from_array(column, 0).unwrap())
            } else {
                col(format!("c{index}"))
            }
        };
        let arguments = columns.iter().enumerate().map(argument).collect();
        let plan = std::panic::AssertUnwindSafe(|| {
            let context = SimplifyContext::builder().with_schema(Arc::clone(&logical)).build();
            let simplifier = ExprSimplifier::new(context);
            let call = build(arguments)?;
            if let Expr::ScalarFunction(call) = &call {
                // Before a constant of two gigabytes is folded.
                super::functions::check(call).ok()?;
            }
            let call = simplifier.coerce(call, &logical).ok()?;
            call.get_type(logical.as_ref()).ok()?;
            let call = simplifier.simplify(call).ok()?;
            plans::try_each_node(&call, |node| check_node(node, &logical)).ok()?;
            let total = make_total(call.clone(), &logical).ok()?.data;
            Some((
                call,
                create_physical_expr(&total, &logical, &Default::default(), &Default::default())
                    .ok()?,
            ))
        });
        // What fails in planning depends on no row.
        let Ok(Some((call, compiled))) = std::panic::catch_unwind(plan) else { return Ok(false) };
        let evaluate = |columns: Vec<ArrayRef>, rows: usize| {
            let options = arrow::array::RecordBatchOptions::new().with_row_count(Some(rows));
            let batch =
                RecordBatch::try_new_with_options(Arc::clone(&schema), columns, &options).unwrap();
            let result = compiled.evaluate(&batch).and_then(|result| result.into_array(rows));
            result.map_err(|error| format!("{call} fails on {shape:?}: {error}"))
        };
        let together = evaluate(columns.clone(), ROWS)?;
        for row in 0..ROWS {
            let own: Vec<ArrayRef> =
                columns.iter().map(|column| fresh_copy(&column.slice(row, 1)).unwrap()).collect();
            let alone = fresh_copy(&evaluate(own.clone(), 1)?).unwrap();
            let in_batch = fresh_copy(&together.slice(row, 1)).unwrap();
            if alone.as_ref() != in_batch.as_ref() {
                let show = |array: &ArrayRef| {
                    format!("{:?}", ScalarValue::try_from_array(array, 0).unwrap())
                };
                let own: Vec<String> = own.iter().map(show).collect();
                return Err(format!(
                    "{call} of {own:?} is {} alone and {} in a batch",
                    show(&alone),
                    show(&in_batch)
                ));
            }
        }
        Ok(together.logical_null_count() < ROWS)
    }
}

fn failure(name: &str, outcome: Result<usize, String>) -> Option<String> {
    match outcome {
        Ok(0) => Some(format!("{name}: no call gave a value; add a pool that it takes")),
        Ok(_) => None,
        Err(difference) => Some(difference),
    }
}

#[test]
fn every_function_is_on_one_list() {
    let state = pac_mends::session(Default::default()).build();
    let known: BTreeSet<&str> =
        state.scalar_functions().values().map(|function| function.name()).collect();
    let listed: Vec<&str> = names(&ALLOWED).chain(names(&REFUSED)).collect();
    let distinct = BTreeSet::from_iter(listed.iter().copied());
    assert_eq!(known.symmetric_difference(&distinct).collect::<Vec<_>>(), Vec::<&&str>::new());
    assert_eq!(listed.len(), distinct.len());
}

#[tokio::test]
async fn allowed_functions_treat_each_row_by_itself() {
    let mut tester = Tester::new().await;
    let state = pac_mends::session(Default::default()).build();
    let mut failures = Vec::new();
    for name in names(&ALLOWED) {
        let function = &state.scalar_functions()[name];
        let takes = |types: &[FieldRef]| fields_with_udf(types, function.as_ref()).is_ok();
        let outcome = tester.check(&[0, 1, 1, 2, 2, 3, 3, 4, 5], &takes, &|arguments| {
            Some(function.call(arguments))
        });
        failures.extend(failure(name, outcome));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[tokio::test]
async fn allowed_operators_treat_each_row_by_itself() {
    let mut tester = Tester::new().await;
    let mut failures = Vec::new();
    for op in OPERATORS {
        let outcome = tester
            .check(&[2], &|_| true, &|own| Some(binary_expr(own[0].clone(), op, own[1].clone())));
        failures.extend(failure(&op.to_string(), outcome));
    }
    let like = |own: &[Expr], escape| {
        Like::new(false, own[0].clone().into(), own[1].clone().into(), escape, false)
    };
    /// An expression's name, its number of operands, and how to build it.
    type Form<'a> = (&'a str, usize, &'a dyn Fn(Vec<Expr>) -> Option<Expr>);
    let forms: [Form; 9] = [
        ("LIKE", 2, &|own| Some(Expr::Like(like(&own, None)))),
        ("ILIKE", 2, &|own| {
            Some(Expr::Like(Like { case_insensitive: true, ..like(&own, Some('\\')) }))
        }),
        ("SIMILAR TO", 2, &|own| Some(Expr::SimilarTo(like(&own, None)))),
        ("-", 1, &|own| Some(-own[0].clone())),
        ("IS NULL", 1, &|own| Some(own[0].clone().is_null())),
        ("BETWEEN", 3, &|own| Some(own[0].clone().between(own[1].clone(), own[2].clone()))),
        ("IN", 5, &|own| Some(own[0].clone().in_list(own[1..].to_vec(), false))),
        ("CASE WHEN", 3, &|own| {
            when(own[0].clone().is_null(), own[1].clone()).otherwise(own[2].clone()).ok()
        }),
        ("CASE", 4, &|own| {
            let mut case = datafusion::logical_expr::case(own[0].clone());
            case.when(own[1].clone(), own[2].clone()).otherwise(own[3].clone()).ok()
        }),
    ];
    for (name, arity, build) in forms {
        failures.extend(failure(name, tester.check(&[arity], &|_| true, build)));
    }
    for target in tester.pools.clone() {
        let outcome = tester
            .check(&[1], &|_| true, &|own| Some(cast(own[0].clone(), target.data_type().clone())));
        failures.extend(failure("CAST", outcome));
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
