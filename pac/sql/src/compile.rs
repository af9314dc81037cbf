//! From a plain plan to checked stages. Nothing here depends on a row or on a statistic, so an
//! analyst may see its refusals and its plans.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::execution::SessionState;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::Optimizer;
use indexmap::IndexSet;
use pac_common::{ERROR_BAR, Result, plans};
use pac_core::Secrets;

use crate::bill::{Bill, Claim, Ledger};
use crate::functions::make_plan_total;
use crate::governed::Governed;
use crate::mechanism::{Mechanism, Phase};
use crate::normalize::normalize;
use crate::paging::{Page, Unpaged};
use crate::rewrite::{Rewritten, rewrite};
use crate::settings::{Level, Output, Privacy};
use crate::stage::{KeySource, Purpose, Stage, StageTable};
use crate::{outlook, verify};

/// It follows from the SQL alone, and does not tell whether any row has failed.
const NULL_NOTICE: &str =
    "Where an expression fails on a row, as a cast or a division can, that row counts as NULL.";

const STRAY_NOTICE: &str =
    "Rows that belong to no unit, by a NULL key or a missing parent, are left out.";
const LIMIT_NOTICE: &str = "LIMIT does not lower the cost, since all groups are noised before they \
    are sorted. To pay for fewer, filter in WHERE or group more coarsely.";
const HAVING_NOTICE: &str = "Groups that fail a test such as HAVING count(*) > 100 are free.";

/// What a query turns out to be.
pub enum Compiled {
    /// It reads no private row, and needs no stages.
    Public(LogicalPlan),
    Private(PrivateQuery),
}

/// A query over private rows that has not been refused.
pub struct PrivateQuery {
    /// In the order in which they must run.
    pub stages: Vec<Stage>,
    /// The public plan over their results.
    pub top: LogicalPlan,
    /// The query's constants, with `now()` and its kin as the values that they have this time.
    pub constants: Vec<ScalarValue>,
    /// The settings that it runs under, whose level may not be the session's.
    pub privacy: Privacy,
    /// One for each unit table whose budget the level draws on.
    pub claims: Vec<Claim>,
    /// The positions of the result's columns that are error bars.
    error_bars: Vec<usize>,
    /// Those that hold at any level.
    notices: BTreeSet<&'static str>,
    /// The `LIMIT` and `OFFSET` that end the query, whose numbers are not among the constants.
    page: Option<Page>,
}

/// Normalises, rewrites, optimises and checks `plan`, if it is private.
pub fn compile(plan: LogicalPlan, state: &SessionState, privacy: &Privacy) -> Result<Compiled> {
    let tables: Vec<Governed> = plans::scans(&plan).iter().filter_map(Governed::of).collect();
    if tables.is_empty() {
        return Ok(Compiled::Public(plan));
    }
    // One PAC answer would void a budget's guarantee.
    let has_budget = tables.iter().any(|table| table.budget.is_some());
    let privacy =
        &Privacy { level: if has_budget { Level::Dp } else { privacy.level }, ..*privacy };
    let mechanism = Mechanism::of(privacy);
    let pooler = mechanism.pooler();
    let plan = normalize(plan, state, pooler.as_ref())?;
    let tables: Vec<Governed> = plans::scans(&plan).iter().filter_map(Governed::of).collect();
    if tables.is_empty() {
        return Ok(Compiled::Public(plan));
    }
    mechanism.check_output(privacy.output)?;
    let Rewritten { stages, top, error_bars, mut notices } =
        rewrite(&plan, privacy, Arc::clone(&pooler))?;
    let mut stages = those_read_by(&top, stages);
    notices.extend(tables.iter().any(Governed::may_have_strays).then_some(STRAY_NOTICE));
    for stage in stages.iter_mut().filter(|stage| !stage.is_public()) {
        stage.plan = optimize(std::mem::take(&mut stage.plan), state)?;
        let may_fail = outlook::may_fail(&stage.plan)?;
        if pooler.hides_failures() {
            stage.plan = make_plan_total(std::mem::take(&mut stage.plan))?;
            notices.extend(may_fail.then_some(NULL_NOTICE));
        }
        crate::work::check_row_width(&stage.plan)?;
        // The plan that runs is verified again. This is for a refusal that costs nothing.
        verify::check_job(&stage.plan, &stage.bare_columns(), privacy)?;
    }
    let page = Page::of(&plan).filter(|_| privacy.output == Output::Noised);
    let constants = constants_of(if page.is_some() { plan.inputs()[0] } else { &plan });
    let units: BTreeMap<&String, &Governed> =
        tables.iter().map(|table| (&table.unit_table, table)).collect();
    let mut claims: Vec<Claim> =
        units.values().filter_map(|table| mechanism.claim(table)).collect();
    claims.retain(|claim| claim.releases_among(&stages).next().is_some());
    Ok(Compiled::Private(PrivateQuery {
        stages,
        top,
        constants,
        privacy: *privacy,
        claims,
        error_bars,
        notices,
        page,
    }))
}

