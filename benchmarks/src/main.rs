//! `pacflight-bench`: speed, utility, privacy and coverage, measured on the real engine.
//!
//! **Internal to pacflight**: any release may change its arguments and reports.

mod answers;
mod clickbench;
mod contenders;
mod coverage;
mod kernels;
mod layout;
mod plot;
mod privacy;
mod report;
mod scale;
mod speed;
mod table;
mod tpch;
mod utility;
mod workload;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use report::Report;

#[global_allocator]
static ALLOCATOR: pacflight::Counted<mimalloc::MiMalloc> = pacflight::Counted(mimalloc::MiMalloc);

/// Any error will do, since it is only printed.
type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Measures pacflight. Use a release build on an idle machine.
#[derive(Parser)]
struct BenchArguments {
    /// The folder for the reports: JSON, Markdown and SVG
    #[arg(long, global = true, default_value = "bench/reports")]
    out: PathBuf,
    #[command(subcommand)]
    command: Benchmark,
}

/// The subcommands.
#[derive(Subcommand)]
enum Benchmark {
    /// Times the 16 private TPC-H queries
    Tpch {
        #[command(flatten)]
        data: tpch::TpchData,
        #[command(flatten)]
        options: speed::SpeedOptions,
        /// Also time the same tables with UUIDs for customers' keys
        #[arg(long)]
        uuid_keys: bool,
    },
    /// Times the private ClickBench queries
    Clickbench {
        #[command(flatten)]
        data: clickbench::ClickBenchData,
        #[command(flatten)]
        options: speed::SpeedOptions,
    },
    /// Times CREATE LAYOUT beside a load into DuckDB, and REFRESH LAYOUT after 1% more rows
    Layout(layout::LayoutOptions),
    /// Checks the exact results of all 22 TPC-H queries against the official ones at scale 1
    Answers {
        #[command(flatten)]
        data: tpch::TpchData,
        #[command(flatten)]
        deployment: contenders::Deployment,
    },
    /// Times the aggregate kernels beside the paper's, and measures accuracy and payloads
    Kernels(kernels::KernelOptions),
    /// Error, recall and precision of each private query
    Utility(utility::UtilityOptions),
    /// Time, peak memory and shuffle bytes by data size and number of executors
    Scale(scale::ScaleOptions),
    /// Success rates of known disclosure attempts at each level
    Privacy(privacy::PrivacyOptions),
    /// The verdict and the overhead of each query in a folder, on TPC-H
    Coverage(coverage::CoverageOptions),
}

async fn run(BenchArguments { out, command }: BenchArguments) -> Result<()> {
    let report: Report = match command {
        Benchmark::Tpch { data, options, uuid_keys } => {
            let workload = data.workload().await?;
            let with_uuids =
                if uuid_keys { Some(tpch::with_uuid_keys(workload.clone()).await?) } else { None };
            speed::run(&workload, with_uuids.as_ref(), &options).await?
        }
        Benchmark::Clickbench { data, options } => {
            speed::run(&data.workload().await?, None, &options).await?
        }
        Benchmark::Layout(options) => layout::run(&options).await?,
        Benchmark::Answers { data, deployment } => answers::run(&data, &deployment).await?,
        Benchmark::Kernels(options) => kernels::run(&options),
        Benchmark::Utility(options) => utility::run(&options).await?,
        Benchmark::Scale(options) => scale::run(&options).await?,
        Benchmark::Privacy(options) => privacy::run(&options).await?,
        Benchmark::Coverage(options) => coverage::run(&options).await?,
    };
    report.write(&out)?;
    if report.failures.is_empty() { Ok(()) } else { Err(report.failures.join("\n").into()) }
}

fn main() -> ExitCode {
    let arguments = BenchArguments::parse();
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build, so its times say little. Add --release.");
    }
    match pacflight::runtime()
        .map_err(Into::into)
        .and_then(|runtime| runtime.block_on(run(arguments)))
    {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
