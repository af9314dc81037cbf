//! TPC-H as a workload.

use pacflight::Embedded;
use pacflight::terminal::Connection;
use pacflight::tpch::{POLICY, TABLES, generate, query};

use crate::Result;
use crate::report::progress;
use crate::workload::{Workload, quoted};

const ONE_WORLD: &str = "WITH \
    customer AS (SELECT * FROM public.customer WHERE (pac_hash(c_custkey) >> {j}) % 2 = 1), \
    orders AS (SELECT * FROM public.orders WHERE (pac_hash(o_custkey) >> {j}) % 2 = 1), \
    lineitem AS (SELECT * FROM public.lineitem \
        WHERE l_orderkey IN (SELECT o_orderkey FROM orders))";

/// The size of the data, and where it is kept.
#[derive(clap::Args)]
pub struct TpchData {
    /// The scale factor
    #[arg(long, default_value_t = 1.0)]
    pub scale: f64,
    /// The folder or s3:// URL under which data is generated, if it is not there yet
    #[arg(long, default_value = "bench/data")]
    pub location: String,
}

/// `workload` with a UUID, as text, for each customer's key. It writes the two tables that have one.
pub async fn with_uuid_keys(mut workload: Workload) -> Result<Workload> {
    let db = Embedded::open(pac_engine::Config::in_memory()?).await?;
    for (table, folder) in &mut workload.tables {
        let key = match table.as_str() {
            "customer" => "c_custkey",
            "orders" => "o_custkey",
            _ => continue,
        };
        let declare = |name: &str, folder: &str| {
            format!("CREATE EXTERNAL TABLE {name} STORED AS PARQUET LOCATION {}", quoted(folder))
        };
        let copy = format!("{}_uuid/", folder.trim_end_matches('/'));
        if db.rows(&declare(&format!("{table}_uuid"), &copy)).await.is_err()
            || db.rows(&format!("SELECT 1 FROM {table}_uuid LIMIT 1")).await?.is_empty()
        {
            let uuid = format!(
                "regexp_replace(md5(CAST({key} AS TEXT)), '(.{{8}})(.{{4}})(.{{4}})(.{{4}})', '\\1-\\2-\\3-\\4-')"
            );
            let file = quoted(&format!("{copy}all.parquet"));
            db.rows(&declare(table, folder)).await?;
            db.rows(&format!("COPY (SELECT * REPLACE ({uuid} AS {key}) FROM {table}) TO {file}"))
                .await?;
        }
        *folder = copy;
    }
    Ok(workload)
}

impl TpchData {
    /// Generates the files that are missing first.
    pub async fn workload(&self) -> Result<Workload> {
        if !(0.001..=100_000.0).contains(&self.scale) {
            return Err("the scale factor must be from 0.001 to 100000".into());
        }
        let name = format!("tpch-sf{}", self.scale);
        let bar = progress("generating", 1);
        let folder = format!("{}/{name}", self.location.trim_end_matches('/'));
        let show = |done: usize, all: usize| {
            bar.set_length(all as u64);
            bar.set_position(done as u64);
        };
        generate(&folder, self.scale, show).await?;
        let folder = if folder.contains("://") {
            folder
        } else {
            std::path::absolute(folder)?.to_string_lossy().into_owned()
        };
        Ok(Workload {
            name,
            tables: TABLES.map(|table| (table.to_owned(), format!("{folder}/{table}/"))).into(),
            views: Vec::new(),
            unit: "customer".to_owned(),
            policy: POLICY.map(str::to_owned).into(),
            one_world: ONE_WORLD.to_owned(),
            queries: (1..=22).map(|number| (format!("Q{number}"), query(number))).collect(),
        })
    }
}
