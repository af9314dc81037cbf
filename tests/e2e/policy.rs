//! Random admin statements, after each of which an analyst reads only what some statement has opened.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use futures::StreamExt;
use pac_engine::{Config, Engine, Ingest};
use pac_sql::Level;
use pacflight::Embedded;
use pacflight::terminal::Connection;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::{embedded, rows, run, signed_in};

const TABLES: [&str; 3] = ["a", "b", "c"];
const VIEWS: [&str; 2] = ["v", "w"];
const COLUMNS: [&str; 4] = ["id", "x", "y", "z"];

type Name = &'static str;

/// What the statements so far have said of one table.
#[derive(Default)]
struct Said {
    columns: Vec<Name>,
    is_public: bool,
    has_list: bool,
    protected: BTreeSet<Name>,
}

struct Run {
    admin: Embedded,
    analyst: Embedded,
    rng: ChaCha8Rng,
    tables: BTreeMap<Name, Said>,
    /// Each view's table or view.
    views: BTreeMap<Name, Name>,
    history: Vec<String>,
}

impl Run {
    fn pick(&mut self, names: &[Name]) -> Name {
        names.choose(&mut self.rng).unwrap()
    }

    async fn succeeds(&mut self, sql: String) -> bool {
        let outcome = self.admin.rows(&sql).await;
        assert!(!format!("{outcome:?}").contains("internal"), "{sql}: {outcome:?}");
        self.history.extend(outcome.is_ok().then_some(sql));
        outcome.is_ok()
    }

    fn base(&self, name: Name) -> Option<Name> {
        std::iter::successors(Some(name), |name| self.views.get(name).copied())
            .take(4)
            .find(|name| TABLES.contains(name))
    }

    async fn is_reachable(&self, table: Name) -> bool {
        let grants = rows(&self.admin, "SHOW GRANTS").await;
        TABLES.iter().chain(&VIEWS).any(|name| {
            grants.iter().any(|grant| grant[0] == *name) && self.base(name) == Some(table)
        })
    }

    fn protect(&mut self, table: Name, columns: &[Name]) {
        self.tables.get_mut(table).unwrap().protected.extend(columns);
    }

    async fn create(&mut self, table: Name) {
        let columns: Vec<Name> =
            COLUMNS.into_iter().filter(|name| *name == "id" || self.rng.random_bool(0.8)).collect();
        let kind = self.pick(&["", "", "PU", "PUBLIC", "ingest"]);
        let listed = self.pick(&columns);
        let has_list = kind == "PU" && self.rng.random_bool(0.5);
        let is_made = if kind == "ingest" {
            let values: ArrayRef = Arc::new(Int64Array::from(vec![1]));
            let batch =
                RecordBatch::try_from_iter(columns.iter().map(|name| (name, Arc::clone(&values))))
                    .unwrap();
            let ingest =
                Ingest { table: table.into(), may_create: true, may_append: false, replaces: true };
            self.history.push(format!("-- try to ingest {table} {columns:?}"));
            self.admin
                .0
                .ingest(ingest, batch.schema(), futures::stream::iter([Ok(batch)]).boxed())
                .await
                .is_ok()
        } else {
            let mut parts: Vec<String> =
                columns.iter().map(|name| format!("{name} BIGINT")).collect();
            parts.extend((kind == "PU").then(|| "PAC_KEY (id)".into()));
            parts.extend(has_list.then(|| format!("PROTECTED ({listed})")));
            self.succeeds(format!("CREATE OR REPLACE {kind} TABLE {table} ({})", parts.join(", ")))
                .await
        };
        if !is_made {
            return;
        }
        let said = self.tables.entry(table).or_default();
        said.protected.retain(|column| columns.contains(column));
        if !said.is_public && !said.protected.is_empty() {
            said.protected.extend(columns.iter().filter(|column| !said.columns.contains(column)));
        }
        if kind == "PU" {
            said.protected.extend(if has_list { vec!["id", listed] } else { columns.clone() });
            said.has_list = has_list;
            said.is_public = false;
        } else if kind == "PUBLIC" {
            *said = Said { is_public: true, ..Said::default() };
        }
        said.columns = columns;
    }

    async fn alter(&mut self, table: Name) {
        let column = self.pick(&COLUMNS);
        let parent = self.pick(&TABLES);
        let theirs = self.pick(&COLUMNS);
        let link = format!("ADD PAC_LINK ({column}) REFERENCES {parent} ({theirs})");
        let protect = format!("ADD PROTECTED ({column})");
        let unprotect = format!("DROP PROTECTED ({column})");
        let changes = [
            "SET PUBLIC",
            "UNSET PUBLIC",
            "SET PU",
            "UNSET PU",
            "ADD PAC_KEY (id)",
            "DROP PAC_KEY",
            "DROP PAC_LINK",
            &link,
            &link,
            &link,
            &protect,
            &unprotect,
        ];
        let change = *changes.choose(&mut self.rng).unwrap();
        if !self.succeeds(format!("ALTER TABLE {table} {change}")).await {
            return;
        }
        let is_reachable = self.is_reachable(table).await;
        if change == link && !self.tables[parent].is_public {
            self.protect(parent, &[theirs]);
        }
        let said = self.tables.get_mut(table).unwrap();
        said.is_public &=
            !["ADD", "SET", "UNSET PUBLIC"].iter().any(|word| change.starts_with(word));
        if change == "SET PUBLIC" {
            *said = Said { is_public: true, columns: said.columns.clone(), ..Said::default() };
        } else if change == "SET PU" && !said.has_list {
            said.protected.extend(&said.columns);
        } else if change == "ADD PAC_KEY (id)" {
            said.protected.insert("id");
        } else if change == unprotect {
            said.protected.remove(column);
            said.has_list = true;
        } else if change == link {
            said.protected.insert(column);
        } else if change == protect {
            // The first list, given before any grant, declares the other columns open.
            if !said.has_list && !is_reachable {
                said.protected.clear();
            }
            said.protected.insert(column);
            said.has_list = true;
        }
    }

