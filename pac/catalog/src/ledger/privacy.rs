//! A unit table's account of privacy, which all users and schedulers draw on, and one user's share of it.
//!
//! It goes by the table's name and is never deleted, so a table that is made again has spent as much.

use chrono::{NaiveDate, Utc};
use pac_common::{Code, Refusal, Result};
use pac_sql::Claim;
use pac_sql::policy::{Amount, PrivacyBudget};
use serde::{Deserialize, Serialize};

use super::spending::{self, Spending};
use super::{Account, Restore};
use crate::store::{Store, Transaction};

/// What an account has spent, in the units of [`Amount`].
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct TableSpending {
    rho: Spending,
    delta: Spending,
}

/// A value as it was read, and where it goes back.
struct Stored<T> {
    key: String,
    value: T,
    version: u64,
}

/// One account and one user's share of it, as they were at one moment.
pub struct PrivacyAccount {
    claim: Claim,
    budget: PrivacyBudget,
    share: f64,
    restore: Restore,
    today: NaiveDate,
    of_table: Stored<TableSpending>,
    of_user: Stored<Spending>,
}

/// An account as one user sees it.
pub struct Balance {
    /// What all users' queries of this period amount to.
    pub epsilon_spent: f64,
    /// The part of the account's ρ that this user has spent.
    pub share_spent: f64,
    /// At the claim's ε, within both the account and the share.
    pub queries_left: u64,
    pub renews: Option<NaiveDate>,
}

impl<T: Default + Serialize + serde::de::DeserializeOwned> Stored<T> {
    async fn read(store: &dyn Store, key: String) -> Result<Self> {
        let (value, version) = spending::read(store, &key).await?;
        Ok(Self { key, value, version })
    }

    /// It fails if another has written meanwhile.
    fn write(&self) -> Result<Transaction> {
        Transaction::default().expect(&self.key, self.version).put(&self.key, &self.value)
    }
}

impl PrivacyAccount {
    pub async fn read(user: &Account, claim: &Claim) -> Result<Self> {
        let Account { store, user_id, .. } = user;
        let store = store.as_ref();
        let table = &claim.table;
        Ok(Self {
            of_table: Stored::read(store, format!("ledger/table/{table}")).await?,
            of_user: Stored::read(store, format!("ledger/share/{user_id}/{table}")).await?,
            claim: claim.clone(),
            budget: claim.budget(),
            share: user.share,
            restore: user.restore,
            today: Utc::now().date_naive(),
        })
    }

    fn spent(&self, spending: &Spending) -> u64 {
        let least = if self.restore.holds(self.budget.per) { self.budget.total().rho } else { 0 };
        spending.within(self.budget.per, self.today).max(least)
    }

    /// What is left of the account, and the ρ that is left of the user's share.
    fn left(&self) -> (Amount, u64) {
        let total = self.budget.total();
        let TableSpending { rho, delta } = &self.of_table.value;
        let of_table = Amount {
            rho: total.rho.saturating_sub(self.spent(rho)),
            delta: total.delta.saturating_sub(self.spent(delta)),
        };
        let allowed =
            if self.share < 1.0 { (total.rho as f64 * self.share) as u64 } else { total.rho };
        (of_table, allowed.saturating_sub(self.spent(&self.of_user.value)))
    }

    pub fn balance(&self) -> Balance {
        let (of_table, of_user) = self.left();
        let usable = if of_table.delta > 0 { of_table.rho.min(of_user) } else { 0 };
        Balance {
            epsilon_spent: self.budget.epsilon_of(self.spent(&self.of_table.value.rho)),
            share_spent: self.spent(&self.of_user.value) as f64
                / self.budget.total().rho.max(1) as f64,
            queries_left: usable / self.budget.price(self.claim.epsilon),
            renews: self.budget.per.renewal(self.today),
        }
    }

    /// What the claim takes, and the writes that record it.
    pub fn charge(mut self) -> Result<(Amount, Transaction)> {
        self.restore.check(self.budget.per, Code::DpBudget)?;
        let Claim { table, epsilon, .. } = &self.claim;
        let (of_table, of_user) = self.left();
        let price = self.budget.price(*epsilon);
        let Some(taken) = of_table.charge_for(price) else {
            let what = format!("the privacy budget of {table}, ε = {},", self.budget.epsilon);
            let remedy = format!("ALTER TABLE {table} SET PRIVACY BUDGET");
            return Err(self.refusal(Code::DpBudget, &what, &remedy).into());
        };
        if price > of_user {
            let what = format!("your share of the privacy budget of {table}, {},", self.share);
            return Err(self.refusal(Code::DpShare, &what, "ALTER USER ... SHARE").into());
        }
        self.of_table.value.rho.add(taken.rho, self.today);
        self.of_table.value.delta.add(taken.delta, self.today);
        self.of_user.value.add(taken.rho, self.today);
        Ok((taken, self.of_table.write()?.and(self.of_user.write()?)))
    }

    fn refusal(&self, code: Code, what: &str, remedy: &str) -> Refusal {
        let renewal = self.budget.per.renewal(self.today);
        let renewal =
            renewal.map_or("it never renews".to_owned(), |day| format!("it renews on {day} UTC"));
        let (of_table, of_user) = self.left();
        let affords = |epsilon: &f64| {
            let price = self.budget.price(*epsilon);
            price <= of_user && of_table.charge_for(price).is_some()
        };
        let smaller = [0.5, 0.2, 0.1, 0.05, 0.02, 0.01].into_iter().find(affords);
        let smaller =
            smaller.map_or_else(String::new, |epsilon| format!("SET pac_epsilon = {epsilon}, or "));
        code.refuse(
            format!("{what} has too little left for a query at pac_epsilon = {}; {renewal}", self.claim.epsilon),
            format!("{smaller}have an admin raise it with {remedy}; SHOW PRIVACY BUDGET tells what is left"),
        )
    }
}
