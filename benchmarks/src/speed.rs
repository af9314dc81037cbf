//! Times a workload on several contenders. They take turns at each query, so that ratios hold on a
//! noisy machine.

use std::time::Instant;

use crate::Result;
use crate::contenders::{
    Contender, DataFusion, Deployment, DuckDb, DuckDbTables, LoadedDatabase, PerWorld,
};
use crate::report::{MIB, Report, geometric_mean, median, progress};
use crate::table::ReportTable;
use crate::workload::Workload;

const EXACT: &str = "SET pac_output = 'exact'";

/// How pacflight holds the tables.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Form {
    Files,
    Cached,
    Layout,
}

impl Form {
    /// What the names of its columns start with.
    fn prefix(self) -> &'static str {
        match self {
            Self::Files => "",
            Self::Cached => "cached ",
            Self::Layout => "layout ",
        }
    }
}

/// Each table of ratios: its denominator, and its numerators.
const RATIOS: [(&str, &[&str]); 13] = [
    ("DuckDB native", &["cached plain", "cached paper", "cached guarded", "layout guarded"]),
    ("plain", &["paper", "guarded"]),
    ("cached plain", &["cached paper", "cached guarded"]),
    ("DataFusion", &["plain", "paper", "guarded"]),
    ("DuckDB", &["plain", "paper", "guarded", "layout plain", "layout paper", "layout guarded"]),
    ("DuckDB on the layout", &["layout guarded"]),
    ("guarded", &["dp", "UUID guarded"]),
    ("cached guarded", &["cached dp", "UUID cached guarded"]),
    ("layout guarded", &["layout dp", "UUID layout guarded"]),
    ("cached dp", &["UUID cached dp"]),
    ("layout dp", &["UUID layout dp"]),
    ("dp", &["UUID dp"]),
    ("paper", &["64 runs"]),
];

/// The flags that `tpch` and `clickbench` share.
#[derive(clap::Args)]
pub struct SpeedOptions {
    #[command(flatten)]
    deployment: Deployment,
    /// Timed runs of each query, after one to warm up; the median counts
    #[arg(long, default_value_t = 5)]
    runs: usize,
    /// Only these queries, such as Q1,Q6
    #[arg(long, value_delimiter = ',')]
    queries: Vec<String>,
    /// Each gets a database of its own. On a cluster, a cache is of a layout
    #[arg(long, value_delimiter = ',', default_value = "files")]
    forms: Vec<Form>,
    /// Each run at dp draws on the default privacy budget, of 254 queries
    #[arg(long, value_delimiter = ',', default_value = "plain,paper,guarded", value_parser = ["plain", "paper", "guarded", "dp"])]
    levels: Vec<String>,
    /// Also time stock DataFusion; needs local files
    #[arg(long)]
    datafusion: bool,
    /// Also time DuckDB, on what each form is compared with, through this Python
    #[arg(long, value_name = "PYTHON", num_args = 0..=1, default_missing_value = "python3")]
    duckdb: Option<String>,
    /// Also time one plain run for each of the 64 worlds, once
    #[arg(long)]
    per_world: bool,
}

/// Each with the name of its column.
type Contenders = Vec<(String, Box<dyn Contender>)>;

/// The databases that have been opened, what has been set up in them, and what that took.
struct Field {
    databases: Vec<LoadedDatabase>,
    contenders: Contenders,
    preparations: ReportTable,
}

impl Field {
    /// Adds pacflight in one form, at each level. Returns the location of its layout, if it has one.
    async fn add(
        &mut self,
        prefix: &str,
        workload: &Workload,
        form: Form,
        options: &SpeedOptions,
    ) -> Result<Option<String>> {
        self.databases.push(options.deployment.open(workload).await?);
        let database = &self.databases[self.databases.len() - 1];
        let name = format!("{prefix}{}", form.prefix());
        let started = Instant::now();
        let mut location = None;
        match form {
            Form::Files => {}
            Form::Cached => {
                if options.deployment.executors.is_some_and(|count| count > 0) {
                    database.create_layout(workload).await?;
                }
                database.cache(workload).await?;
                self.preparations.push(name.trim(), [started.elapsed().as_secs_f64(), f64::NAN]);
            }
            Form::Layout => {
                let layout = database.create_layout(workload).await?;
                self.preparations.push(name.trim(), [layout.seconds, layout.bytes / MIB]);
                location = Some(layout.location);
            }
        }
        for level in &options.levels {
            let setting = if level == "plain" {
                EXACT.to_owned()
            } else {
                format!("SET pac_level = '{level}'")
            };
            self.contenders
                .push((format!("{name}{level}"), Box::new(database.session(&[&setting]).await?)));
        }
        Ok(location)
    }

