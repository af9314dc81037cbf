//! What a benchmark has found, as JSON, Markdown and SVG.

use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::table::ReportTable;
use crate::{Result, plot};

pub const MIB: f64 = (1 << 20) as f64;

/// One benchmark's tables, and the machine that they were measured on.
#[derive(Serialize)]
pub struct Report {
    name: String,
    machine: String,
    tables: Vec<ReportTable>,
    /// Checks that did not hold.
    pub failures: Vec<String>,
}

impl Report {
    pub fn new(name: impl Into<String>, tables: Vec<ReportTable>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let machine = format!(
            "{cores} {} cores, {:?} kernels",
            std::env::consts::ARCH,
            pac_core::cpu::Isa::detected()
        );
        Self { name: name.into(), machine, tables, failures: Vec::new() }
    }

    /// Prints the report, and writes its files into `folder`.
    pub fn write(&self, folder: &Path) -> Result<()> {
        let tables: String = self.tables.iter().map(ReportTable::markdown).collect();
        let markdown = format!("# {}\n\nOn {}.\n{tables}", self.name, self.machine);
        println!("{markdown}");
        std::fs::create_dir_all(folder)
            .map_err(|error| format!("cannot create {}: {error}", folder.display()))?;
        std::fs::write(folder.join(format!("{}.md", self.name)), markdown)?;
        std::fs::write(
            folder.join(format!("{}.json", self.name)),
            serde_json::to_string_pretty(self)?,
        )?;
        for (table, number) in self.tables.iter().filter(|table| table.plotted).zip(1..) {
            plot::bars(table, &folder.join(format!("{}-{number}.svg", self.name)))?;
        }
        eprintln!("Wrote {}.* to {}.", self.name, folder.display());
        Ok(())
    }
}

/// A progress bar that clears itself when it ends.
pub fn progress(what: &str, steps: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} {wide_bar} {pos}/{len} {msg}")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(steps as u64)
        .with_style(style)
        .with_prefix(what.to_owned())
        .with_finish(ProgressFinish::AndClear)
}

/// Of the values that are numbers; NaN if none is.
pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<f64> = values.into_iter().filter(|value| !value.is_nan()).collect();
    values.sort_by(f64::total_cmp);
    match values.len() {
        0 => f64::NAN,
        count => values[(count - 1) / 2].midpoint(values[count / 2]),
    }
}

/// Of the values that are numbers; NaN if none is.
pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values
        .into_iter()
        .filter(|value| !value.is_nan())
        .fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / count
}

pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> f64 {
    mean(values.into_iter().map(f64::ln)).exp()
}
