//! Works out which parts of a plan can run on each bucket by itself.
//!
//! It goes by the tables' anchors alone, and so holds for any plan, rewritten or plain.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{DFSchema, JoinType, NullEquality, Result};
use datafusion::execution::SessionState;
use datafusion::logical_expr::expr_rewriter::unnormalize_cols;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, Join, LogicalPlan, TableScan};
use pac_common::{is_lossless, plans};
use pac_sql::Governed;
use pac_sql::functions::{as_unit_digest, by_unit};
use pac_storage::chunks::{Anchor, AnchorKind, ChunkTable, Contents, Reading};

use crate::broadcast::may_broadcast;

/// The scans of one plan that read chunks in buckets.
#[derive(Default)]
pub struct ArrangedScans(HashMap<TableScan, Arc<Contents>>);

/// Says that a relation's rows are those that it has for each bucket alone, taken together.
#[derive(Clone)]
pub struct Locality {
    unit_table: String,
    /// Each of its tables has a multiple of this.
    pub buckets: u32,
    /// The rows of its largest table.
    pub rows: usize,
    anchors: Vec<Anchor>,
}

/// The locality of a plan's top node, and those of all below it.
pub struct Localities {
    pub own: Option<Locality>,
    pub inputs: Vec<Localities>,
}

impl ArrangedScans {
    pub async fn of(plan: &LogicalPlan, state: &SessionState) -> Result<Self> {
        let mut found = HashMap::new();
        // A recursion's terms run many times, and a region runs once.
        for scan in if plans::is_recursive(plan) { Vec::new() } else { plans::scans(plan) } {
            let Ok(rows) = Governed::rows_of(&scan) else { continue };
            let Some(table) = rows.downcast_ref::<ChunkTable>() else { continue };
            let filters = unnormalize_cols(scan.filters.clone());
            if let Reading::Chunks(contents) = table.source.reading(state, &filters).await?
                && contents.arrangement.is_some()
            {
                found.insert(scan, contents);
            }
        }
        Ok(Self(found))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether all of `plan` can run on each bucket by itself.
    pub fn is_local(&self, plan: &LogicalPlan) -> bool {
        !self.is_empty() && self.localities(plan).own.is_some()
    }

    pub fn localities(&self, plan: &LogicalPlan) -> Localities {
        let inputs: Vec<Localities> =
            plan.inputs().into_iter().map(|input| self.localities(input)).collect();
        let below: Vec<_> = inputs.iter().map(|input| input.own.as_ref()).collect();
        Localities { own: self.over(plan, &below), inputs }
    }

    fn over(&self, node: &LogicalPlan, inputs: &[Option<&Locality>]) -> Option<Locality> {
        let locality = match (node, inputs) {
            (LogicalPlan::TableScan(scan), _) => of_scan(scan, self.0.get(scan)?)?,
            (LogicalPlan::Filter(_) | LogicalPlan::SubqueryAlias(_), [Some(input)]) => {
                (*input).clone()
            }
            (LogicalPlan::Projection(node), [Some(input)]) => {
                input.with(input.anchors_in(&node.expr, node.input.schema()))
            }
            (LogicalPlan::Aggregate(node), [Some(input)]) => of_aggregate(node, input)?,
            (LogicalPlan::Window(node), [Some(input)]) => {
                let keeps_apart = |call: &Expr| {
                    let Expr::WindowFunction(call) = unaliased(call) else { return false };
                    let keys = input.anchors_in(&call.params.partition_by, node.input.schema());
                    keys.iter().any(|anchor| anchor.is_firm)
                };
                node.window_expr.iter().all(keeps_apart).then(|| (*input).clone())?
            }
            (LogicalPlan::Join(join), [left, Some(right)]) => of_join(join, *left, right)?,
            _ => return None,
        };
        let is_closed = |expr: &Expr| {
            expr.exists(|part| Ok(plans::reads_another_query(part))).is_ok_and(|found| !found)
        };
        node.expressions().iter().all(is_closed).then_some(locality)
    }
}

fn of_scan(scan: &TableScan, contents: &Contents) -> Option<Locality> {
    let arrangement = contents.arrangement.as_ref().filter(|_| scan.fetch.is_none())?;
    let place = |column: &usize| match &scan.projection {
        Some(projection) => projection.iter().position(|own| own == column),
        None => (*column < scan.projected_schema.fields().len()).then_some(*column),
    };
    let projected = |anchor: &Anchor| {
        Some(Anchor {
            columns: anchor.columns.iter().map(place).collect::<Option<_>>()?,
            ..anchor.clone()
        })
    };
    Some(Locality {
        unit_table: arrangement.unit_table.clone(),
        buckets: arrangement.buckets,
        rows: contents.rows(),
        anchors: arrangement.anchors.iter().filter_map(projected).collect(),
    })
}

fn unaliased(expr: &Expr) -> &Expr {
    if let Expr::Alias(alias) = expr { unaliased(&alias.expr) } else { expr }
}

/// The column whose values `expr` has, perhaps in another type that hashes alike.
fn column_of(expr: &Expr, schema: &DFSchema) -> Option<usize> {
    let inner = match unaliased(expr) {
        Expr::Column(column) => return schema.maybe_index_of_column(column),
        Expr::ScalarFunction(call) if call.func == by_unit() => call.args.first()?,
        Expr::Cast(cast) => &cast.expr,
        Expr::TryCast(cast) => &cast.expr,
        _ => return None,
    };
    is_lossless(&inner.get_type(schema).ok()?, &expr.get_type(schema).ok()?)
        .then(|| column_of(inner, schema))?
}

impl Locality {
    fn with(&self, anchors: Vec<Anchor>) -> Self {
        Self { unit_table: self.unit_table.clone(), anchors, ..*self }
    }

