//! What a benchmark has found, as JSON, Markdown and SVG.

use std::path::Path;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

use crate::{Result, plot};

#[derive(Serialize)]
#[serde(untagged)]
pub enum Cell {
    Text(String),
    Number(Option<f64>),
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<f64> for Cell {
    fn from(number: f64) -> Self {
        Self::Number(Some(number).filter(|number| number.is_finite()))
    }
}

impl Cell {
    pub fn number(&self) -> Option<f64> {
        if let Self::Number(number) = self { *number } else { None }
    }
}

impl std::fmt::Display for Cell {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::Text(ref text) => f.write_str(&text.replace(['|', '\n'], " ")),
            Self::Number(None) => f.write_str("–"),
            Self::Number(Some(number)) if number.fract() == 0.0 => write!(f, "{number}"),
            Self::Number(Some(number)) => write!(
                f,
                "{number:.*}",
                (2.0 - number.abs().log10().floor()).clamp(0.0, 6.0) as usize
            ),
        }
    }
}

#[derive(Serialize)]
pub struct Table {
    pub title: String,
    pub columns: Vec<String>,
    /// The first cell names the row.
    pub rows: Vec<Vec<Cell>>,
    #[serde(skip)]
    pub plotted: bool,
}

impl Table {
    pub fn new(title: impl Into<String>, columns: &[&str]) -> Self {
        Self {
            title: title.into(),
            columns: columns.iter().map(|&name| name.to_owned()).collect(),
            rows: Vec::new(),
            plotted: false,
        }
    }

    pub fn plotted(self) -> Self {
        Self { plotted: true, ..self }
    }

    pub fn push(&mut self, name: &str, numbers: impl IntoIterator<Item = f64>) {
        self.rows
            .push([name.into()].into_iter().chain(numbers.into_iter().map(Cell::from)).collect());
    }

    fn markdown(&self) -> String {
        let line = |cells: Vec<String>| format!("| {} |\n", cells.join(" | "));
        let rows: String =
            self.rows.iter().map(|row| line(row.iter().map(Cell::to_string).collect())).collect();
        format!(
            "\n## {}\n\n{}|{}\n{rows}",
            self.title,
            line(self.columns.clone()),
            "---|".repeat(self.columns.len())
        )
    }
}

#[derive(Serialize)]
pub struct Report {
    name: String,
    machine: String,
    tables: Vec<Table>,
    /// Checks that did not hold.
    pub failures: Vec<String>,
}

impl Report {
    pub fn new(name: impl Into<String>, tables: Vec<Table>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let machine = format!(
            "{cores} {} cores, {:?} kernels",
            std::env::consts::ARCH,
            pac_core::cpu::Isa::detected()
        );
        Self { name: name.into(), machine, tables, failures: Vec::new() }
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let tables: String = self.tables.iter().map(Table::markdown).collect();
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
