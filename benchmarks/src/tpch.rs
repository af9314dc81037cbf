//! TPC-H: its data, and its queries with the specification's validation parameters.

use pac_engine::tpch::{POLICY, TABLES, generate};

use crate::Result;
use crate::report::progress;
use crate::workload::Workload;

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

const ONE_WORLD: &str = "WITH \
    customer AS (SELECT * FROM public.customer WHERE (pac_hash(c_custkey) >> {j}) % 2 = 1), \
    orders AS (SELECT * FROM public.orders WHERE (pac_hash(o_custkey) >> {j}) % 2 = 1), \
    lineitem AS (SELECT * FROM public.lineitem WHERE l_orderkey IN (SELECT o_orderkey FROM orders))";

#[derive(clap::Args)]
pub struct Data {
    /// The scale factor
    #[arg(long, default_value_t = 1.0)]
    pub scale: f64,
    /// The folder or s3:// URL under which data is generated, if it is not there yet
    #[arg(long, default_value = "bench/data")]
    pub location: String,
}

fn query(number: usize) -> String {
    let mut text = tpchgen::q_and_a::queries::query(number as i32)
        .unwrap_or_default()
        .replace("day (3)", "day");
    // Floats would put 0.06 + 0.01 just below 0.07.
    text = text.replace(":2 - 0.01 and :2 + 0.01", "0.05 and 0.07");
    for (index, value) in
        PARAMETERS[number - 1].split(',').enumerate().collect::<Vec<_>>().into_iter().rev()
    {
        text = text.replace(&format!(":{}", index + 1), value);
    }
    let statements: Vec<&str> = text.split(';').map(str::trim).collect();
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

impl Data {
    pub async fn workload(&self) -> Result<Workload> {
        if !(0.001..=100_000.0).contains(&self.scale) {
            return Err("the scale factor must be from 0.001 to 100000".into());
        }
        let (name, bar) = (format!("tpch-sf{}", self.scale), progress("generating", 1));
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
            policy: POLICY.map(str::to_owned).into(),
            one_world: ONE_WORLD.to_owned(),
            queries: (1..=22).map(|number| (format!("Q{number}"), query(number))).collect(),
        })
    }
}
