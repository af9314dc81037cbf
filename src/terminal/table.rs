//! Rows as an aligned table.

use arrow::datatypes::Schema;
use comfy_table::{CellAlignment, Table};
use pac_common::ERROR_BAR;

/// What a table says of one column.
pub struct Heading {
    pub title: String,
    /// Numbers stand to the right.
    pub is_numeric: bool,
}

/// A result as a table. An error bar is shown as ± beside its value.
pub fn of_result(schema: &Schema, mut rows: Vec<Vec<String>>) -> String {
    let mut columns: Vec<Heading> = schema
        .fields()
        .iter()
        .map(|field| Heading {
            title: field.name().clone(),
            is_numeric: field.data_type().is_numeric(),
        })
        .collect();
    let is_bar = |&index: &usize| schema.field(index).metadata().contains_key(ERROR_BAR);
    for index in (1..columns.len()).rev().filter(is_bar) {
        columns.remove(index);
        for row in &mut rows {
            let stddev = row.remove(index);
            // Two digits say all that an error bar can.
            let short = stddev.parse().and_then(|bar: f64| format!("{bar:.1e}").parse::<f64>());
            if let Ok(bar) = short {
                row[index - 1] += &format!(" ± {}", format!("{bar:?}").trim_end_matches(".0"));
            }
        }
    }
    render(&columns, &rows)
}

/// Lines above and below the titles and below the rows, as Arrow prints them.
const STYLE: &str = "||--+-++|    ++++++";

/// The table's lines, each with its line break.
pub fn render(columns: &[Heading], rows: &[Vec<String>]) -> String {
    // Control characters in data must not reach a terminal.
    let shown =
        |cell: &String| cell.replace(|letter: char| letter.is_control() && letter != '\n', " ");
    let mut table = Table::new();
    table.load_preset(STYLE).set_header(columns.iter().map(|heading| shown(&heading.title)));
    table.add_rows(rows.iter().map(|row| row.iter().map(shown)));
    for (column, _) in
        table.column_iter_mut().zip(columns).filter(|(_, heading)| heading.is_numeric)
    {
        column.set_cell_alignment(CellAlignment::Right);
    }
    format!("{table}\n")
}
