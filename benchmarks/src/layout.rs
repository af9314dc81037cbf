//! What it takes to make a layout of TPC-H, and to keep it fresh.

use std::path::Path;

use tempfile::TempDir;

use crate::Result;
use crate::contenders::{Contender, Deployment, DuckDb, DuckDbTables};
use crate::report::{MIB, Report};
use crate::scale::peak_bytes;
use crate::table::ReportTable;
use crate::tpch::TpchData;
use crate::workload::quoted;

/// One customer in a hundred comes again under a new key, with all their orders and items.
const NEW_ROWS: [(&str, &str); 3] = [
    (
        "customer",
        "SELECT * REPLACE (-c_custkey AS c_custkey) FROM customer WHERE c_custkey % 100 = 1",
    ),
    (
        "lineitem",
        "SELECT * REPLACE (-l_orderkey AS l_orderkey) FROM lineitem \
         WHERE l_orderkey IN (SELECT o_orderkey FROM orders WHERE o_custkey % 100 = 1)",
    ),
    (
        "orders",
        "SELECT * REPLACE (-o_orderkey AS o_orderkey, -o_custkey AS o_custkey) FROM orders WHERE o_custkey % 100 = 1",
    ),
];

/// The flags of `layout`.
#[derive(clap::Args)]
pub struct LayoutOptions {
    /// It must be on this machine
    #[command(flatten)]
    data: TpchData,
    /// The scheduler's
    #[arg(long, default_value = "2GB")]
    memory_limit: String,
    /// A Python that has DuckDB
    #[arg(long, value_name = "PYTHON", default_value = "python3")]
    duckdb: String,
}

pub async fn run(options: &LayoutOptions) -> Result<Report> {
    let mut workload = options.data.workload().await?;
    // New files go beside links to the old ones.
    let scratch = TempDir::new_in(&options.data.location)?;
    let root = std::path::absolute(scratch.path())?;
    for (table, folder) in &mut workload.tables {
        let linked = root.join(&table);
        std::fs::create_dir(&linked)?;
        for file in std::fs::read_dir(Path::new(folder))? {
            let file = file?;
            std::fs::hard_link(file.path(), linked.join(file.file_name()))?;
        }
        *folder = format!("{}/", linked.display());
    }
    let mut table = ReportTable::new(
        format!("{}: a layout's costs", workload.name),
        &["step", "seconds", "MiB stored", "peak MiB"],
    );

    let mut duckdb = DuckDb::open(&options.duckdb, &workload, DuckDbTables::Files).await?;
    let file = root.join("tables.duckdb");
    let mut seconds =
        duckdb.time(&format!("ATTACH {} AS stored", quoted(&file.to_string_lossy()))).await?;
    for (name, _) in NEW_ROWS {
        seconds += duckdb.time(&format!("CREATE TABLE stored.{name} AS FROM {name}")).await?;
    }
    seconds += duckdb.time("CHECKPOINT stored").await?;
    table.push(
        "DuckDB loads the same tables",
        [seconds, file.metadata()?.len() as f64 / MIB, f64::NAN],
    );
    drop(duckdb);

    let memory_limit = Some(options.memory_limit.clone());
    let database = Deployment { executors: Some(0), memory_limit, ..Deployment::default() }
        .open(&workload)
        .await?;
    let peak = || database.processes().into_iter().map(peak_bytes).sum::<f64>() / MIB;
    let layout = database.create_layout(&workload).await?;
    table.push("CREATE LAYOUT", [layout.seconds, layout.bytes / MIB, peak()]);

    let mut admin = database.session(&["SET pac_output = 'exact'"]).await?;
    for (name, rows) in NEW_ROWS {
        let file = root.join(name).join("new.parquet");
        admin.rows(&format!("COPY ({rows}) TO {}", quoted(&file.to_string_lossy()))).await?;
    }
    let seconds = admin.time("REFRESH LAYOUT ON customer").await?;
    let bytes: f64 = admin.rows("SHOW LAYOUTS").await?[0][2].parse()?;
    table.push("REFRESH LAYOUT after 1% more rows", [seconds, bytes / MIB, peak()]);
    Ok(Report::new(format!("{}-layout", workload.name), vec![table]))
}
