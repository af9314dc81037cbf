//! Prints results: rows on standard output, and all else on standard error.

use std::borrow::Cow;
use std::io::{BufWriter, IsTerminal, Write};
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::json::WriterBuilder;
use arrow::json::writer::LineDelimited;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use futures::TryStreamExt;
use indicatif::{ProgressBar, ProgressStyle};
use pacflight_client::{Answer, Error, Receipt};

use super::{Connection, table};

/// A quicker query shows no spinner.
const SPINNER_DELAY: Duration = Duration::from_millis(400);
const PROGRESS_EVERY: Duration = Duration::from_secs(1);

/// How rows are printed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum OutputFormat {
    Table,
    Csv,
    Json,
}

/// Runs statements and prints what they give.
pub struct Printer {
    pub format: OutputFormat,
    /// Whether to say how many rows each statement gave, and how long it took.
    pub timing: bool,
}

fn failed(error: impl std::fmt::Display) -> Error {
    Error::Failed(format!("cannot print the result: {error}"))
}

fn cells_with(batch: &RecordBatch, null: &str) -> Result<Vec<Vec<String>>, Error> {
    let options = FormatOptions::new().with_null(null);
    let columns = batch
        .columns()
        .iter()
        .map(|values| ArrayFormatter::try_new(values, &options))
        .collect::<Result<Vec<_>, _>>()
        .map_err(failed)?;
    Ok((0..batch.num_rows())
        .map(|row| columns.iter().map(|column| column.value(row).to_string()).collect())
        .collect())
}

/// Each row's values as text.
pub fn cells(batch: &RecordBatch) -> Result<Vec<Vec<String>>, Error> {
    cells_with(batch, "NULL")
}

/// `text` with its control characters spelled out, as in `\u001b`, so that no terminal obeys them.
/// Tabs and line breaks stay.
pub fn printable(text: &str) -> Cow<'_, str> {
    let is_obeyed = |&(index, letter): &(usize, char)| {
        letter.is_control() && !matches!(letter, '\t' | '\n') && !text[index..].starts_with("\r\n")
    };
    if !text.char_indices().any(|letter| is_obeyed(&letter)) {
        return text.into();
    }
    let spell = |letter: (usize, char)| {
        if is_obeyed(&letter) { format!("\\u{:04x}", u32::from(letter.1)) } else { letter.1.into() }
    };
    text.char_indices().map(spell).collect()
}

/// A spreadsheet would run text that starts like a formula, unless an apostrophe comes first.
fn csv_field(value: &str, is_text: bool) -> Cow<'_, str> {
    let is_plain_number = value
        .strip_prefix('-')
        .is_some_and(|digits| digits.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'));
    let is_formula = is_text
        && value.len() > 1
        && !is_plain_number
        && (value.starts_with(['\t', '\r'])
            || value.trim_start().starts_with(['=', '+', '-', '@']));
    let value = printable(value);
    if is_formula { format!("'{value}").into() } else { value }
}

/// Appends one line. Each value comes with whether it is text.
fn write_csv<'a>(
    out: &mut Vec<u8>,
    values: impl Iterator<Item = (&'a String, bool)> + Clone,
) -> Result<(), Error> {
    // A spreadsheet that splits at these would find a formula inside a value.
    let is_risky = values.clone().any(|(value, _)| value.contains([';', '\t']));
    let style = if is_risky { csv::QuoteStyle::NonNumeric } else { csv::QuoteStyle::Necessary };
    let mut writer =
        csv::WriterBuilder::new().quote_style(style).buffer_capacity(256).from_writer(out);
    writer
        .write_record(values.map(|(value, is_text)| csv_field(value, is_text).into_owned()))
        .map_err(failed)
}

/// What a noised result has cost, and what else the user should know.
pub fn footer(receipt: &Receipt) -> Option<String> {
    let noised = receipt.level.as_ref().filter(|_| receipt.verdict != "exact").map(|level| {
        let cost = match (receipt.verdict.as_str(), receipt.charge) {
            ("replayed", _) => "replayed, free".to_owned(),
            (_, 1) => "cost 1 cell".to_owned(),
            (_, cells) => format!("cost {cells} cells"),
        };
        let epsilon = receipt.epsilon.map(|epsilon| format!(", ε = {epsilon}")).unwrap_or_default();
        let cells = receipt.budget_left.map(|cells| format!(", {cells} left")).unwrap_or_default();
        let queries = match receipt.queries_left {
            Some(1) => "; 1 such query left".to_owned(),
            Some(queries) => format!("; {queries} such queries left"),
            None => String::new(),
        };
        format!("Noised ({level}{epsilon}): {cost}{cells}{queries}.")
    });
    let parts: Vec<String> = noised.into_iter().chain(receipt.notice.clone()).collect();
    (!parts.is_empty()).then(|| parts.join(" "))
}

/// Shows a spinner on a terminal while `work` takes long.
async fn spinning<T>(work: impl Future<Output = T>, asked: Option<&dyn Connection>) -> T {
    let mut work = std::pin::pin!(work);
    if let Ok(result) = tokio::time::timeout(SPINNER_DELAY, &mut work).await {
        return result;
    }
    if !std::io::stderr().is_terminal() {
        return work.await;
    }
    let style = |template: &str| {
        ProgressStyle::with_template(&format!("{template} for {{elapsed}}; Ctrl-C cancels"))
            .unwrap_or_else(|_| ProgressStyle::default_spinner())
    };
    let bar = ProgressBar::new(100).with_style(style("{spinner} running"));
    let bar = bar.with_finish(indicatif::ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(100));
    while let Some(connection) = asked {
        let ask_later = async {
            tokio::time::sleep(PROGRESS_EVERY).await;
            progress(connection).await
        };
        let share = tokio::select! {
            result = &mut work => return result,
            share = ask_later => share,
        };
        if let Some(share) = share {
            bar.set_style(style("{bar:30} {percent}%, running"));
            bar.set_position((share * 100.0) as u64);
        }
    }
    work.await
}

