//! ClickBench: a sample of its table, grown by copies in which every user is a new one.

use std::path::PathBuf;

use pacflight::Embedded;
use pacflight::terminal::{Connection, split};

use crate::Result;
use crate::report::progress;
use crate::workload::{Workload, quoted};

const ROWS_PER_FILE: usize = 1_000_000;
const HITS: &str =
    r#"SELECT * REPLACE (CAST(CAST("EventDate" AS INTEGER) AS DATE) AS "EventDate") FROM hits_raw"#;
const ONE_WORLD: &str =
    r#"WITH hits AS (SELECT * FROM public.hits WHERE (pac_hash("UserID") >> {j}) % 2 = 1)"#;
const POLICY: [&str; 3] = [
    r#"ALTER TABLE hits_raw ADD PAC_KEY ("UserID")"#,
    "ALTER TABLE hits_raw SET PU",
    r#"ALTER TABLE hits_raw ADD PROTECTED ("ClientIP")"#,
];

/// Where the sample is, and what it is grown to.
#[derive(clap::Args)]
pub struct ClickBenchData {
    /// A folder with ClickBench's queries.sql, and some of its rows as Parquet
    pub folder: PathBuf,
    /// How many rows to grow the sample to
    #[arg(long, default_value_t = 10_000_000)]
    pub rows: usize,
    /// The folder or s3:// URL under which data is generated, if it is not there yet
    #[arg(long, default_value = "bench/data")]
    pub location: String,
}

impl ClickBenchData {
    /// Generates the files that are missing first.
    pub async fn workload(&self) -> Result<Workload> {
        let file = self.folder.join("queries.sql");
        let text = std::fs::read_to_string(&file)
            .map_err(|error| format!("cannot read ClickBench's {}: {error}", file.display()))?;
        let name = format!("clickbench-{}", self.rows);
        let root = if self.location.contains("://") {
            self.location.clone()
        } else {
            std::path::absolute(&self.location)?.to_string_lossy().into_owned()
        };
        let folder = format!("{}/{name}/", root.trim_end_matches('/'));
        self.grow(&folder).await?;
        Ok(Workload {
            name,
            tables: vec![("hits_raw".to_owned(), folder)],
            views: vec![("hits".to_owned(), HITS.to_owned())],
            unit: "hits_raw".to_owned(),
            policy: POLICY.map(str::to_owned).into(),
            one_world: ONE_WORLD.to_owned(),
            queries: split(&text)
                .all()
                .zip(1..)
                .map(|(query, number)| (format!("Q{number}"), query.to_owned()))
                .collect(),
        })
    }

    /// Writes the copies into `folder`. A file that can be opened there already is kept.
    async fn grow(&self, folder: &str) -> Result<()> {
        let db = Embedded::open(pac_engine::Config::in_memory()?).await?;
        let sample = quoted(&self.folder.join("*.parquet").to_string_lossy());
        db.rows(&format!(
            "CREATE EXTERNAL TABLE sample STORED AS PARQUET LOCATION {sample} OPTIONS \
             ('binary_as_string' 'true')"
        ))
        .await?;
        let sample_rows =
            db.rows("SELECT count(*) FROM sample").await?[0][0].parse::<usize>()?.max(1);
        let copies = self.rows.div_ceil(sample_rows);
        let per_file = ROWS_PER_FILE.div_ceil(sample_rows);
        let bar = progress("generating", copies);
        for first in (0..copies).step_by(per_file) {
            let file = quoted(&format!("{folder}part-{first:06}.parquet"));
            let end = copies.min(first + per_file);
            if db
                .rows(&format!(
                    "CREATE EXTERNAL TABLE part_{first} STORED AS PARQUET LOCATION {file}"
                ))
                .await
                .is_err()
            {
                let copy = |number: usize| {
                    let user = format!(r#""UserID" + {number} * 1000000007"#);
                    format!(r#"SELECT * REPLACE ({user} AS "UserID") FROM sample"#)
                };
                let rows = (first..end).map(copy).collect::<Vec<_>>().join(" UNION ALL ");
                db.rows(&format!("COPY ({rows}) TO {file}")).await?;
            }
            bar.set_position(end as u64);
        }
        Ok(())
    }
}
