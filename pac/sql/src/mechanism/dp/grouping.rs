//! One GROUP BY across units: which keys it has, and the releases that its aggregates take.

use arrow::datatypes::DataType;
use datafusion::common::{DFSchema, JoinType};
use datafusion::logical_expr::{Expr, LogicalPlanBuilder, cast, lit, when};
use pac_common::plans::{self, column};

use super::domain;
use super::job::{self, Request};
use super::measures::{Measurer, Measures};
use crate::functions::Op;
use crate::mechanism::calls::{Call, Extremum, Method, intern};
use crate::rewrite::join::JoinTerms;
use crate::rewrite::lookahead::WantedKeys;
use crate::rewrite::relation::{Col, Rel, aggregate};
use crate::rewrite::{Result, Rewriter};
use crate::stage::KeySource;

/// The owned rows of one grouping, while its releases are made.
pub struct Grouping<'a> {
    pub rewriter: &'a mut Rewriter,
    rel: Rel,
    /// Columns of its plan.
    pub keys: Vec<String>,
    key_source: KeySource,
}

/// The released aggregate of owned rows, with a column for each key and each call.
pub fn group(
    rewriter: &mut Rewriter,
    max_cells: u64,
    mut rel: Rel,
    keys: &[Expr],
    calls: &[Expr],
    schema: &DFSchema,
) -> Result<Rel> {
    let wanted = rewriter.lookahead.wanted.take().filter(|_| !calls.is_empty());
    let mut keys = rewriter.translate_all(keys, schema, &rel)?;
    rewriter.compute(&mut rel, &mut keys)?;
    let call = |call: &Expr| Call::of(rewriter, call, Method::of(call, schema)?, schema, &rel);
    let calls = calls.iter().map(call).collect::<Result<Vec<Call>>>()?;
    let keys: Vec<String> = keys.iter().map(Col::name).collect();
    let key_source = if keys.is_empty() { KeySource::Total } else { KeySource::Selected };
    let mut grouping = Grouping { rewriter, rel, keys, key_source };

    let mut fills_means = false;
    if let Some(wanted) = wanted {
        fills_means = grouping.take_wanted_keys(&wanted)? && wanted.rows.is_owned();
    }
    // A row without aggregates says only that its key occurs, so that must be tested.
    if matches!(grouping.key_source, KeySource::Selected) && !calls.is_empty() {
        grouping.list_public_keys(max_cells)?;
    }
    grouping.release(calls, fills_means)
}