/// How far the newest statement is that can tell, from 0 to 1.
async fn progress(connection: &dyn Connection) -> Option<f64> {
    let answer = connection.query("SHOW QUERIES").await.ok()?;
    let started = answer.schema.index_of("started").ok()?;
    let progress = answer.schema.index_of("progress").ok()?;
    let rows = cells(answer.collect().await.ok()?.first()?).ok()?;
    let known = rows.iter().filter_map(|row| Some((&row[started], row[progress].parse().ok()?)));
    known.max_by_key(|(started, _)| *started).map(|(_, share)| share)
}

impl Printer {
    /// Asks for the safe error bars if it prints tables, where they add no column, and else gives
    /// them up. A user's own choice of all bars stays.
    pub async fn choose_error_bars(&self, connection: &dyn Connection) -> Result<(), Error> {
        let setting = connection.rows("SHOW pac_stddev").await?.concat();
        match (self.format == OutputFormat::Table, setting.last().map(String::as_str)) {
            (true, Some("false")) => connection.rows("SET pac_stddev = 'safe'").await.map(drop),
            (false, Some("safe")) => connection.rows("RESET pac_stddev").await.map(drop),
            _ => Ok(()),
        }
    }

    /// Prints a statement's rows, and then its timing and its footer.
    pub async fn run(&self, connection: &dyn Connection, sql: &str) -> Result<(), Error> {
        let started = Instant::now();
        let has_progress =
            sql.split_whitespace().nth(1).is_some_and(|word| word.eq_ignore_ascii_case("layout"));
        let answer = spinning(connection.query(sql), has_progress.then_some(connection)).await?;
        let receipt = answer.receipt.clone();
        let has_rows = !answer.schema.fields().is_empty();
        let rows =
            if has_rows { self.print(answer).await? } else { answer.collect().await.map(|_| 0)? };
        if self.timing {
            let plural = |count: u64| format!("{count} row{}", if count == 1 { "" } else { "s" });
            let done = match receipt.affected_rows {
                _ if has_rows => plural(rows as u64),
                Some(written @ 1..) => format!("{} written", plural(written)),
                _ => "Done".to_owned(),
            };
            eprintln!("{done} in {:.3} s.", started.elapsed().as_secs_f64());
        }
        footer(&receipt).into_iter().for_each(|footer| eprintln!("{}", printable(&footer)));
        Ok(())
    }

    /// Returns the number of rows.
    async fn print(&self, mut answer: Answer) -> Result<usize, Error> {
        let schema = answer.schema.clone();
        let mut count = 0;
        let mut table_rows = Vec::new();
        let is_text: Vec<bool> =
            schema.fields().iter().map(|field| !field.data_type().is_primitive()).collect();
        let mut text = Vec::new();
        if self.format == OutputFormat::Csv {
            write_csv(&mut text, schema.fields().iter().map(|field| (field.name(), true)))?;
        }
        while let Some(batch) = spinning(answer.try_next(), None).await? {
            count += batch.num_rows();
            match self.format {
                OutputFormat::Table => table_rows.extend(cells(&batch)?),
                OutputFormat::Json => WriterBuilder::new()
                    .with_explicit_nulls(true)
                    .build::<_, LineDelimited>(&mut text)
                    .write(&batch)
                    .map_err(failed)?,
                OutputFormat::Csv => {
                    for row in cells_with(&batch, "")? {
                        write_csv(&mut text, row.iter().zip(is_text.iter().copied()))?;
                    }
                }
            }
            if self.format == OutputFormat::Json {
                // JSON escapes only the first 32 of them by itself.
                text = printable(&String::from_utf8_lossy(&text)).into_owned().into_bytes();
            }
            if !emit(&std::mem::take(&mut text))? {
                return Ok(count);
            }
        }
        if self.format == OutputFormat::Table {
            text = table::of_result(&schema, table_rows).into_bytes();
        }
        emit(&text).map(|_| count)
    }
}

/// Returns false if the reader has gone, as `head` does.
fn emit(text: &[u8]) -> Result<bool, Error> {
    let mut out = BufWriter::new(std::io::stdout().lock());
    match out.write_all(text).and_then(|()| out.flush()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(false),
        other => other.map(|()| true).map_err(failed),
    }
}

#[cfg(test)]
mod tests {
    use super::write_csv;

    fn line(values: &[&str], is_text: bool) -> String {
        let values: Vec<String> = values.iter().map(|&value| value.to_owned()).collect();
        let mut out = Vec::new();
        write_csv(&mut out, values.iter().map(|value| (value, is_text))).unwrap();
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn formulas_stay_text_and_numbers_stay_numbers() {
        let texts = ["=1+1", " @cmd", "-2+3", "+49 30", "-5", "a,\"b\""];
        assert_eq!(line(&texts, true), "'=1+1,' @cmd,'-2+3,'+49 30,-5,\"a,\"\"b\"\"\"\n");
        assert_eq!(line(&["x;=1", "2"], true), "\"x;=1\",2\n");
        assert_eq!(line(&["-1e-7"], false), "-1e-7\n");
        assert_eq!(line(&[""], true), "\"\"\n");
    }
}
