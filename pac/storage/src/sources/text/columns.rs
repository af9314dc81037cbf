//! The types of a text table's columns: each is the narrowest that every value fits.

use std::cell::RefCell;
use std::ops::{ControlFlow, Range};

use arrow::datatypes::{DataType, Field, TimeUnit};
use chrono::Datelike;
use pac_common::{Error, Result, invalid};

use super::cells::{self, DATE_FORMATS, Precision, Spelling};
use super::file::TextFile;
use super::records::TextCell;
use super::{Dialect, Hints, TextColumn, read_rows};

/// Detection stops after this much text. Later values are still checked, when they are scanned.
const MAX_BYTES: usize = 1 << 30;

/// A float holds this many digits exactly.
const FLOAT_DIGITS: usize = 15;

/// Two digits are read as 1970 to 2069, but these are more likely years of birth.
const DOUBTFUL_YEARS: Range<i32> = 2040..2070;

/// What all of a column's values so far could be.
#[derive(Clone)]
struct Evidence {
    /// The first value, for messages.
    example: Option<String>,
    truth: bool,
    /// With a decimal point, and with a decimal comma.
    numbers: [Option<Numbers>; 2],
    /// A value that is a different number in the two.
    disputed: Option<String>,
    /// Some value is written like an identifier: 007, or +4930123456.
    identifier: bool,
    dates: Vec<String>,
    precision: Precision,
    /// Some date is of a year that two digits leave in doubt.
    has_doubtful_century: bool,
    /// All values are also dates that start with a year of two digits.
    may_start_with_year: bool,
}

/// What a column's numbers have shown so far, under one decimal mark.
#[derive(Clone, Copy, Default)]
struct Numbers {
    fractional: bool,
    beyond_i64: bool,
    beyond_float: bool,
}

impl Evidence {
    fn new(hints: &Hints) -> Self {
        let allowed = |comma: bool| {
            hints.decimal_comma.is_none_or(|said| said == comma).then(Numbers::default)
        };
        let dates =
            hints.date_format.iter().cloned().chain(DATE_FORMATS.map(str::to_owned)).collect();
        Self {
            example: None,
            truth: true,
            numbers: [allowed(false), allowed(true)],
            disputed: None,
            identifier: false,
            dates,
            precision: Precision::Date,
            has_doubtful_century: false,
            may_start_with_year: true,
        }
    }

    fn add(&mut self, cell: &TextCell, is_json: bool, is_declared: bool) {
        let value = cell.text.trim();
        if cells::is_null_word(value) {
            return;
        }
        self.example.get_or_insert_with(|| value.to_owned());
        let is_text = cell.is_string && !is_declared;
        self.truth = self.truth && !is_text && cells::truth(value).is_some();
        let mut read = [None, None];
        for (comma, numbers) in self.numbers.iter_mut().enumerate() {
            let Some(seen) = numbers else { continue };
            let is_possible = !is_text && (comma == 0 || !is_json || cell.is_string);
            let Some(number) = cells::number(value, comma == 1).filter(|_| is_possible) else {
                *numbers = None;
                continue;
            };
            let digits = number.trim_start_matches(['-', '+']);
            let is_whole = !digits.contains(['.', 'e', 'E']);
            self.identifier |= matches!(digits.as_bytes(), [b'0', b'0'..=b'9', ..])
                || (is_whole && number.starts_with('+') && digits.len() > 6);
            seen.fractional |= !is_whole;
            seen.beyond_i64 |= is_whole && number.parse::<i64>().is_err();
            seen.beyond_float |= is_whole && digits.len() > FLOAT_DIGITS;
            read[comma] = Some(number);
        }
        if let [Some(point), Some(comma)] = read
            && point != comma
        {
            self.disputed.get_or_insert_with(|| value.to_owned());
        }
        self.dates.retain(|format| {
            let Some((moment, precision)) = cells::moment(value, format) else { return false };
            self.precision = self.precision.max(precision);
            self.has_doubtful_century |= DOUBTFUL_YEARS.contains(&moment.year());
            true
        });
        self.may_start_with_year = self.may_start_with_year
            && value.as_bytes().get(2) == Some(&b'/')
            && cells::moment(value, "%y/%m/%d").is_some();
    }

    /// Whether the column's numbers have decimal commas, if it alone can tell.
    fn shows_decimal_comma(&self) -> Option<bool> {
        match self.numbers {
            [Some(_), None] => Some(false),
            [None, Some(_)] => Some(true),
            _ => None,
        }
    }

