//! A CSV file's layout: its delimiter, and which row is its header.

use std::io::Read;

use arrow::datatypes::Field;

use super::cells::looks_like_data;
use super::records::{MAX_TITLE_ROWS, TextFile, header_names, normalize_name};
use super::{Csv, Dialect, Hints};
use crate::error::Result;

const DELIMITERS: [u8; 4] = [b'\t', b';', b'|', b','];
const SAMPLE_BYTES: u64 = 1 << 20;
const SAMPLE_ROWS: usize = 500;

/// The first rows that are not empty, split by one delimiter.
struct Sample {
    delimiter: u8,
    rows: Vec<Row>,
    /// The most common number of fields.
    width: usize,
    /// The share of rows with that many.
    regularity: f64,
}

struct Row {
    line: u64,
    fields: Vec<String>,
}

impl Row {
    fn filled(&self) -> usize {
        self.fields.iter().filter(|field| !field.is_empty()).count()
    }
}

impl Sample {
    fn new(text: &[u8], csv: &Csv) -> Self {
        let records = csv.reader(text).into_byte_records().map_while(std::result::Result::ok);
        let row = |record: csv::ByteRecord| {
            let decode = |field: &[u8]| {
                std::str::from_utf8(field).map_or_else(
                    |_| encoding_rs::WINDOWS_1252.decode(field).0.trim().to_owned(),
                    |text| text.trim().to_owned(),
                )
            };
            Row {
                line: record.position().map_or(0, csv::Position::line),
                fields: record.iter().map(decode).collect(),
            }
        };
        let is_wanted = |row: &Row| {
            row.filled() > 0
                && row.line > csv.skip_rows as u64
                && !row.fields[0].starts_with("sep=")
        };
        let rows: Vec<Row> = records.map(row).filter(is_wanted).take(SAMPLE_ROWS).collect();
        let count = |width: usize| rows.iter().filter(|row| row.fields.len() == width).count();
        let width = rows
            .iter()
            .map(|row| row.fields.len())
            .max_by_key(|&width| (count(width), width))
            .unwrap_or(0);
        Self {
            delimiter: csv.delimiter,
            regularity: count(width) as f64 / rows.len().max(1) as f64,
            width,
            rows,
        }
    }

    /// The first row that is about as full as the fullest; a title has a cell or two.
    fn header(&self) -> usize {
        let fullest = self
            .rows
            .iter()
            .filter(|row| row.fields.len() >= self.width)
            .map(Row::filled)
            .max()
            .unwrap_or(0)
            .min(self.width);
        // A data frame's index has no name, so the first cell may be empty.
        let is_full = |row: &Row| {
            row.filled() + usize::from(row.fields[0].is_empty()) >= fullest
                || (row.filled() > 2 && row.filled() * 2 > fullest)
        };
        self.rows.iter().take(MAX_TITLE_ROWS).position(is_full).unwrap_or(0)
    }

    /// Whether row `index` differs from those below it as a header does: `None` if all is text.
    fn heads_the_rest(&self, index: usize) -> Option<bool> {
        let (row, below) = self.rows.get(index..)?.split_first()?;
        let is_typed = |&column: &usize| {
            let mut values = below
                .iter()
                .filter_map(|row| row.fields.get(column))
                .filter(|value| !super::cells::is_null_word(value))
                .peekable();
            values.peek().is_some() && values.all(|value| looks_like_data(value))
        };
        let is_name = |column: usize| {
            !looks_like_data(&row.fields[column])
                && !super::cells::is_null_word(&row.fields[column])
        };
        (0..row.fields.len()).filter(is_typed).map(is_name).max()
    }
}

