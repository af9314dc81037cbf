//! The durable record of what each user, and each unit table's account, has spent.

mod privacy;
mod spending;

use std::sync::Arc;

use async_trait::async_trait;
use chrono::{DateTime, NaiveDate, Utc};
use pac_common::{Code, Error, Period, Refusal, Result};
use pac_sql::{Claim, Payment};

use crate::audit::{Charged, Trail};
use crate::budget::Budget;
use crate::catalog::{Catalog, User};
use crate::store::{Page, Retries, Store, Transaction};
use privacy::PrivacyAccount;
use spending::Spending;

pub use privacy::Balance;

/// One user's budget and spending.
#[derive(Clone)]
pub struct Account {
    store: Arc<dyn Store>,
    key: String,
    budget: Budget,
    user_id: String,
    /// Of each unit table's account.
    share: f64,
    restore: Restore,
}

/// When the store was restored, if it was. What was spent after the backup is lost, so all of that
/// period's budgets count as spent.
#[derive(Clone, Copy)]
struct Restore(Option<NaiveDate>);

impl Restore {
    fn holds(self, period: Period) -> bool {
        self.0.is_some_and(|day| day >= period.start(Utc::now().date_naive()))
    }

    fn check(self, period: Period, code: Code) -> Result<(), Refusal> {
        if !self.holds(period) {
            return Ok(());
        }
        Err(code.refuse(
            "the store has been restored from a backup, so this period's budgets count as spent",
            "wait for the next period, or have an admin run ALTER SYSTEM RESUME BUDGETS",
        ))
    }
}

impl Account {
    pub fn new(store: &Arc<dyn Store>, catalog: &Catalog, user: &User) -> Self {
        let restored = catalog.restored.and_then(DateTime::from_timestamp_secs);
        Self {
            restore: Restore(restored.map(|time| time.date_naive())),
            store: Arc::clone(store),
            key: format!("ledger/{}", user.id),
            budget: user.budget,
            user_id: user.id.clone(),
            share: user.share(),
        }
    }

    async fn read(&self) -> Result<(Spending, u64)> {
        spending::read(self.store.as_ref(), &self.key).await
    }

    async fn privacy(&self, claim: &Claim) -> Result<PrivacyAccount> {
        PrivacyAccount::read(self, claim).await
    }

    /// What is left to this user of the account that `claim` draws on.
    pub async fn balance(&self, claim: &Claim) -> Result<Balance> {
        Ok(self.privacy(claim).await?.balance())
    }

    /// The cells spent in the current period.
    pub async fn spent(&self) -> Result<u64> {
        Ok(self.counted(&self.read().await?.0))
    }

    /// The same for each of `accounts`, from one reading of their store.
    pub async fn spent_by(store: &dyn Store, accounts: &[Self]) -> Result<Vec<u64>> {
        // Users' ids are hexadecimal, and so precede `share/` and `table/`.
        let entries = store.list("ledger/", Page::Between("", "g", usize::MAX)).await?;
        let spent = |account: &Self| {
            let found = entries.binary_search_by(|entry| entry.key.cmp(&account.key));
            let spending =
                found.map_or_else(|_| Ok(Spending::default()), |index| entries[index].decode())?;
            Ok(account.counted(&spending))
        };
        accounts.iter().map(spent).collect()
    }

    fn counted(&self, spending: &Spending) -> u64 {
        let spent = spending.within(self.budget.per, Utc::now().date_naive());
        self.budget
            .cells
            .filter(|_| self.restore.holds(self.budget.per))
            .map_or(spent, |all| all.max(spent))
    }

    /// `None` if there is no limit.
    pub async fn left(&self) -> Result<Option<u64>> {
        let Some(limit) = self.budget.cells else { return Ok(None) };
        Ok(Some(limit.saturating_sub(self.spent().await?)))
    }

    /// It names no count: the size of a result is not released until it is paid for.
    fn refusal(&self) -> Refusal {
        let renewal = self.budget.per.renewal(Utc::now().date_naive());
        let renewal = renewal.map_or_else(String::new, |day| format!("wait until {day} UTC, "));
        Code::Budget.refuse(
            "the result has more cells than your budget has left",
            format!(
                "filter in WHERE, ask for fewer groups or aggregates, {renewal}or have an admin raise it; SHOW \
                 BUDGET tells what is left"
            ),
        )
    }

    /// Takes all of `cells` and `claims` or nothing, in one transaction with the writes of `beside`.
    async fn pay(&self, cells: u64, claims: &[Claim], beside: Transaction) -> Result<Payment> {
        if self.budget.cells.is_some() {
            self.restore.check(self.budget.per, Code::Budget)?;
        }
        let mut retries = Retries::of("this budget");
        loop {
            let mut privacy = Vec::new();
            let mut transaction = beside.clone();
            for claim in claims {
                let (taken, writes) = self.privacy(claim).await?.charge()?;
                privacy.push(taken);
                transaction = transaction.and(writes);
            }
            let (mut spending, version) = self.read().await?;
            let today = Utc::now().date_naive();
            let spent = spending.within(self.budget.per, today);
            let left = |limit: u64| {
                limit.saturating_sub(spent).checked_sub(cells).ok_or_else(|| self.refusal())
            };
            let cells_left = self.budget.cells.map(left).transpose()?;
            spending.add(cells, today);
            let transaction = transaction.expect(&self.key, version).put(&self.key, &spending)?;
            if self.store.commit(transaction).await? {
                return Ok(Payment { privacy, cells_left });
            }
            retries.back_off().await?;
        }
    }
}

/// Pays for one statement. Each payment is stored with the statement's audit record, so not
/// even a crash leaves a charge without a record.
pub struct Payer {
    pub account: Account,
    pub trail: Arc<Trail>,
}

#[async_trait]
impl pac_sql::Ledger for Payer {
    async fn charge(&self, cells: u64, claims: &[Claim]) -> Result<Payment> {
        let account = self.account.clone();
        let trail = Arc::clone(&self.trail);
        let claims = claims.to_vec();
        let mut charged = trail.charged().await;
        // In a task of its own, a payment is counted even if the statement is cancelled meanwhile.
        let payment = tokio::spawn(async move {
            let epsilon = claims.first().map(|claim| claim.epsilon).or(charged.epsilon);
            let after = Charged { cells: charged.cells + cells, epsilon };
            let payment = account.pay(cells, &claims, trail.unfinished(after)?).await?;
            *charged = after;
            Ok::<_, Error>(payment)
        });
        payment.await?
    }
}
