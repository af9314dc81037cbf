//! TPC-H as Parquet, with the paper's policy, for the demo, the tests and the benchmarks.

use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use futures::{StreamExt, TryStreamExt};
use object_store::ObjectStoreExt;
use pac_common::Result;
use pac_storage::sources::StoreRegistry;
use pac_storage::upload::{Upload, write_parquet};
use pac_storage::warehouse::Warehouse;
use tpchgen::generators as rows;
use tpchgen_arrow as batches;

/// A table comes before those that it links to.
pub const TABLES: [&str; 8] =
    ["lineitem", "orders", "partsupp", "part", "customer", "supplier", "nation", "region"];

/// Customers are the units, and their orders and line items are linked to them.
pub const POLICY: [&str; 12] = [
    "ALTER TABLE customer ADD PAC_KEY (c_custkey)",
    "ALTER TABLE customer SET PU",
    "ALTER TABLE customer ADD PROTECTED (c_custkey, c_name, c_address, c_acctbal, c_comment)",
    "ALTER TABLE orders ADD PAC_LINK (o_custkey) REFERENCES customer (c_custkey)",
    "ALTER TABLE orders ADD PROTECTED (o_comment)",
    "ALTER TABLE lineitem ADD PAC_LINK (l_orderkey) REFERENCES orders (o_orderkey)",
    "ALTER TABLE lineitem ADD PROTECTED (l_comment)",
    "ALTER TABLE part SET PUBLIC",
    "ALTER TABLE partsupp SET PUBLIC",
    "ALTER TABLE supplier SET PUBLIC",
    "ALTER TABLE nation SET PUBLIC",
    "ALTER TABLE region SET PUBLIC",
];

/// By query, the specification's validation parameters.
const PARAMETERS: [&str; 22] = [
    "90",
    "15,BRASS,EUROPE",
    "BUILDING,1995-03-15",
    "1993-07-01",
    "ASIA,1994-01-01",
    "1994-01-01,0.06,24",
    "FRANCE,GERMANY",
    "BRAZIL,AMERICA,ECONOMY ANODIZED STEEL",
    "green",
    "1993-10-01",
    "GERMANY,0.0001",
    "MAIL,SHIP,1994-01-01",
    "special,requests",
    "1995-09-01",
    "1996-01-01",
    "Brand#45,MEDIUM POLISHED,49,14,23,45,19,3,36,9",
    "Brand#23,MED BOX",
    "300",
    "Brand#12,Brand#23,Brand#34,1,10,20",
    "forest,1994-01-01,CANADA",
    "SAUDI ARABIA",
    "13,31,23,29,30,18,17",
];

/// The query of this number, from 1 to 22. It panics on any other.
pub fn query(number: usize) -> String {
    let mut text = tpchgen::q_and_a::queries::query(number as i32)
        .unwrap_or_default()
        .replace("day (3)", "day");
    // DataFusion's own floats would put 0.06 + 0.01 just below 0.07.
    text = text.replace(":2 - 0.01 and :2 + 0.01", "0.05 and 0.07");
    // From the last, since `:1` is also the start of `:10`.
    for (index, value) in
        PARAMETERS[number - 1].split(',').enumerate().collect::<Vec<_>>().into_iter().rev()
    {
        text = text.replace(&format!(":{}", index + 1), value);
    }
    let statements: Vec<&str> = text.split(';').map(str::trim).collect();
    // Q15 creates a view, which becomes a CTE.
    if let Some((head, body)) =
        statements[0].strip_prefix("create view").and_then(|view| view.split_once(" as"))
    {
        return format!("with {head} as ({body}) {}", statements[1])
            .replace("revenue:s", "revenue");
    }
    let limit = match number {
        2 | 18 | 21 => " limit 100",
        3 => " limit 10",
        10 => " limit 20",
        _ => "",
    };
    format!("{}{limit}", statements[0])
}

/// The statements that declare the tables under `location` and their policy.
pub fn setup(location: &str) -> Vec<String> {
    let location = location.trim_end_matches('/').replace('\'', "''");
    let create = |table| {
        format!(
            "CREATE EXTERNAL TABLE IF NOT EXISTS {table} STORED AS PARQUET LOCATION \
             '{location}/{table}/'"
        )
    };
    TABLES.map(create).into_iter().chain(POLICY.map(str::to_owned)).collect()
}

/// The schema and the rows of one file.
type Part = (SchemaRef, Box<dyn Iterator<Item = Result<RecordBatch>> + Send>);

fn part(table: &str, scale: f64, part: i32, parts: i32) -> Part {
    macro_rules! generate {
        ($batches:ident, $rows:ident) => {{
            let batches = batches::$batches::new(rows::$rows::new(scale, part, parts));
            (batches.schema(), Box::new(batches.map(|batch| Ok(batch?))))
        }};
    }
    match table {
        "lineitem" => generate!(LineItemArrow, LineItemGenerator),
        "orders" => generate!(OrderArrow, OrderGenerator),
        "partsupp" => generate!(PartSuppArrow, PartSuppGenerator),
        "part" => generate!(PartArrow, PartGenerator),
        "customer" => generate!(CustomerArrow, CustomerGenerator),
        "supplier" => generate!(SupplierArrow, SupplierGenerator),
        "nation" => generate!(NationArrow, NationGenerator),
        _ => generate!(RegionArrow, RegionGenerator),
    }
}

/// Writes the files that are not there yet, under a folder or a URL. `progress`
/// hears how many are done, of how many.
pub async fn generate(location: &str, scale: f64, progress: impl Fn(usize, usize)) -> Result<()> {
    let target = Arc::new(Warehouse::open(location, &StoreRegistry::default())?);
    let parts_of = |table: &str| match table {
        "lineitem" => (4.0 * scale).ceil().max(4.0) as i32,
        "nation" | "region" | "supplier" => 1,
        _ => scale.ceil().max(2.0) as i32,
    };
    let files: Vec<_> = TABLES
        .iter()
        .flat_map(|&table| (1..=parts_of(table)).map(move |index| (table, index, parts_of(table))))
        .collect();
    let total = files.len();
    let write = |file: usize| {
        let (table, index, parts) = files[file];
        let target = Arc::clone(&target);
        tokio::spawn(async move {
            let path = target.path(&[table, &format!("part-{index:04}.parquet")]);
            if target.store.head(&path).await.is_err() {
                let (schema, batches) = part(table, scale, index, parts);
                write_parquet(
                    Upload::new(&target.store, &path),
                    schema,
                    futures::stream::iter(batches),
                )
                .await?;
            }
            Result::Ok(())
        })
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let written = futures::stream::iter(0..total).map(write).buffer_unordered(cores).enumerate();
    written.map(|(done, result)| result?.map(|()| progress(done + 1, total))).try_collect().await
}
