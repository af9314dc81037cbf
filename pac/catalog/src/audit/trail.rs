//! One statement's audit record, from its first payment to its real end.

use std::sync::{Arc, OnceLock};

use pac_common::{Code, Error, Refusal, Result};
use pac_sql::Level;
use parking_lot::RwLock;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::text::{MAX_WHOLE_BYTES, Text};
use super::{LASTING, Record, Shelf, UNFINISHED, Verdict};
use crate::store::Transaction;

/// What is known of a running statement. Each write replaces its one record.
pub struct Trail {
    /// Who and when; the rest is filled in at each write.
    blank: Record,
    text: RwLock<Text>,
    /// Locked while a payment is under way.
    charged: Arc<Mutex<Charged>>,
    level: OnceLock<Level>,
}

/// What a statement has paid.
#[derive(Clone, Copy, Default)]
pub struct Charged {
    pub cells: u64,
    /// That of its charge to a unit table's budget.
    pub epsilon: Option<f64>,
}

impl Trail {
    pub fn new(id: &str, user: &str, text: Text) -> Self {
        let blank = Record { id: id.to_owned(), ..Record::now(user, String::new()) };
        Self { blank, text: text.into(), charged: Arc::default(), level: OnceLock::new() }
    }

    /// Replaces the text, once it is known what kind of statement this is.
    pub fn set_text(&self, text: Text) {
        *self.text.write() = text;
    }

    /// Whether it changes tables, users or settings, if it succeeds.
    pub fn is_change(&self) -> bool {
        self.text.read().is_change
    }

    /// Notes the level that its private query runs at.
    pub fn set_level(&self, level: Level) {
        self.level.get_or_init(|| level);
    }

    /// What the statement has paid, once no payment is under way.
    pub async fn charged(&self) -> OwnedMutexGuard<Charged> {
        Arc::clone(&self.charged).lock_owned().await
    }

    /// Refuses a statement that the log could not hold whole, as padding could hide its point.
    pub fn check_fits(&self) -> Result<(), Refusal> {
        if self.text.read().is_whole() {
            return Ok(());
        }
        Err(Code::TooComplex.refuse(
            format!(
                "a private query is kept whole in the audit log, and this one has more than {} \
                 KiB with its parameters",
                MAX_WHOLE_BYTES >> 10
            ),
            "shorten it; an admin can load a long list of values into a public table",
        ))
    }

    /// The record that stands if the statement never gets to write another.
    pub fn unfinished(&self, charged: Charged) -> Result<Transaction> {
        let record = Record {
            sql: self.text.read().whole(),
            verdict: Verdict::Failed,
            code: Some(UNFINISHED.to_owned()),
            charge: charged.cells,
            level: self.level.get().copied(),
            epsilon: charged.epsilon,
            ..self.blank.clone()
        };
        record.write(LASTING)
    }

    /// How the statement has ended so far: `answered` is the verdict under which rows leave, if any
    /// do, and `error` what has stopped it, before or after that.
    pub async fn record(
        &self,
        answered: Option<Verdict>,
        error: Option<&Error>,
    ) -> (Record, Shelf) {
        let Charged { cells: charge, epsilon } = *self.charged().await;
        let reads_private =
            charge > 0 || matches!(answered, Some(Verdict::Private | Verdict::Exact));
        let is_lasting = reads_private || (answered.is_some() && self.is_change());
        let verdict = match error {
            Some(Error::Refused(_)) => Verdict::Refused,
            Some(_) => Verdict::Failed,
            None => answered.unwrap_or(Verdict::Failed),
        };
        let record = Record {
            sql: if reads_private { self.text.read().whole() } else { self.text.read().brief() },
            verdict,
            code: error.map(|error| error.kind().to_owned()),
            charge,
            level: self.level.get().copied(),
            epsilon,
            note: answered
                .filter(|_| error.is_some())
                .map(|verdict| format!("had begun to send {verdict} rows")),
            ..self.blank.clone()
        };
        (record, if is_lasting { Shelf::Lasting } else { Shelf::Free })
    }
}
