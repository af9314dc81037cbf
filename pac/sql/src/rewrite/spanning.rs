//! Windows that span units. None may read its neighbours, so each becomes an aggregate across units
//! that is joined back: of the whole partition, or of the cut-offs between its ranks.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{DFSchema, JoinType, ScalarValue};
use datafusion::functions::core::expr_fn::{greatest, least};
use datafusion::functions::math::expr_fn::abs;
use datafusion::functions::string::expr_fn::concat_ws;
use datafusion::functions_aggregate::percentile_cont::percentile_cont_udaf;
use datafusion::logical_expr::expr::{AggregateFunction, Case, WindowFunction};
use datafusion::logical_expr::{
    Expr, LogicalPlan, SortExpr, Window, WindowFunctionDefinition, cast, lit, when,
};
use pac_common::plans::{self, column};
use pac_common::{Code, Refusal};
use pac_mends::functions::tie_breaker;

use super::join::JoinTerms;
use super::owner::UnitLookup;
use super::relation::{Col, Provenance, Rel};
use super::{Result, Rewriter, Stop};
use crate::stage::Purpose;

const MAX_TILES: i64 = 100;
/// Where `percent_rank` and `cume_dist` have their cut-offs, in percent.
const PERCENTS: [u8; 15] = [1, 5, 10, 20, 25, 30, 40, 50, 60, 70, 75, 80, 90, 95, 99];
/// Beyond all values, and within the range of a percentile at `dp`.
const NULL_PLACE: f64 = 1e30;
/// Tied floats are spread over this part of their value. A percentile at `dp` has seven digits.
const FLOAT_SPREAD: f64 = 1e-6;

const NOTICE: &str = "Ranks across units are bands between noised cut-offs, so their sizes vary, \
    and what is computed from them has no error bar.";

const TOO_FEW: &str = "too few units are ranked to find the cut-offs between them; \
    use ntile() with fewer tiles, or larger partitions";

/// What a ranking function gives between its cut-offs.
struct Bands {
    /// The share of the rows that lies below each cut-off.
    fractions: Vec<f64>,
    /// One more than there are cut-offs.
    values: Vec<ScalarValue>,
    /// Where in its tie each row counts, from 0 to 1; `None` if tied rows may part.
    place_in_tie: Option<f64>,
}

impl Bands {
    fn of(call: &WindowFunction) -> Option<Self> {
        let place_in_tie = match (call.fun.name(), &call.params.args[..]) {
            ("ntile", [Expr::Literal(ScalarValue::Int64(Some(tiles @ 2..=MAX_TILES)), _)]) => {
                return Some(Self {
                    fractions: (1..*tiles).map(|tile| tile as f64 / *tiles as f64).collect(),
                    values: (1..=*tiles as u64).map(ScalarValue::from).collect(),
                    place_in_tie: None,
                });
            }
            ("percent_rank", []) => 0.0,
            ("cume_dist", []) => 1.0,
            _ => return None,
        };
        // A band's middle passes each comparison with a cut-off just as all its ranks do.
        let edges = [&[0], &PERCENTS[..], &[100]].concat();
        let middle =
            |pair: &[u8]| ScalarValue::from((f64::from(pair[0]) + f64::from(pair[1])) / 200.0);
        Some(Self {
            fractions: PERCENTS.iter().map(|&percent| f64::from(percent) / 100.0).collect(),
            values: edges.windows(2).map(middle).collect(),
            place_in_tie: (call.params.order_by.len() == 1).then_some(place_in_tie),
        })
    }
}

fn refuse(call: &WindowFunction, rel: &Rel, hint: &str) -> Refusal {
    let table = rel.owners().first().map_or("", |owner| &owner.table);
    let name = call.fun.name();
    Code::CrossUnitWindow.refuse(
        format!("the window of {name}() spans rows of {table} that belong to different units"),
        hint,
    )
}

