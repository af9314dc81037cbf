//! How long an expression can take on one row, and how large its value can grow.

use arrow::array::ArrayData;
use arrow::datatypes::DataType;
use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::logical_expr::{BinaryExpr, Expr, ExprSchemable, Operator};
use pac_mends::growth;

use super::BATCH_ROWS;
use crate::functions::Op;
use crate::functions::bounded::Step;

/// The bytes that a stored text or list is taken to have.
const STORED_BYTES: f64 = 32.0;
const NODE_SECONDS: f64 = 2e-9;
const BYTE_SECONDS: f64 = 4e-9;
/// One row can make a whole batch meet a node: by failing there, or by ending the shortcut of an `OR`.
/// This is what that costs a node that can fail, and touches no more than [`ORDINARY_BYTES`] a row.
const BATCH_SECONDS: f64 = 100e-6;
const ORDINARY_BYTES: f64 = 128.0;
/// For each byte of a regular expression, with its repetitions written out.
const COMPILE_SECONDS: f64 = 10e-6;
/// The library gives up on a pattern about then.
const LONGEST_COMPILE_SECONDS: f64 = 0.1;

/// These compare each part of one argument with each of the next.
const QUADRATIC: [&str; 13] = [
    "levenshtein",
    "translate",
    "btrim",
    "ltrim",
    "rtrim",
    "array_has_all",
    "array_has_any",
    "array_intersect",
    "array_except",
    "array_union",
    "array_remove_all",
    "array_replace_all",
    "find_in_set",
];

/// What some expressions cost together.
pub struct Cost {
    /// How many rows one unit has here.
    rows: f64,
    pub for_each_row: f64,
    /// What the first row can set off.
    pub for_any_row: f64,
    /// The bytes of the largest value on the way.
    pub largest: f64,
    /// What a length that is no constant is taken to be.
    pub unknown_length: f64,
    /// What a value is taken to have at most, if its function or the memory limit bounds it.
    pub largest_made: f64,
}

pub fn is_fixed(data_type: &DataType) -> bool {
    data_type.is_primitive() || matches!(data_type, DataType::Boolean | DataType::Null)
}

pub fn stored_size(data_type: &DataType) -> f64 {
    if is_fixed(data_type) { 8.0 } else { STORED_BYTES }
}

/// At all levels. A list of booleans has only a bit for each, and one of NULLs nothing.
fn items_of(data: &ArrayData) -> usize {
    data.child_data().iter().map(items_of).fold(data.len(), usize::saturating_add)
}

fn text_of(expr: &Expr) -> Option<&str> {
    expr.as_literal()?.try_as_str()?
}

/// The time to compile a regular expression, and whether each row has its own.
fn compiling(pattern: &Expr) -> (f64, bool) {
    let Some(text) = text_of(pattern) else {
        return (LONGEST_COMPILE_SECONDS, pattern.as_literal().is_none());
    };
    let counts = text.split('{').skip(1).filter_map(|rest| {
        rest.split('}')
            .next()?
            .split(',')
            .filter_map(|count| count.trim().parse::<f64>().ok())
            .reduce(f64::max)
    });
    let repetitions: f64 = counts.map(|count| count.max(1.0)).product();
    (((text.len() as f64 + repetitions) * COMPILE_SECONDS).min(LONGEST_COMPILE_SECONDS), false)
}

impl Cost {
    pub fn on(rows: f64) -> Self {
        Self {
            rows,
            for_each_row: 0.0,
            for_any_row: 0.0,
            largest: 0.0,
            unknown_length: 1000.0,
            largest_made: f64::INFINITY,
        }
    }

    /// Adds the cost of `expr` over columns of these `sizes`, and returns the size of its value.
    pub fn size_of(&mut self, expr: &Expr, schema: &DFSchema, sizes: &[f64]) -> f64 {
        let mut operands = Vec::new();
        // The closure never fails.
        let _ = expr.apply_children(|child| {
            operands.push(self.size_of(child, schema, sizes));
            Ok(TreeNodeRecursion::Continue)
        });
        let is_text = |expr: &Expr| !expr.get_type(schema).is_ok_and(|own| is_fixed(&own));
        let widest = operands.iter().copied().fold(0.0, f64::max);
        let all: f64 = operands.iter().sum();
        let size = match (expr, Op::of(expr)) {
            (Expr::Column(own), _) => {
                return schema
                    .maybe_index_of_column(own)
                    .and_then(|index| sizes.get(index).copied())
                    .unwrap_or(STORED_BYTES);
            }
            (Expr::Literal(value, _), _) => {
                let is_nested = value.data_type().is_nested();
                let items = is_nested.then(|| value.to_array()).and_then(Result::ok);
                let items = items.map_or(0, |array| items_of(&array.to_data()));
                let bytes = if is_text(expr) { value.size().max(items) } else { 8 };
                return text_of(expr).map_or(bytes, str::len) as f64;
            }
            (Expr::Alias(_), _) => return all,
            (_, Some(Op::Attempt(closure))) => {
                self.for_any_row += BATCH_SECONDS;
                return closure
                    .logical_schema()
                    .map_or(all, |own| self.size_of(&closure.body, &own, &operands));
            }
            // Bounding reads each record once, which the rows that make them have paid for.
            (
                _,
                Some(Op::Step(
                    Step::Bound { .. } | Step::Address | Step::Counted | Step::InOrder { .. },
                    _,
                )),
            ) => {
                return STORED_BYTES;
            }
            (Expr::AggregateFunction(call), _) => {
                return self.of_many(call.func.name(), call.params.args.first(), widest);
            }
            (Expr::WindowFunction(call), _) => {
                let size = self.of_many(call.fun.name(), call.params.args.first(), widest);
                // These go through their whole frame again for each row.
                if call.fun.name() == "median" || call.params.distinct {
                    self.for_each_row += self.rows * widest * BYTE_SECONDS;
                }
                self.touch(size, size);
                return size;
            }
            _ if !is_text(expr) => 8.0,
            (Expr::Case(_), _) => widest,
            (Expr::ScalarFunction(call), None) => {
                let size = grown(call.name(), &call.args, &operands, self.unknown_length);
                if growth::limits_size(call.name()) { size.min(self.largest_made) } else { size }
            }
            _ => all.max(STORED_BYTES),
        };
        let touched = match expr {
            Expr::InList(_) | Expr::Case(_) | Expr::Between(_) => widest,
            _ if Op::of(expr).is_some() => widest,
            _ => all + size + self.of_pairs(expr, &operands),
        };
        self.touch(touched, size);
        size
    }

