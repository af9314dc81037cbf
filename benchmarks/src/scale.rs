//! How time, memory and traffic grow with the data and with the number of executors.

use std::time::Duration;

use pacflight::terminal::Connection;

use crate::contenders::{Contender, Deployment};
use crate::report::{MIB, Report, median, progress};
use crate::table::ReportTable;
use crate::{Result, tpch};

/// The flags of `scale`.
#[derive(clap::Args)]
pub struct ScaleOptions {
    /// TPC-H scale factors
    #[arg(long, value_delimiter = ',', default_value = "1,10")]
    scales: Vec<f64>,
    /// Numbers of executors; with 0 the scheduler runs queries itself
    #[arg(long, value_delimiter = ',', default_value = "0,2")]
    executors: Vec<usize>,
    #[arg(long, value_delimiter = ',', default_value = "Q1,Q5,Q6,Q12")]
    queries: Vec<String>,
    /// Read the private tables from a layout. The peak then includes making it
    #[arg(long)]
    layout: bool,
    /// Timed runs of each query; the median counts
    #[arg(long, default_value_t = 3)]
    runs: usize,
    /// The folder or s3:// URL under which data is generated, if it is not there yet
    #[arg(long, default_value = "bench/data")]
    location: String,
}

/// NaN where there is no Linux to ask.
pub fn peak_bytes(process: u32) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default();
    let kilobytes = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<f64>().ok()
    });
    kilobytes.unwrap_or(f64::NAN) * 1024.0
}

async fn shuffle_bytes(db: &dyn Connection) -> Result<f64> {
    // Executors report with their next poll.
    tokio::time::sleep(Duration::from_millis(300)).await;
    let answer = db.query("SHOW EXECUTORS").await?;
    let column = answer.schema.index_of("shuffle_bytes")?;
    // The sum of nothing is minus zero, which adding zero makes plain.
    Ok(db
        .rows("SHOW EXECUTORS")
        .await?
        .iter()
        .filter_map(|row| row[column].parse::<f64>().ok())
        .sum::<f64>()
        + 0.0)
}

pub async fn run(options: &ScaleOptions) -> Result<Report> {
    let levels = [
        ("plain", "SET pac_output = 'exact'"),
        ("paper", "SET pac_level = 'paper'"),
        ("guarded", "SET pac_level = 'guarded'"),
    ];
    let queries = options.queries.join(", ");
    let titles = [
        format!("Seconds for {queries}"),
        "Peak MiB of the largest process".to_owned(),
        format!("MiB shuffled by {queries}"),
    ];
    let mut tables = titles
        .map(|title| ReportTable::new(title, &["run", "plain", "paper", "guarded"]).plotted());
    let bar = progress("timing", options.scales.len() * options.executors.len() * levels.len());
    for &scale in &options.scales {
        let workload =
            tpch::TpchData { scale, location: options.location.clone() }.workload().await?;
        for &executors in &options.executors {
            let mut results = Vec::new();
            for (_, setting) in levels {
                // A peak lasts for a process's life, so each level gets new ones.
                let database = Deployment { executors: Some(executors), ..Deployment::default() }
                    .open(&workload)
                    .await?;
                if options.layout {
                    database.create_layout(&workload).await?;
                }
                let mut session = database.session(&[setting]).await?;
                let shuffled_before = shuffle_bytes(session.as_ref()).await?;
                let mut seconds = 0.0;
                for (_, query) in
                    workload.queries.iter().filter(|(name, _)| options.queries.contains(name))
                {
                    let mut times = Vec::new();
                    for _ in 0..options.runs {
                        times.push(session.time(query).await?);
                    }
                    seconds += median(times);
                }
                let peak =
                    database.processes().into_iter().map(peak_bytes).fold(f64::NAN, f64::max);
                results.push([
                    seconds,
                    peak / MIB,
                    (shuffle_bytes(session.as_ref()).await? - shuffled_before)
                        / options.runs as f64
                        / MIB,
                ]);
                bar.inc(1);
            }
            for (index, table) in tables.iter_mut().enumerate() {
                table.push(
                    &format!("SF{scale}, {executors} executors"),
                    results.iter().map(|result| result[index]),
                );
            }
        }
    }
    Ok(Report::new("scale", tables.into()))
}