impl Rewriter {
    /// `rel` with one more column, for the one call of `node`.
    pub(super) fn spanning_window(
        &mut self,
        mut rel: Rel,
        call: &WindowFunction,
        node: &Window,
    ) -> Result<Rel> {
        let schema = node.input.schema();
        let params = &call.params;
        let frame = &params.window_frame;
        let keys = self.translate_all(&params.partition_by, schema, &rel)?;
        if keys.iter().any(|key| key.protected.is_some()) {
            let hint = "partition it by the unit's key or a link as they are stored, and not as an outer join leaves them, or only by columns that are not protected";
            return Err(refuse(call, &rel, hint).into());
        }
        if let WindowFunctionDefinition::AggregateUDF(func) = &call.fun
            && frame.start_bound.is_unbounded()
            && frame.end_bound.is_unbounded()
        {
            let total = Expr::AggregateFunction(AggregateFunction::new_udf(
                Arc::clone(func),
                params.args.clone(),
                params.distinct,
                params.filter.clone(),
                Vec::new(),
                None,
            ));
            let inputs = rel.cols[..schema.fields().len()].to_vec();
            let totals =
                self.partitions(Rel { cols: inputs, ..rel.clone() }, schema, &keys, &[total])?;
            let at_once = self.release_at.contains(&self.node) || self.releases_each_aggregate();
            let totals = if at_once {
                self.release_once(totals, &LogicalPlan::Window(node.clone()))?
            } else {
                totals
            };
            return self.join_back(rel, keys, totals);
        }
        let Some(bands) = Bands::of(call).filter(|_| !params.order_by.is_empty()) else {
            let hint = "add the unit's key or a link column to PARTITION BY, or aggregate across \
                units first and put the window on that result. Across units there are ntile(2) to \
                ntile(100), percent_rank() and cume_dist(), and aggregates without ORDER BY";
            return Err(refuse(call, &rel, hint).into());
        };
        let (spread, compared) = self.places(&mut rel, call, schema, bands.place_in_tie)?;
        let cut_offs = self.cut_offs(&rel, &keys, spread, &bands.fractions)?;
        let cut_offs = self.release_once(cut_offs, &LogicalPlan::Window(node.clone()))?;
        // A partition that is too small for cut-offs is left out, as a small group is.
        let known = cut_offs.cols[keys.len()..].iter().map(|col| col.expr.clone().is_not_null());
        let complete = plans::filter(cut_offs.plan, known)?;
        let plan = self.stage_as_it_is(complete, Purpose::Needed(TOO_FEW), cut_offs.phase)?;
        let width = rel.cols.len();
        let mut rel = self.join_back(rel, keys, Rel { plan, ..cut_offs })?;
        let cut_offs: Vec<Expr> = rel.cols.drain(width..).map(|col| col.expr).collect();
        rel.keep_rows([cut_offs[0].clone().is_not_null()])?;
        let mut values = bands.values.iter().cloned().map(lit).map(Box::new);
        let tests = cut_offs.into_iter().map(|cut_off| Box::new(compared.clone().lt_eq(cut_off)));
        let branches = tests.zip(values.by_ref()).collect();
        let band = Expr::Case(Case::new(None, branches, values.next()));
        let name = self.add_column(&mut rel, "band", band)?;
        let band = self.new_col(column(name), bands.values[0].data_type());
        rel.cols.push(Col { source: Provenance::Unit, ..band });
        self.notices.insert(NOTICE);
        Ok(rel)
    }

    /// Each row's place in the window's order as a number, with ties spread out. Returns that, and
    /// the place that is compared with the cut-offs.
    fn places(
        &mut self,
        rel: &mut Rel,
        call: &WindowFunction,
        schema: &DFSchema,
        place_in_tie: Option<f64>,
    ) -> Result<(Col, Expr)> {
        let order = &call.params.order_by;
        let exprs: Vec<Expr> = order.iter().map(|key| key.expr.clone()).collect();
        let mut keys = self.translate_all(&exprs, schema, rel)?;
        if let Some(key) = keys.iter().find(|key| !key.origins.is_empty()) {
            return Err(Stop::ReleaseAt(key.origins.clone()));
        }
        self.compute(rel, &mut keys)?;
        let owner = rel.single_owner()?;
        let is_identifier =
            |key: &&Col| owner.anchors.iter().any(|anchor| anchor.classes.contains(&key.class));
        let first = as_number(&keys[0], &order[0])
            .filter(|_| keys[1..].iter().all(|key| is_identifier(&key)));
        let Some((start, step)) = first else {
            let hint =
                "order it by one number, date or time, and after that only by keys and links";
            return Err(refuse(call, rel, hint).into());
        };
        // The digest is a secret, on which no key may depend.
        let names: Vec<String> = match &owner.unit {
            _ if keys.len() > 1 => keys[1..].iter().map(Col::name).collect(),
            UnitLookup::Key(names) | UnitLookup::Via { link: names, .. } => names.clone(),
            UnitLookup::Digest(_) => rel.cols.iter().filter(is_identifier).map(Col::name).collect(),
        };
        let texts = names.into_iter().map(|name| cast(column(name), DataType::Utf8));
        let chance =
            tie_breaker().call(vec![concat_ws(lit(" "), texts.chain([lit("")]).collect())]);
        let start = column(self.add_column(rel, "place", start)?);
        let size = abs(start.clone());
        let own_width =
            step.map_or(greatest(vec![size.clone() * lit(FLOAT_SPREAD), lit(1e-30)]), lit);
        let width = when(size.eq(lit(NULL_PLACE)), lit(NULL_PLACE / 4.0)).otherwise(own_width)?;
        let spread =
            column(self.add_column(rel, "place", start.clone() + chance * width.clone())?);
        let compared = match place_in_tie {
            Some(place) => column(self.add_column(rel, "place", start + lit(place) * width)?),
            None => spread.clone(),
        };
        Ok((self.new_col(spread, DataType::Float64), compared))
    }

