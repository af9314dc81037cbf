//! Checks the plan that runs, knowing nothing of how it was made.
//!
//! It walks up from the private scans, and keeps [`Facts`] about each column and a [`Flow`] for
//! each relation. A job passes if:
//!
//! - its rows have been pooled, by each row's true unit ([`groups`], [`units`]);
//! - no row on the way there depends on two units ([`joins`], [`groups`]);
//! - no column that leaves without noise derives from a protected column or a secret ([`expressions`]);
//! - above `paper`, each pool has its guards ([`groups`]) and no expression can fail ([`totality`]).
//!
//! At `dp` there are no pools. Instead each unit must be bounded once for each measure ([`bounded`]).
//!
//! It shares no logic with the rewriter, so one mistake cannot fool both. It trusts the policy, the
//! list of allowed functions, and what our own functions compute.

mod bins;
mod bounded;
mod casts;
mod expressions;
mod facts;
mod groups;
mod joins;
#[cfg(test)]
mod tests;
mod totality;
mod units;

use datafusion::logical_expr::{Expr, LogicalPlan, TableScan, Unnest};
use pac_common::{Code, Refusal};

use crate::governed::{Governed, reads_private, unit_tables};
use crate::settings::{Level, Privacy};
use facts::{Facts, Flow};
use units::{Domain, Identifier, Units};

type Result<T> = std::result::Result<T, Refusal>;

fn reject<T>(fault: &str) -> Result<T> {
    Err(Code::Unverified.refuse(
        format!("the verifier rejected the private plan: {fault}"),
        "write the query more simply, and please report it: the rewriter should have refused it with a better reason",
    ))
}

/// Checks a plan whose rows leave as they are.
pub fn check_public(plan: &LogicalPlan) -> Result<()> {
    if reads_private(plan) { reject("a private table is read outside a release") } else { Ok(()) }
}

/// Checks a job whose columns at `bare` leave the release without noise.
pub fn check_job(plan: &LogicalPlan, bare: &[usize], privacy: &Privacy) -> Result<()> {
    // Keys of two kinds of unit can be equal, and only one account would pay.
    if unit_tables(plan).len() > 1 {
        return reject("a job reads several kinds of unit");
    }
    // This goes by the settings. Asking the mechanism would let it waive its own checks.
    let min_units = match privacy.level {
        Level::Paper => None,
        Level::Guarded | Level::Strict => Some(privacy.min_units),
        Level::Dp => {
            return bounded::check(plan, !bare.is_empty()).and_then(|()| totality::check(plan));
        }
    };
    let output = Verifier { units: Units::default(), min_units, is_bounded: false }.node(plan)?;
    if !output.sources.is_empty() {
        return reject("rows of single units reach the release");
    }
    // A group's key is shown exactly, so a group of one would show its member.
    if !output.unscreened.is_empty() {
        return reject("small groups are not left out");
    }
    for &index in bare {
        match output.columns.get(index) {
            Some(Facts { protected: true, .. }) => {
                return reject("a protected column leaves un-noised");
            }
            Some(Facts { secret: false, .. }) => {}
            _ => return reject("a per-world value leaves un-noised"),
        }
    }
    if min_units.is_some() { totality::check(plan) } else { Ok(()) }
}

/// Checks that a job reads only the units of the table whose account pays for it.
pub fn check_payer(plan: &LogicalPlan, payer: Option<&str>) -> Result<()> {
    if unit_tables(plan).iter().all(|table| Some(table.as_str()) == payer) {
        Ok(())
    } else {
        reject("a job is charged to another kind of unit")
    }
}

/// One walk over one job.
struct Verifier {
    units: Units,
    /// The guards' `k`; `None` where there need be no guards.
    min_units: Option<usize>,
    /// Units are to be bounded, so their rows must be exactly the same whoever else is there.
    is_bounded: bool,
}

impl Verifier {
    fn node(&mut self, plan: &LogicalPlan) -> Result<Flow> {
        match plan {
            LogicalPlan::SubqueryAlias(node) => self.node(&node.input),
            // Also over public rows, where it could compute a digest.
            LogicalPlan::Projection(node) => {
                let input = self.node(&node.input)?;
                let columns = self.all_facts(&node.expr, node.input.schema(), &input)?;
                Ok(Flow { columns, ..input })
            }
            _ if !reads_private(plan) => {
                let columns = plan.schema().fields().iter().map(|_| self.new_facts()).collect();
                Ok(Flow { columns, ..Flow::default() })
            }
            LogicalPlan::TableScan(scan) => self.scan(scan),
            LogicalPlan::Filter(node) => {
                let mut flow = self.node(&node.input)?;
                self.assume(&node.predicate, node.input.schema(), &mut flow)?;
                Ok(flow)
            }
            LogicalPlan::Unnest(node) => self.unnest(node),
            LogicalPlan::Join(node) => self.join(node),
            LogicalPlan::Union(node) => self.union(node),
            LogicalPlan::Aggregate(node) => self.aggregate(node),
            LogicalPlan::Window(node) => self.window(node),
            // Which rows a LIMIT keeps depends on the other units, and so may any operator to come.
            _ => reject(
                "an operator that is not known to be safe, such as a LIMIT, reads private rows",
            ),
        }
    }