/// Leaves out the stages whose results nothing reads, which would be paid for all the same.
fn those_read_by(top: &LogicalPlan, mut stages: Vec<Stage>) -> Vec<Stage> {
    let mut read = StageTable::read_by(top);
    for stage in stages.iter().rev() {
        if read.contains(&stage.result.index) {
            read.extend(stage.inputs());
        }
    }
    stages.retain(|stage| read.contains(&stage.result.index));
    stages
}

fn optimize(job: LogicalPlan, state: &SessionState) -> Result<LogicalPlan> {
    // That rule reshapes aggregates, which the verifier would not recognise.
    let mut rules = state.optimizers().to_vec();
    rules.retain(|rule| rule.name() != pac_mends::rules::SINGLE_DISTINCT);
    let job = state.analyzer().execute_and_check(job, state.config_options(), |_, _| {})?;
    Ok(Optimizer::with_rules(rules).optimize(job, state, |_, _| {})?)
}

fn constants_of(plan: &LogicalPlan) -> Vec<ScalarValue> {
    let mut constants = Vec::new();
    plans::any_node(plan, |node| {
        for expr in node.expressions() {
            let Ok(()) = plans::try_each_node(&expr, |part| {
                constants.extend(part.as_literal().cloned());
                Ok::<_, std::convert::Infallible>(())
            });
        }
        false
    });
    constants
}

impl PrivateQuery {
    /// The result's columns. Any noised cell may be NULL.
    pub fn schema(&self) -> SchemaRef {
        let field = |(index, own): (usize, &FieldRef)| {
            let mark = self.error_bars.contains(&index).then(|| (ERROR_BAR.into(), "true".into()));
            Field::new(own.name(), own.data_type().clone(), true)
                .with_metadata(mark.into_iter().collect())
        };
        Arc::new(Schema::new(Vec::from_iter(
            self.top.schema().fields().iter().enumerate().map(field),
        )))
    }

    /// What the user should know about the result.
    pub fn notice(&self) -> Option<String> {
        let mut notices: IndexSet<String> =
            Mechanism::of(&self.privacy).notices(&self.stages, &self.claims).into_iter().collect();
        notices.extend(self.notices.iter().map(|&notice| notice.to_owned()));
        (!notices.is_empty()).then(|| Vec::from_iter(notices).join(" "))
    }

    /// How a query that shows only its first rows could cost less.
    pub fn cheaper_form(&self) -> Option<String> {
        let filters_for_free = matches!(self.privacy.level, Level::Paper | Level::Guarded);
        self.page?.fetch?;
        Some(if filters_for_free {
            format!("{LIMIT_NOTICE} {HAVING_NOTICE}")
        } else {
            LIMIT_NOTICE.into()
        })
    }

    /// The public plan without its last `LIMIT` and `OFFSET`.
    pub fn unpaged(&self) -> Result<Unpaged> {
        Unpaged::of(self.top.clone(), self.page)
    }

    /// For each release, the number of its noised columns.
    pub fn noised_columns(&self) -> Vec<usize> {
        self.stages.iter().filter_map(Stage::noised_columns).collect()
    }

    /// How many sets of secrets the query uses, one after the other.
    pub fn phases(&self) -> usize {
        let jobs = self.stages.iter().filter(|stage| !stage.is_public());
        jobs.map(|stage| stage.phase + 1).max().unwrap_or(0)
    }

    /// Turns fresh `secrets` into the key and the noise of one phase.
    pub fn start_phase(&self, secrets: Secrets) -> Phase {
        Mechanism::of(&self.privacy).start_phase(secrets)
    }

    /// Whether the work that one unit can cause must be hidden.
    pub fn hides_time(&self) -> bool {
        Mechanism::of(&self.privacy).hides_time()
    }

    /// Pays the deposit if the query releases anything, since even a failure or a delay can tell something.
    pub async fn open_bill<'a>(&self, ledger: &'a dyn Ledger) -> Result<Bill<'a>> {
        Bill::open(ledger, self.privacy.max_cells, &self.stages, &self.claims).await
    }
}

/// The logical plans, which hold no secret and no statistic.
impl fmt::Display for PrivateQuery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Stage { plan, purpose, phase, result, .. } in &self.stages {
            let title = match purpose {
                Purpose::Release(release) => {
                    format!(
                        "release of {} noised columns, phase {}",
                        release.cells.len(),
                        phase + 1
                    )
                }
                Purpose::Bounded(release) => {
                    let keys = match &release.key_source {
                        KeySource::Total => "no keys".to_owned(),
                        KeySource::Selected => "private keys".to_owned(),
                        KeySource::Listed(list) => format!("the keys of stage_{}", list.index + 1),
                    };
                    let measures = release.measures.len();
                    format!("release of {measures} measures by {keys}, phase {}", phase + 1)
                }
                Purpose::Public | Purpose::Needed(_) => "public".to_owned(),
                Purpose::Reconciled(_) => "public, with totals adjusted to their parts".to_owned(),
                Purpose::Worlds => "64 worlds".to_owned(),
            };
            writeln!(f, "stage_{}: {title}\n{}\n", result.index + 1, plan.display_indent())?;
        }
        write!(f, "result: public\n{}", self.top.display_indent())
    }
}