    /// For each partition its `keys`, and the `place` at each of these `fractions`.
    fn cut_offs(&mut self, rel: &Rel, keys: &[Col], place: Col, fractions: &[f64]) -> Result<Rel> {
        let schema =
            DFSchema::try_from(Schema::new(vec![Field::new("place", DataType::Float64, true)]))?;
        let at =
            |&fraction: &f64| percentile_cont_udaf().call(vec![column("place"), lit(fraction)]);
        let calls: Vec<Expr> = fractions.iter().map(at).collect();
        self.partitions(Rel { cols: vec![place], ..rel.clone() }, &schema, keys, &calls)
    }

    /// Groups `rel`, whose columns `schema` names, by copies of `keys`, so that it can be joined back.
    fn partitions(
        &mut self,
        mut rel: Rel,
        schema: &DFSchema,
        keys: &[Col],
        calls: &[Expr],
    ) -> Result<Rel> {
        let mut fields = Vec::new();
        for key in keys {
            if !key.origins.is_empty() {
                return Err(Stop::ReleaseAt(key.origins.clone()));
            }
            let name = self.add_column(&mut rel, "partition", key.expr.clone())?;
            fields.push(Field::new(&name, key.data_type.clone(), true));
            rel.cols.push(Col { expr: column(name), ..key.clone() });
        }
        let keys: Vec<Expr> = fields.iter().map(|field| column(field.name())).collect();
        self.group(rel, &keys, calls, &schema.join(&DFSchema::try_from(Schema::new(fields))?)?)
    }

    /// Gives each row the aggregates of the one of `groups` that has its `keys`.
    fn join_back(&mut self, mut rel: Rel, mut keys: Vec<Col>, groups: Rel) -> Result<Rel> {
        self.compute(&mut rel, &mut keys)?;
        let groups = self.settle(groups)?;
        self.note_noise([&rel, &groups]);
        let on = keys
            .iter()
            .zip(&groups.cols)
            .map(|(own, theirs)| (own.expr.clone(), theirs.expr.clone()));
        let terms = JoinTerms { null_equal: true, ..JoinTerms::on(on.collect()) };
        let width = rel.cols.len();
        let mut rel = if keys.is_empty() {
            self.inner_join(rel, groups, &JoinTerms::default())?
        } else {
            self.left_join(rel, groups, terms, JoinType::Left)?
        };
        rel.cols.drain(width..width + keys.len());
        Ok(rel)
    }
}

/// A number that rises as `key` does in `order`, and the least step between two of its values,
/// which floats lack.
fn as_number(key: &Col, order: &SortExpr) -> Option<(Expr, Option<f64>)> {
    use DataType::*;
    let (stored, step) = match &key.data_type {
        Decimal128(_, scale) => (key.data_type.clone(), Some(10f64.powi(-i32::from(*scale)))),
        own if own.is_integer() => (own.clone(), Some(1.0)),
        own if own.is_floating() => (own.clone(), None),
        Date32 => (Int32, Some(1.0)),
        Timestamp(..) | Duration(_) | Time64(_) => (Int64, Some(1.0)),
        _ => return None,
    };
    let number = cast(cast(key.expr.clone(), stored), Float64);
    let bounded =
        greatest(vec![least(vec![number, lit(NULL_PLACE / 2.0)]), lit(-NULL_PLACE / 2.0)]);
    let rising = bounded * lit(if order.asc { 1.0 } else { -1.0 });
    let of_null = lit(if order.nulls_first { -NULL_PLACE } else { NULL_PLACE });
    Some((when(key.expr.clone().is_null(), of_null).otherwise(rising).ok()?, step))
}
