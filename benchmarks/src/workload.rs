//! Tables and queries that any contender can run.

use pacflight::terminal::Connection;

use crate::Result;

/// A benchmark's tables, policy and queries.
#[derive(Clone)]
pub struct Workload {
    /// As it appears in file names.
    pub name: String,
    /// Each table's name and folder. A table comes before those that it links to.
    pub tables: Vec<(String, String)>,
    /// Each view's name and query.
    pub views: Vec<(String, String)>,
    /// The PU table.
    pub unit: String,
    /// The statements that declare the policy.
    pub policy: Vec<String>,
    /// A WITH clause that narrows the private tables to the world `{j}`.
    pub one_world: String,
    /// Each query's name and text.
    pub queries: Vec<(String, String)>,
}

/// `text` as a SQL literal.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// The statement that declares a table or a view, and the one that undoes it.
pub struct Declaration {
    pub create: String,
    pub undo: String,
}

impl Workload {
    /// The tables, parents first, and then the views.
    pub fn declarations(&self) -> Vec<Declaration> {
        let table = |(name, folder): &(String, String)| Declaration {
            create: format!(
                "CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION {}",
                quoted(folder)
            ),
            undo: format!("DROP TABLE {name}"),
        };
        let view = |(name, query): &(String, String)| Declaration {
            create: format!("CREATE VIEW {name} AS {query}"),
            undo: format!("DROP VIEW {name}"),
        };
        self.tables.iter().rev().map(table).chain(self.views.iter().map(view)).collect()
    }

    /// The queries that `db` answers privately.
    pub async fn private_queries(&self, db: &dyn Connection) -> Result<Vec<(String, String)>> {
        let mut private = Vec::new();
        for (name, query) in &self.queries {
            let verdict = db
                .rows(&format!("EXPLAIN PRIVACY {query}"))
                .await
                .map_err(|error| format!("{name}: {error}"))?;
            if verdict[0][0] == "private" {
                private.push((name.clone(), query.clone()));
            }
        }
        Ok(private)
    }
}