impl Grouping<'_> {
    /// Keeps the groups that a join will ask for, if public rows tell which. Returns whether they do.
    fn take_wanted_keys(&mut self, wanted: &WantedKeys) -> Result<bool> {
        let Some(keys) = domain::of(self.rewriter, &wanted.rows.plan, &wanted.columns)? else {
            return Ok(false);
        };
        let (keys, list) = self.rewriter.public_stage(keys)?;
        let listed = list.schema.fields().iter().map(|field| column(field.name()));
        let rows = std::mem::take(&mut self.rel.plan);
        self.rel.plan = self.on_keys(listed).join(rows, keys, JoinType::LeftSemi)?;
        self.rel.phase = self.rel.phase.max(wanted.rows.phase);
        self.key_source = KeySource::Listed(list);
        Ok(true)
    }

    /// Lists the keys that can occur, if public rows tell which.
    fn list_public_keys(&mut self, max_cells: u64) -> Result<()> {
        if let Some(keys) = domain::of(self.rewriter, &self.rel.plan, &self.keys)? {
            // One more than can be paid for shows that they are too many.
            let most = max_cells.min(u32::MAX.into()) as usize + 1;
            let keys = LogicalPlanBuilder::from(keys).limit(0, Some(most))?.build()?;
            self.key_source = KeySource::Listed(self.rewriter.public_stage(keys)?.1);
        }
        Ok(())
    }

    /// A join of these rows with others, whose keys are `theirs`.
    fn on_keys(&self, theirs: impl IntoIterator<Item = Expr>) -> JoinTerms {
        let on = self.keys.iter().map(column).zip(theirs).collect();
        JoinTerms { null_equal: true, ..JoinTerms::on(on) }
    }

    pub fn measurer(&self) -> Measurer<'_> {
        Measurer { rewriter: self.rewriter, rel: &self.rel, measures: Measures::default() }
    }

    pub fn release_measures(&mut self, measures: Measures, fills_means: bool) -> Result<Rel> {
        if self.keys.is_empty() && measures.cells.is_empty() {
            return self.rewriter.public(LogicalPlanBuilder::empty(true).build()?);
        }
        let key_source = self.key_source.clone();
        let request =
            Request { key_source, measures, fills_means, ..Request::selection(self.keys.clone()) };
        job::release(self.rewriter, self.rel.clone(), request)
    }

    fn release(mut self, mut calls: Vec<Call>, fills_means: bool) -> Result<Rel> {
        let is_text = |call: &Call| call.method == Method::ReleasedValues;
        let texts =
            calls.iter().filter(|call| is_text(call)).map(|call| self.of_released_values(call));
        let mut texts = texts.collect::<Result<Vec<Rel>>>()?.into_iter();
        self.centre_moments(&mut calls)?;
        let mut measurer = self.measurer();
        calls.iter().filter(|call| !is_text(call)).try_for_each(|call| measurer.add(call))?;
        let mut released = self.release_measures(measurer.measures, fills_means)?;

        let mut cells = released.cols.split_off(self.keys.len()).into_iter();
        let mut results = Vec::new();
        for call in &calls {
            if let Some(mut text) = is_text(call).then(|| texts.next()).flatten() {
                results.extend(text.cols.pop());
                add_beside(&mut released, text)?;
            } else if let Method::Logical(end) = call.method {
                let outcome = lit(i64::from(end == Extremum::Largest));
                let truth =
                    |cell: Col| self.rewriter.new_col(cell.expr.eq(outcome), DataType::Boolean);
                results.extend(cells.next().map(truth));
            } else {
                results.extend(cells.next());
            }
        }
        self.refine_ratios(&calls, &mut released, &mut results)?;
        self.rewriter.compute(&mut released, &mut results)?;
        released.cols.extend(results);
        Ok(released)
    }

    /// Text cannot be noised, but it can be a key that is selected. The result has a row for each
    /// group that has such a value: its keys, and the ordinary aggregate of the values.
    fn of_released_values(&mut self, call: &Call) -> Result<Rel> {
        let mut rel = self.rel.clone();
        let value = self.rewriter.compute_expr(&mut rel, call.shown_value()?.expr)?;
        rel.keep_rows([column(&value).is_not_null()])?;
        let request = Request::selection([self.keys.clone(), vec![value]].concat());
        let mut released = job::release(self.rewriter, rel, request)?;
        let value = released.cols.remove(self.keys.len());
        let name = self.rewriter.fresh("value");
        let keys: Vec<String> = released.cols.iter().map(Col::name).collect();
        released.plan = aggregate(released.plan, &keys, vec![call.over(value.expr).alias(&name)])?;
        released.cols.push(self.rewriter.new_col(column(name), call.data_type.clone()));
        Ok(released)
    }

    /// Measures the arguments of variances and their kin from their group's mean, which a first
    /// release gives. From zero, the noise of a large mean's square would swamp the spread.
    fn centre_moments(&mut self, calls: &mut [Call]) -> Result<()> {
        let mut values = Vec::new();
        let mut arguments = Vec::new();
        for call in calls.iter_mut().filter(|call| matches!(call.method, Method::Moment { .. })) {
            let float =
                |value: &Col| Op::Finite.call(vec![cast(value.expr.clone(), DataType::Float64)]);
            let floats: Vec<Expr> = call.arguments.iter().map(float).collect();
            let are_known =
                floats.iter().cloned().map(Expr::is_not_null).fold(lit(true), Expr::and);
            let is_pair = floats.len() > 1;
            for (argument, value) in call.arguments.iter_mut().zip(floats) {
                let value = if is_pair { when(are_known.clone(), value).end()? } else { value };
                arguments.push((argument, intern(&mut values, value)));
            }
        }
        if values.is_empty() {
            return Ok(());
        }
        let mut measurer = self.measurer();
        for value in &values {
            measurer.add_centre(&Col::new(value.clone(), DataType::Float64, 0))?;
        }
        let centres = self.release_measures(measurer.measures, false)?;
        let means = &centres.cols[self.keys.len()..];
        for (argument, index) in arguments {
            *argument =
                Col::new(values[index].clone() - means[index].expr.clone(), DataType::Float64, 0);
        }
        self.read_back(&centres)
    }

    /// Gives each row the columns of its group in `released`, for a further release.
    pub fn read_back(&mut self, released: &Rel) -> Result<()> {
        let keys: Vec<Expr> =
            released.cols[..self.keys.len()].iter().map(|key| key.expr.clone()).collect();
        // The groups are settled now, and need not be selected again.
        if !keys.is_empty() {
            let listed = plans::project(released.plan.clone(), keys.clone())?;
            self.key_source = KeySource::Listed(self.rewriter.public_stage(listed)?.1);
        }
        let rows = std::mem::take(&mut self.rel.plan);
        self.rel.plan = self.on_keys(keys).join(rows, released.plan.clone(), JoinType::Inner)?;
        self.rel.phase = released.phase;
        Ok(())
    }
}

/// Joins `other` to the groups of `released`. The `cols` of both are just their keys.
pub fn add_beside(released: &mut Rel, other: Rel) -> Result<()> {
    let keys = released.cols.iter().map(|key| key.expr.clone());
    let on = keys.zip(other.cols.into_iter().map(|key| key.expr));
    let terms = JoinTerms { null_equal: true, ..JoinTerms::on(on.collect()) };
    released.plan = terms.join(std::mem::take(&mut released.plan), other.plan, JoinType::Left)?;
    released.phase = released.phase.max(other.phase);
    Ok(())
}