    fn shows_day_first(&self) -> Option<bool> {
        let [format] = &self.dates[..] else { return None };
        (format.starts_with("%d/")
            || format.starts_with("%m/")
            || format.starts_with("%d-%m")
            || format.starts_with("%m-"))
        .then(|| format.starts_with("%d"))
    }
}

/// What the columns that can tell agree on.
fn consensus(all: &[Evidence], shows: impl Fn(&Evidence) -> Option<bool>) -> Option<bool> {
    let mut votes = all.iter().filter(|evidence| evidence.example.is_some()).filter_map(shows);
    votes.next().filter(|first| votes.all(|vote| vote == *first))
}

/// Settles each column's type and spelling, by its own evidence and by what the other columns agree
/// on.
struct Judge<'a> {
    hints: &'a Hints,
    delimiter: Option<u8>,
    decimal_comma: Option<bool>,
    day_first: Option<bool>,
}

impl<'a> Judge<'a> {
    fn new(hints: &'a Hints, dialect: &Dialect, evidence: &[Evidence]) -> Self {
        Self {
            hints,
            delimiter: dialect.csv.as_ref().map(|csv| csv.delimiter),
            decimal_comma: consensus(evidence, Evidence::shows_decimal_comma),
            day_first: consensus(evidence, Evidence::shows_day_first),
        }
    }

    /// Gives a column that is not declared its spelling, and returns it with its type.
    fn settle(&self, column: &mut TextColumn, evidence: &Evidence) -> Result<Field> {
        let (data_type, spelling) = self.infer(&column.source, evidence)?;
        column.spelling = spelling;
        Ok(Field::new(&column.source, data_type, true))
    }

    fn decimal_comma(&self, name: &str, evidence: &Evidence) -> Result<bool> {
        // Where commas separate fields, decimals have points; semicolons suggest the opposite.
        let is_usual = |comma: &bool| *comma == (self.delimiter == Some(b';'));
        // Another column's "1,2" may be a list, so it cannot outvote that.
        let of_others = self.decimal_comma.filter(|comma| {
            is_usual(comma)
                || evidence.disputed.as_ref().is_none_or(|value| value.contains(',') == *comma)
        });
        match (evidence.shows_decimal_comma().or(of_others), &evidence.disputed) {
            (Some(comma), _) => Ok(comma),
            (None, None) => Ok(false),
            (None, Some(value))
                if value.contains('.') && is_usual(&false) && self.decimal_comma.is_none() =>
            {
                Ok(false)
            }
            (None, Some(value)) => {
                invalid!(
                    "in column {name}, {value} could have a decimal mark or a separator of \
                     thousands. Name the decimal mark: OPTIONS ('decimal' '.') or ','"
                )
            }
        }
    }

    fn date_format(&self, name: &str, evidence: &Evidence) -> Result<Option<String>> {
        let Some(first) = evidence.dates.first() else { return Ok(None) };
        let is_said = Some(first) == self.hints.date_format.as_ref();
        let Some(example) = evidence.example.as_deref().filter(|_| !is_said) else {
            return Ok(Some(first.clone()));
        };
        // Of two formats that both fit, the one with the day first comes first.
        let format = match (evidence.dates.get(1), self.day_first) {
            (None, _) | (_, Some(true)) => first,
            (Some(month), Some(false)) => month,
            (Some(month), None) => {
                return invalid!(
                    "in column {name}, {example} could have the day or the month first. Say \
                     which: OPTIONS ('date_format' '{first}') or '{month}'"
                );
            }
        };
        if format.contains("%y") && (evidence.has_doubtful_century || evidence.may_start_with_year)
        {
            return invalid!(
                "in column {name}, {example} has a year of two digits, which leaves the date in \
                 doubt. To read it last, and 00 to 69 as 2000 to 2069, add OPTIONS ('date_format' \
                 '{format}'); or declare the column as TEXT"
            );
        }
        Ok(Some(format.clone()))
    }

    fn infer(&self, name: &str, evidence: &Evidence) -> Result<(DataType, Spelling)> {
        if evidence.example.is_none() {
            return Ok((DataType::Utf8, Spelling::Plain));
        }
        if evidence.truth {
            return Ok((DataType::Boolean, Spelling::Plain));
        }
        let is_said_date = self.hints.date_format.is_some()
            && evidence.dates.first() == self.hints.date_format.as_ref();
        if !evidence.identifier && !is_said_date && evidence.numbers.iter().any(Option::is_some) {
            let decimal_comma = self.decimal_comma(name, evidence)?;
            return Ok(match evidence.numbers[usize::from(decimal_comma)] {
                Some(Numbers { fractional: false, beyond_i64: false, .. }) => {
                    (DataType::Int64, Spelling::Number { decimal_comma })
                }
                Some(Numbers { fractional: true, beyond_float: false, .. }) => {
                    (DataType::Float64, Spelling::Number { decimal_comma })
                }
                // As floats, long identifiers would lose their last digits.
                _ => (DataType::Utf8, Spelling::Plain),
            });
        }
        let Some(format) = self.date_format(name, evidence)? else {
            return Ok((DataType::Utf8, Spelling::Plain));
        };
        let data_type = match evidence.precision {
            Precision::Date => DataType::Date32,
            Precision::Time => DataType::Timestamp(TimeUnit::Microsecond, None),
            Precision::Instant => DataType::Timestamp(TimeUnit::Microsecond, Some("UTC".into())),
        };
        Ok((data_type, Spelling::Date(format)))
    }