fn choose_delimiter(file: &TextFile, text: &[u8], csv: &Csv) -> Result<Sample> {
    let sample = |delimiter| Sample::new(text, &Csv { delimiter, ..csv.clone() });
    if let Some(&[delimiter, ..]) = text.strip_prefix(b"sep=") {
        return Ok(sample(delimiter));
    }
    // Commas that the header lacks are decimal commas, or part of the text.
    let splits_header = |sample: &Sample| {
        sample.width > 1
            && (sample.header() == 0 || sample.heads_the_rest(sample.header()) != Some(false))
    };
    let mut samples: Vec<Sample> =
        DELIMITERS.map(sample).into_iter().filter(splits_header).collect();
    samples.sort_by(|a, b| b.regularity.total_cmp(&a.regularity));
    if let [best, second, ..] = &samples[..]
        && best.regularity == second.regularity
        && best.width <= second.width
    {
        let [first, second] =
            [best, second].map(|sample| (sample.delimiter as char).escape_default());
        return Err(file.unreadable(format!("both '{first}' and '{second}' could be its delimiter. Say which: OPTIONS ('delimiter' '{first}')")));
    }
    // A file of one column gets a delimiter that it does not hold.
    Ok(samples.into_iter().next().unwrap_or_else(|| {
        sample(DELIMITERS.into_iter().find(|delimiter| !text.contains(delimiter)).unwrap_or(0x1f))
    }))
}

/// Settles `dialect.csv`, and returns the header name of each of the table's columns.
pub fn detect(
    file: &TextFile,
    dialect: &mut Dialect,
    hints: &Hints,
    declared: &[Field],
) -> Result<Vec<String>> {
    let mut text = Vec::new();
    file.open(dialect)?
        .take(SAMPLE_BYTES)
        .read_to_end(&mut text)
        .map_err(|error| file.unreadable(error))?;
    let Some(csv) = &mut dialect.csv else { return Ok(Vec::new()) };
    csv.skip_rows = hints.skip_rows.unwrap_or(0);
    let sample = match hints.delimiter {
        Some(delimiter) => Sample::new(&text, &Csv { delimiter, ..csv.clone() }),
        None => choose_delimiter(file, &text, csv)?,
    };
    csv.delimiter = sample.delimiter;

    let wanted: Vec<String> = declared.iter().map(|column| normalize_name(column.name())).collect();
    let names_of = |row: &Row| header_names(row.fields.iter().map(String::as_str));
    let is_declared_header =
        |row: &Row| !wanted.is_empty() && wanted.iter().all(|name| names_of(row).contains(name));
    if hints.has_header != Some(false)
        && sample.rows.iter().take(MAX_TITLE_ROWS).any(is_declared_header)
    {
        return Ok(wanted);
    }
    let index = if hints.skip_rows.is_some() || hints.has_header == Some(false) {
        0
    } else {
        sample.header()
    };
    let Some(header) = sample.rows.get(index) else { return Err(file.unreadable("it is empty")) };
    // A delimiter at the end of every line makes no column.
    let width = sample.rows[index..]
        .iter()
        .filter_map(|row| row.fields.iter().rposition(|field| !field.is_empty()))
        .max()
        .map_or(0, |last| last + 1);
    let width = width.min(header.fields.len());
    csv.has_header = match (hints.has_header, sample.heads_the_rest(index)) {
        (Some(said), _) => said,
        (None, Some(true)) => true,
        (None, Some(false)) if !declared.is_empty() => false,
        (None, None)
            if declared.is_empty() && !header.fields.iter().any(|name| looks_like_data(name)) =>
        {
            true
        }
        (None, _) => {
            return Err(file.fault(header.line, "this could be the header or a row of data. Say which: OPTIONS ('has_header' 'true') or 'false'"));
        }
    };
    let second_is_all_names = sample.rows.get(index + 1).is_some_and(|row| {
        row.filled() >= width && !row.fields.iter().any(|field| looks_like_data(field))
    });
    if csv.has_header
        && hints.skip_rows.is_none()
        && second_is_all_names
        && sample.rows.len() > index + 3
        && sample.heads_the_rest(index + 1) == Some(true)
        && names_of(&sample.rows[index + 1]) != names_of(header)
    {
        let (first, second) = (header.line, sample.rows[index + 1].line);
        let what = format!(
            "this line or line {second} could be the header. Say how many lines stand above it: OPTIONS ('skip_rows' '{}') or '{}'",
            first - 1,
            second - 1
        );
        return Err(file.fault(first, what));
    }
    if !declared.is_empty() && declared.len() != width {
        return Err(file.unreadable(format!("it has {width} columns and the statement declares {}, with other names than its header", declared.len())));
    }
    let mut names = if csv.has_header {
        names_of(header)
    } else {
        header_names(std::iter::repeat_n("", width))
    };
    names.truncate(width);
    Ok(names)
}