    fn touch(&mut self, bytes: f64, size: f64) {
        let beyond_numbers = (bytes - 24.0).max(0.0);
        self.for_each_row += NODE_SECONDS + beyond_numbers * BYTE_SECONDS;
        self.for_any_row += BATCH_ROWS * (bytes - ORDINARY_BYTES).max(0.0) * BYTE_SECONDS;
        self.largest = self.largest.max(size);
    }

    /// The size of an aggregate of a unit's rows, whose operands have at most `widest` bytes.
    fn of_many(&mut self, function: &str, first: Option<&Expr>, widest: f64) -> f64 {
        self.for_each_row += NODE_SECONDS;
        let is_ours = first.is_some_and(|first| Op::of(first).is_some());
        let is_list = matches!(function, "array_agg" | "string_agg") && !is_ours;
        if is_list { (2.0 * widest * self.rows).min(self.largest_made) } else { widest }
    }

    /// The bytes' worth of work that comes from matching one operand against another.
    fn of_pairs(&mut self, expr: &Expr, operands: &[f64]) -> f64 {
        use Operator::*;
        let product = operands.iter().take(2).product::<f64>() / 16.0;
        let pattern = match expr {
            Expr::Like(like) => {
                let is_own = like.pattern.as_literal().is_none();
                self.for_each_row += if is_own { operands[1] * COMPILE_SECONDS / 8.0 } else { 0.0 };
                return product;
            }
            Expr::SimilarTo(like) => &like.pattern,
            Expr::BinaryExpr(BinaryExpr {
                op: RegexMatch | RegexIMatch | RegexNotMatch | RegexNotIMatch,
                right,
                ..
            }) => right,
            Expr::BinaryExpr(BinaryExpr {
                op: LikeMatch | ILikeMatch | NotLikeMatch | NotILikeMatch,
                ..
            }) => return product,
            Expr::ScalarFunction(call)
                if call.name().starts_with("regexp_") && call.args.len() > 1 =>
            {
                &call.args[1]
            }
            // Each step parses what is left.
            Expr::ScalarFunction(call) if call.name() == "json_at" => {
                return operands[0] * operands.len() as f64;
            }
            Expr::ScalarFunction(call) if QUADRATIC.contains(&call.name()) => return product,
            _ => return 0.0,
        };
        let (seconds, is_for_each_row) = compiling(pattern);
        *if is_for_each_row { &mut self.for_each_row } else { &mut self.for_any_row } += seconds;
        product
    }
}

/// The size of a text or a list that `function` makes of `arguments` of these `sizes`.
fn grown(function: &str, arguments: &[Expr], sizes: &[f64], unknown_length: f64) -> f64 {
    let size = |index: usize| sizes.get(index).copied().unwrap_or(0.0);
    let text = |index: usize| arguments.get(index).and_then(text_of);
    let length = || match arguments.get(1).and_then(Expr::as_literal) {
        Some(ScalarValue::Int64(length)) => length.unwrap_or(0).max(0) as f64,
        _ => unknown_length,
    };
    match function {
        "md5" | "sha224" | "sha256" | "sha384" | "sha512" | "digest" | "to_hex" | "chr" => {
            STORED_BYTES
        }
        "repeat" | "array_repeat" => size(0) * length(),
        "array_resize" => size(0).max(size(2)) * length(),
        "range" | "generate_series" => 8.0 * unknown_length,
        "lpad" | "rpad" => 4.0 * length(),
        "replace" => size(0) * (size(2) / text(1).map_or(1, str::len).max(1) as f64).max(1.0),
        // Without flags it replaces one match, and only references repeat that.
        "regexp_replace" if arguments.len() == 3 => {
            let references = text(2).map(|own| own.matches(['\\', '$']).count().max(1) as f64);
            size(0) * references.unwrap_or(size(2)) + size(2)
        }
        "regexp_replace" | "array_replace_all" | "array_replace_n" => {
            size(0) * size(2).max(1.0) + size(2)
        }
        "regexp_match" => {
            size(0) * text(1).map_or(size(1), |pattern| pattern.matches('(').count().max(1) as f64)
        }
        "array_to_string" => size(0) * (1.0 + size(1) + size(2)),
        "concat_ws" => sizes.iter().sum::<f64>() + size(0) * sizes.len() as f64,
        "encode" => 2.0 * size(0),
        "to_char" => (4.0 * size(1)).max(STORED_BYTES),
        "to_text" => size(0).max(STORED_BYTES),
        "string_to_array" => 4.0 * size(0),
        "make_array" => sizes.iter().map(|size| size.max(1.0)).sum(),
        "regexp_group" | "json_at" | "json_unquote" => size(0),
        "btrim" | "ltrim" | "rtrim" | "left" | "right" | "substr" | "split_part" | "translate"
        | "nullif" => size(0),
        _ => sizes.iter().sum(),
    }
}