    /// Each item stays in its row's unit, and shows what its list does. It equals no other value.
    fn unnest(&mut self, node: &Unnest) -> Result<Flow> {
        let input = self.node(&node.input)?;
        if !node.struct_type_columns.is_empty() {
            return reject("a struct is unnested");
        }
        let mut columns = Vec::new();
        for &index in &node.dependency_indices {
            let mut facts = input.columns[index];
            if node.list_type_columns.iter().any(|(list, _)| *list == index) {
                facts = Facts { value: self.units.new_value(), never_null: false, ..facts };
            }
            columns.push(facts);
        }
        Ok(Flow { columns, grain: None, ..input })
    }

    /// A private scan is a new source of rows, with the identifiers that its policy gives it.
    fn scan(&mut self, scan: &TableScan) -> Result<Flow> {
        let Some(table) = Governed::of(scan).filter(|_| scan.fetch.is_none()) else {
            return reject("a private scan has a limit");
        };
        let schema = &scan.projected_schema;
        let mut columns: Vec<Facts> =
            schema.fields().iter().map(|_| Facts { is_stored: true, ..self.new_facts() }).collect();
        let position = |name: &String| schema.index_of_column_by_name(None, name);
        for index in table.protected.iter().filter_map(position) {
            columns[index].protected = true;
        }

        let mut identifiers = Vec::new();
        let mut identify = |domain: Domain, names: &[String], is_own: bool| {
            let places: Vec<usize> = names.iter().filter_map(position).collect();
            for &index in &places {
                columns[index].protected = true;
                // A row with a NULL in its key or its link is no part of the table.
                columns[index].never_null |= is_own;
            }
            // Part of a composite key identifies nobody.
            if places.len() == names.len() {
                let is_link = is_own && !domain.is_certain();
                let values = places.iter().map(|&index| columns[index].value).collect();
                identifiers.push(Identifier { domain, values, is_link, may_be_padding: false });
            }
        };
        for key in table.own_key.iter().chain(&table.attached_key()) {
            identify(Domain::UnitKey, key, true);
        }
        if let Some(link) = table.parent.as_ref().map(|parent| &parent.link) {
            let mut pairs: Vec<_> = link.parent_columns.iter().zip(&link.columns).collect();
            pairs.sort();
            let (theirs, own): (Vec<String>, Vec<String>) =
                pairs.into_iter().map(|(theirs, own)| (theirs.clone(), own.clone())).unzip();
            identify(
                Domain::Referenced { table: link.parent.clone(), columns: theirs },
                &own,
                true,
            );
        }
        for mut names in table.referenced.iter().cloned() {
            names.sort();
            let domain = Domain::Referenced { table: table.name.clone(), columns: names.clone() };
            identify(domain, &names, false);
        }
        // A row that holds its unit's key cannot also take a parent's unit.
        if table.own_key.is_some() {
            identifiers.iter_mut().for_each(|identifier| identifier.is_link = false);
        }
        scan.filters.iter().try_for_each(expressions::check_known)?;
        Ok(Flow { columns, sources: vec![self.units.add_source(identifiers)], ..Flow::default() })
    }

    /// The facts of a value that derives from nothing private.
    fn new_facts(&mut self) -> Facts {
        Facts::of(self.units.new_value())
    }

    /// Rows that pair two units would carry one's data into the other's worlds.
    fn require_one_unit(&mut self, flow: &Flow) -> Result<()> {
        self.units.connect(&flow.sources, &flow.sources);
        if self.units.are_one(&flow.sources) {
            Ok(())
        } else {
            reject("a join pairs rows of different units")
        }
    }

    fn all_facts(
        &mut self,
        exprs: &[Expr],
        schema: &datafusion::common::DFSchema,
        flow: &Flow,
    ) -> Result<Vec<Facts>> {
        exprs.iter().map(|expr| self.facts(expr, schema, flow)).collect()
    }
}