    async fn add_all(
        &mut self,
        workload: &Workload,
        with_uuids: Option<&Workload>,
        options: &SpeedOptions,
    ) -> Result<()> {
        let mut layout = None;
        for &form in &options.forms {
            layout = self.add("", workload, form, options).await?.or(layout);
            if let Some(workload) = with_uuids {
                self.add("UUID ", workload, form, options).await?;
            }
        }
        if options.datafusion {
            self.contenders
                .push(("DataFusion".into(), Box::new(DataFusion::open(workload).await?)));
        }
        let reads_files = options.forms.iter().any(|form| *form != Form::Cached);
        let of_duckdb = [
            ("DuckDB", reads_files.then_some(DuckDbTables::Files)),
            (
                "DuckDB native",
                options.forms.contains(&Form::Cached).then_some(DuckDbTables::Native),
            ),
            ("DuckDB on the layout", layout.as_deref().map(DuckDbTables::Layout)),
        ];
        for (name, tables) in of_duckdb {
            let Some((python, tables)) = options.duckdb.as_ref().zip(tables) else { continue };
            let started = Instant::now();
            self.contenders
                .push((name.into(), Box::new(DuckDb::open(python, workload, tables).await?)));
            if tables == DuckDbTables::Native {
                self.preparations.push(name, [started.elapsed().as_secs_f64(), f64::NAN]);
            }
        }
        if options.per_world {
            let exact = self.databases[0].session(&[EXACT]).await?;
            let one_world = workload.one_world.clone();
            self.contenders.push(("64 runs".into(), Box::new(PerWorld { exact, one_world })));
        }
        Ok(())
    }
}

/// `with_uuids` is the same workload with other keys, which is timed beside it.
pub async fn run(
    workload: &Workload,
    with_uuids: Option<&Workload>,
    options: &SpeedOptions,
) -> Result<Report> {
    let preparations =
        ReportTable::new(format!("{}: preparation", workload.name), &["of", "seconds", "MiB"]);
    let mut field = Field { databases: Vec::new(), contenders: Vec::new(), preparations };
    let added = field.add_all(workload, with_uuids, options).await;
    let Field { databases, contenders, preparations } = field;
    let report = match added {
        Ok(()) => measure(workload, options, &databases[0], contenders, preparations).await,
        Err(error) => Err(error),
    };
    for database in databases {
        database.close().await?;
    }
    report
}

async fn measure(
    workload: &Workload,
    options: &SpeedOptions,
    database: &LoadedDatabase,
    mut contenders: Contenders,
    preparations: ReportTable,
) -> Result<Report> {
    let mut queries = workload.private_queries(database.session(&[]).await?.as_ref()).await?;
    queries.retain(|(name, _)| {
        options.queries.is_empty()
            || options.queries.iter().any(|wanted| wanted.eq_ignore_ascii_case(name))
    });
    if queries.is_empty() {
        return Err("no private query has one of those names".into());
    }
    let bar = progress("timing", queries.len() * (options.runs + 1));
    let mut results = Vec::new();
    for (name, query) in &queries {
        bar.set_message(name.clone());
        let mut times = vec![Vec::new(); contenders.len()];
        for run in 0..=options.runs {
            for ((contender, engine), times) in contenders
                .iter_mut()
                .zip(&mut times)
                .filter(|((name, _), _)| name != "64 runs" || run == 1)
            {
                let seconds = engine
                    .time(query)
                    .await
                    .map_err(|error| format!("{name} on {contender}: {error}"))?;
                times.extend((run > 0).then_some(seconds * 1e3));
            }
            bar.inc(1);
        }
        results.push((name.as_str(), times.into_iter().map(median).collect::<Vec<_>>()));
    }
    let names: Vec<&str> = contenders.iter().map(|(name, _)| name.as_str()).collect();
    let position = |name: &str| names.iter().position(|known| *known == name);
    let mut tables = vec![table(
        format!("{}: milliseconds", workload.name),
        &names,
        &results,
        |times, column| times[column],
    )];
    for (base, compared) in RATIOS {
        let (compared, above): (Vec<&str>, Vec<usize>) =
            compared.iter().filter_map(|&name| Some((name, position(name)?))).unzip();
        let Some(below) = position(base).filter(|_| !above.is_empty()) else { continue };
        tables.push(
            table(
                format!("{}: time ÷ {base}", workload.name),
                &compared,
                &results,
                |times, column| times[above[column]] / times[below],
            )
            .plotted(),
        );
    }
    if options.forms != [Form::Files] {
        tables.push(preparations);
    }
    Ok(Report::new(format!("{}-{}", workload.name, options.deployment.name()), tables))
}

/// A row for each query, and a last one with the geometric means.
fn table(
    title: String,
    columns: &[&str],
    results: &[(&str, Vec<f64>)],
    cell: impl Fn(&[f64], usize) -> f64,
) -> ReportTable {
    let mut table = ReportTable::new(title, &[&["query"], columns].concat());
    for (name, times) in results {
        table.push(name, (0..columns.len()).map(|column| cell(times, column)));
    }
    table.push(
        "mean",
        (0..columns.len())
            .map(|column| geometric_mean(results.iter().map(|(_, times)| cell(times, column)))),
    );
    table
}