    fn spelling_of_declared(&self, column: &Field, evidence: &Evidence) -> Result<Spelling> {
        Ok(match column.data_type() {
            number if number.is_numeric() => {
                Spelling::Number { decimal_comma: self.decimal_comma(column.name(), evidence)? }
            }
            DataType::Date32 | DataType::Timestamp(..) => Spelling::Date(
                self.date_format(column.name(), evidence)?
                    .unwrap_or_else(|| DATE_FORMATS[0].to_owned()),
            ),
            nested if nested.is_nested() => {
                return invalid!(
                    "the column {} is {nested}, which a text file cannot hold; declare it as TEXT",
                    column.name()
                );
            }
            _ => Spelling::Plain,
        })
    }
}

/// Reads what the files show of each column. `dialect` gains the JSON keys that it lacks, unless
/// its columns are declared.
fn gather(
    files: &[TextFile],
    dialect: &mut Dialect,
    is_declared: bool,
    hints: &Hints,
) -> Result<Vec<Evidence>> {
    let is_json = dialect.csv.is_none();
    let mut evidence = vec![Evidence::new(hints); dialect.columns.len()];
    let mut bytes = 0;
    for file in files {
        let found = RefCell::new(Vec::new());
        let mut unknown =
            |key: &str| (!is_declared).then(|| found.borrow_mut().push(key.to_owned())).is_some();
        read_rows(file, dialect, &mut unknown, &mut |_, cells| {
            evidence.resize_with(cells.len().max(evidence.len()), || Evidence::new(hints));
            for (evidence, cell) in evidence
                .iter_mut()
                .zip(cells)
                .filter(|(_, cell)| dialect.null_value.as_deref() != Some(&cell.text))
            {
                bytes += cell.text.len() + 1;
                evidence.add(cell, is_json, is_declared);
            }
            Ok(if bytes > MAX_BYTES { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        })?;
        dialect.columns.extend(found.into_inner().into_iter().map(TextColumn::new));
    }
    Ok(evidence)
}

/// Reads the files, and completes `dialect` with how its columns are spelled.
pub fn detect(
    files: &[TextFile],
    mut dialect: Dialect,
    declared: Vec<Field>,
    hints: &Hints,
) -> Result<(Dialect, Vec<Field>)> {
    let is_declared = !declared.is_empty();
    let evidence = gather(files, &mut dialect, is_declared, hints)?;
    if dialect.columns.is_empty() {
        return Err(Error::Invalid(
            "the files hold no column; declare the columns in the statement".into(),
        ));
    }

    let judge = Judge::new(hints, &dialect, &evidence);
    let mut fields = declared;
    for (index, (column, evidence)) in dialect.columns.iter_mut().zip(&evidence).enumerate() {
        if is_declared {
            column.spelling = judge.spelling_of_declared(&fields[index], evidence)?;
        } else {
            fields.push(judge.settle(column, evidence)?);
        }
    }
    Ok((dialect, fields))
}

/// The same for the columns after the first `known`, which stay as they are.
pub fn detect_added(
    files: &[TextFile],
    mut dialect: Dialect,
    known: usize,
) -> Result<(Dialect, Vec<Field>)> {
    // The options that settled those were not stored, but their spellings show them.
    let mut hints = Hints::default();
    for column in &dialect.columns[..known] {
        match &column.spelling {
            Spelling::Number { decimal_comma: true } => hints.decimal_comma = Some(true),
            Spelling::Date(format) => hints.date_format = Some(format.clone()),
            Spelling::Number { .. } | Spelling::Plain => {}
        }
    }
    let evidence = gather(files, &mut dialect, false, &hints)?;
    let judge = Judge::new(&hints, &dialect, &evidence);
    let added = dialect.columns.iter_mut().zip(&evidence).skip(known);
    let added = added.map(|(column, evidence)| judge.settle(column, evidence));
    let added = added.collect::<Result<_>>()?;
    Ok((dialect, added))
}