    async fn step(&mut self) {
        let table = self.pick(&TABLES);
        let view = self.pick(&VIEWS);
        let either = self.pick(&[table, table, view]);
        match self.rng.random_range(0..20) {
            0..5 => self.create(table).await,
            5..13 => self.alter(table).await,
            13 if self.succeeds(format!("DROP TABLE {table}")).await => {
                drop(self.tables.remove(table))
            }
            14 | 15
                if self
                    .succeeds(format!("CREATE OR REPLACE VIEW {view} AS SELECT * FROM {either}"))
                    .await =>
            {
                self.views.insert(view, either);
            }
            16 => drop(self.succeeds("GRANT SELECT ON ALL TABLES TO ana".into()).await),
            17 => drop(self.succeeds(format!("REVOKE SELECT ON {either} FROM ana")).await),
            18 | 19 => drop(self.succeeds(format!("GRANT SELECT ON {either} TO ana")).await),
            _ => {}
        }
    }

    /// Returns how many tables could be read whole, and how many columns could be grouped by.
    async fn check(&self) -> [usize; 2] {
        let mut opened = [0, 0];
        let granted = rows(&self.analyst, "SELECT table_name FROM information_schema.tables").await;
        for name in
            TABLES.into_iter().chain(VIEWS).filter(|name| granted.contains(&vec![name.to_string()]))
        {
            let Some(said) = self.base(name).and_then(|table| self.tables.get(table)) else {
                continue;
            };
            let history = self.history.join(";\n");
            if self.analyst.rows(&format!("SELECT * FROM {name}")).await.is_ok() {
                assert!(said.is_public, "the rows of {name} are open after\n{history}");
                opened[0] += 1;
                continue;
            }
            for column in &said.columns {
                let query = format!("SELECT {column}, count(*) FROM {name} GROUP BY 1");
                if self.analyst.0.describe(&query, Some(Vec::new())).await.is_ok() {
                    assert!(
                        !said.protected.contains(column),
                        "{name}.{column} is open after\n{history}"
                    );
                    opened[1] += 1;
                }
            }
        }
        opened
    }
}

#[test]
fn no_sequence_of_statements_opens_what_none_of_them_names() {
    run(async {
        let seeds = std::env::var("PACFLIGHT_POLICY_RUNS").map_or(12, |runs| runs.parse().unwrap());
        let mut opened = [0, 0];
        for seed in 0..seeds {
            let engine = Engine::open(Config::in_memory().unwrap()).await.unwrap();
            let admin = Embedded(engine.embedded_session());
            rows(&admin, "CREATE USER ana PASSWORD 'secret'").await;
            let mut run = Run {
                admin,
                analyst: signed_in(&engine, "ana", "secret").await,
                rng: ChaCha8Rng::seed_from_u64(seed),
                tables: BTreeMap::new(),
                views: BTreeMap::new(),
                history: Vec::new(),
            };
            for _ in 0..120 {
                let before = run.history.len();
                run.step().await;
                if run.history.len() > before {
                    let found = run.check().await;
                    opened = [opened[0] + found[0], opened[1] + found[1]];
                }
            }
        }
        assert!(opened.iter().all(|&count| count > 50), "too little was ever open: {opened:?}");
    });
}

#[test]
fn a_described_plan_is_not_used_once_a_grant_or_a_setting_has_changed() {
    run(async {
        let admin = embedded().await;
        let setup = "CREATE PU TABLE t (id INT, PAC_KEY (id)); INSERT INTO t SELECT * FROM generate_series(1, 99);
            CREATE USER ann PASSWORD 'a long password'; GRANT SELECT ON t TO ann";
        rows(&admin, setup).await;
        let analyst = signed_in(admin.0.engine(), "ann", "a long password").await;
        let query = "SELECT count(*) FROM t";
        let after = async |user: &Embedded, change: &str| {
            let plan = user.0.describe(query, Some(Vec::new())).await.unwrap().plan;
            rows(&admin, change).await;
            user.0
                .execute_described(query, Vec::new(), plan)
                .await
                .map(|outcome| outcome.receipt.level)
        };
        assert_eq!(after(&admin, "SELECT 1").await.unwrap(), Some(Level::Guarded));
        assert_eq!(after(&admin, "SET pac_level = 'strict'").await.unwrap(), Some(Level::Strict));
        let refusal = after(&analyst, "REVOKE SELECT ON t FROM ann").await.unwrap_err();
        assert_eq!(refusal.kind(), "not-granted");
    });
}