    /// The anchors that `exprs` over these rows make up, by their positions.
    fn anchors_in(&self, exprs: &[Expr], schema: &DFSchema) -> Vec<Anchor> {
        let copied: Vec<Option<usize>> = exprs.iter().map(|expr| column_of(expr, schema)).collect();
        let places = |column: usize| {
            let copied = &copied;
            (0..copied.len()).filter(move |&place| copied[place] == Some(column))
        };
        let mut found = Vec::new();
        for anchor in &self.anchors {
            let at = |columns| Anchor { columns, ..anchor.clone() };
            match anchor.columns[..] {
                [only] => found.extend(places(only).map(|place| at(vec![place]))),
                _ => found.extend(
                    anchor
                        .columns
                        .iter()
                        .map(|&own| places(own).next())
                        .collect::<Option<_>>()
                        .map(at),
                ),
            }
        }
        let digests =
            exprs.iter().enumerate().filter_map(|(place, expr)| self.digest(expr, place, schema));
        found.extend(digests);
        found
    }

    /// The anchor at `place`, if `expr` is the digest of these rows' units.
    fn digest(&self, expr: &Expr, place: usize, schema: &DFSchema) -> Option<Anchor> {
        if let Expr::ScalarFunction(call) = unaliased(expr)
            && call.func == by_unit()
        {
            return self.digest(call.args.first()?, place, schema);
        }
        let (name, arguments) = as_unit_digest(unaliased(expr))?;
        let columns: Vec<usize> =
            arguments.iter().map(|key| column_of(key, schema)).collect::<Option<_>>()?;
        // Some of these functions make a value of NULL.
        let is_key = |anchor: &Anchor| {
            anchor.kind == AnchorKind::UnitKey && anchor.is_firm && anchor.columns == columns
        };
        let digest = Anchor { kind: AnchorKind::Digest(name), columns: vec![place], is_firm: true };
        self.anchors.iter().any(is_key).then_some(digest)
    }
}

fn of_aggregate(node: &Aggregate, input: &Locality) -> Option<Locality> {
    let schema = node.input.schema();
    let mut anchors = input.anchors_in(&node.group_expr, schema);
    let has_sets = node.group_expr.iter().any(|key| matches!(unaliased(key), Expr::GroupingSet(_)));
    if has_sets || !anchors.iter().any(|anchor| anchor.is_firm) {
        return None;
    }
    // A group's least or greatest value is one of its own.
    for (call, place) in node.aggr_expr.iter().zip(node.group_expr.len()..) {
        if let Expr::AggregateFunction(call) = unaliased(call)
            && ["min", "max"].contains(&call.func.name())
        {
            let is_firm = |anchor: &Anchor| anchor.is_firm && call.params.filter.is_none();
            let own = input.anchors_in(&call.params.args, schema).into_iter();
            anchors.extend(own.map(|own| Anchor {
                columns: vec![place],
                is_firm: is_firm(&own),
                ..own
            }));
        }
    }
    Some(input.with(anchors))
}

fn greatest_common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// A first side without a locality is shared by all buckets.
fn of_join(join: &Join, left: Option<&Locality>, right: &Locality) -> Option<Locality> {
    let mut joined = right.with(Vec::new());
    match left {
        _ if join.null_aware => return None,
        None if !may_broadcast(join.join_type) => return None,
        None => {}
        Some(left) => {
            joined.buckets = greatest_common_divisor(left.buckets, right.buckets);
            joined.rows = left.rows.max(right.rows);
            // Two tables' buckets may have so little in common that one core would do all.
            let is_fine_enough = joined.buckets >= left.buckets.min(right.buckets).min(4);
            (is_fine_enough && left.unit_table == right.unit_table && is_tied(join, left, right))
                .then_some(())?;
        }
    }
    let moved = |side: Option<&Locality>, offset: usize, is_padded: bool| -> Vec<Anchor> {
        let anchor = |own: &Anchor| Anchor {
            kind: own.kind.clone(),
            columns: own.columns.iter().map(|column| column + offset).collect(),
            is_firm: own.is_firm && !is_padded,
        };
        side.iter().flat_map(|side| &side.anchors).map(anchor).collect()
    };
    let width = join.left.schema().fields().len();
    let both = |pads_left, pads_right| {
        [moved(left, 0, pads_left), moved(Some(right), width, pads_right)].concat()
    };
    joined.anchors = match join.join_type {
        JoinType::Inner => both(false, false),
        JoinType::Left => both(false, true),
        JoinType::Right => both(true, false),
        JoinType::Full => both(true, true),
        JoinType::LeftSemi | JoinType::LeftAnti | JoinType::LeftMark => moved(left, 0, false),
        JoinType::RightSemi | JoinType::RightAnti | JoinType::RightMark => right.anchors.clone(),
    };
    Some(joined)
}

/// Whether rows that match are in one bucket.
fn is_tied(join: &Join, left: &Locality, right: &Locality) -> bool {
    let (left_keys, right_keys): (Vec<Expr>, Vec<Expr>) = join.on.iter().cloned().unzip();
    let theirs = right.anchors_in(&right_keys, join.right.schema());
    let nulls_match = join.null_equality == NullEquality::NullEqualsNull;
    left.anchors_in(&left_keys, join.left.schema()).iter().any(|own| {
        theirs.iter().any(|other| {
            own.kind == other.kind
                && own.columns == other.columns
                && (!nulls_match || (own.is_firm && other.is_firm))
        })
    })
}
