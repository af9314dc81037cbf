//! What a private query pays, and the types that keep its rows back until it has.
//!
//! A query pays as it goes: its deposit before any private row is read, and each release's cells
//! before anything depends on them. So however it ends, even by a crash, nothing is left to settle.

use std::collections::HashMap;

use arrow::array::RecordBatch;
use async_trait::async_trait;
use pac_common::{Code, Error, Refusal, Result};
use pac_core::dp::Cost;

use crate::policy::{Amount, PrivacyBudget};
use crate::stage::Stage;

/// A user's budgets.
#[async_trait]
pub trait Ledger: Send + Sync {
    /// Takes all of `cells` and `claims` or nothing, and succeeds only once that is durable.
    async fn charge(&self, cells: u64, claims: &[Claim]) -> Result<Payment>;
}

/// What a query at `dp` asks of its unit table's account.
#[derive(Clone, serde::Serialize)]
pub struct Claim {
    pub table: String,
    /// `None` if the default account pays.
    pub declared: Option<PrivacyBudget>,
    pub epsilon: f64,
}

/// What a charge has bought.
pub struct Payment {
    /// For each claim.
    pub privacy: Vec<Amount>,
    /// What the user may still spend; `None` if there is no limit.
    pub cells_left: Option<u64>,
}

impl Claim {
    pub fn budget(&self) -> PrivacyBudget {
        self.declared.unwrap_or(PrivacyBudget::DEFAULT)
    }

    /// The releases that it pays for.
    pub(crate) fn releases_among<'a>(
        &'a self,
        stages: &'a [Stage],
    ) -> impl Iterator<Item = &'a Stage> {
        let is_own = |stage: &&Stage| stage.unit_table.as_ref() == Some(&self.table);
        stages.iter().filter(is_own).filter(|stage| stage.noised_columns().is_some())
    }
}

/// One query's account with a [`Ledger`].
pub struct Bill<'a> {
    ledger: &'a dyn Ledger,
    max_cells: u64,
    released: u64,
    paid: u64,
    cells_left: Option<u64>,
    /// By PU table, the parts of its claim that no release has taken yet.
    shares: HashMap<String, Vec<Cost>>,
}

impl<'a> Bill<'a> {
    /// Pays the deposit of a query, if any of its `stages` is a release: its `claims`, and a cell
    /// that counts towards the first.
    pub(crate) async fn open(
        ledger: &'a dyn Ledger,
        max_cells: u64,
        stages: &[Stage],
        claims: &[Claim],
    ) -> Result<Self> {
        let shares = HashMap::new();
        let mut bill = Self { ledger, max_cells, released: 0, paid: 0, cells_left: None, shares };
        let releases = stages.iter().any(|stage| stage.noised_columns().is_some());
        for (claim, paid) in claims.iter().zip(bill.pay_up_to(u64::from(releases), claims).await?) {
            let releases = claim.releases_among(stages).count();
            bill.shares.insert(claim.table.clone(), vec![paid.as_cost().split(releases); releases]);
        }
        Ok(bill)
    }

    async fn pay_up_to(&mut self, total: u64, claims: &[Claim]) -> Result<Vec<Amount>> {
        if total <= self.paid {
            return Ok(Vec::new());
        }
        let Payment { privacy, cells_left } = self.ledger.charge(total - self.paid, claims).await?;
        self.paid = total;
        self.cells_left = cells_left;
        Ok(privacy)
    }

    /// The part of its table's claim for the release of `stage`. No part is given out twice.
    pub(crate) fn take_share(&mut self, stage: &Stage) -> Result<Cost> {
        let share = stage.unit_table.as_ref().and_then(|table| self.shares.get_mut(table)?.pop());
        share.ok_or_else(|| Error::Internal("a release has not been paid for".into()))
    }

    /// How many more cells the query may release.
    pub(crate) fn allowance(&self) -> u64 {
        self.max_cells.saturating_sub(self.released)
    }

    /// How many of those the user could pay for, as of the last payment.
    pub(crate) fn affordable(&self) -> u64 {
        let in_advance = self.paid.saturating_sub(self.released);
        let own = self.cells_left.map_or(u64::MAX, |left| left.saturating_add(in_advance));
        own.min(self.allowance())
    }

    /// It does not say by how many, which would count unreleased rows.
    pub(crate) fn too_many_cells(&self) -> Refusal {
        Code::TooManyCells.refuse(
            format!("the result has more than pac_max_cells = {} cells", self.max_cells),
            "group by fewer or coarser keys, filter in WHERE, or select fewer aggregates; LIMIT does not help",
        )
    }
}

/// Noised rows that nobody can look at yet.
///
/// Paying unlocks them:
///
/// ```no_run
/// # async fn show(rows: pac_sql::Unpaid, bill: &mut pac_sql::Bill<'_>) {
/// let batches = rows.pay(bill).await.unwrap().into_rows();
/// # }
/// ```
///
/// Nothing else does:
///
/// ```compile_fail,E0599
/// # async fn show(rows: pac_sql::Unpaid, bill: &mut pac_sql::Bill<'_>) {
/// let batches = rows.into_rows();
/// # }
/// ```
///
/// ```compile_fail,E0616
/// # async fn show(rows: pac_sql::Unpaid, bill: &mut pac_sql::Bill<'_>) {
/// let batches = rows.rows;
/// # }
/// ```
#[must_use]
pub struct Unpaid {
    rows: Vec<RecordBatch>,
    cells: u64,
    cells_for_each_row: usize,
}

/// Rows whose cells have been charged, durably.
pub struct Paid(Vec<RecordBatch>);

impl Unpaid {
    pub(crate) fn new(stage: &Stage, rows: Vec<RecordBatch>, cells: u64) -> Self {
        Self { rows, cells, cells_for_each_row: stage.noised_columns().unwrap_or(0).max(1) }
    }

    /// Charges what the deposit has not covered. If that fails, the rows are dropped.
    pub async fn pay(self, bill: &mut Bill<'_>) -> Result<Paid> {
        // It names no count of rows, which is not released until it is paid for.
        let price = format!(
            ": each row of this release costs {} of the {} that are left, before any LIMIT",
            self.cells_for_each_row,
            bill.affordable()
        );
        bill.released += self.cells;
        bill.pay_up_to(bill.released, &[]).await.map_err(|error| match error {
            Error::Refused(mut refusal) if refusal.code == Code::Budget => {
                refusal.detail += &price;
                refusal.into()
            }
            other => other,
        })?;
        Ok(Paid(self.rows))
    }
}

impl Paid {
    pub fn into_rows(self) -> Vec<RecordBatch> {
        self.0
    }
}
