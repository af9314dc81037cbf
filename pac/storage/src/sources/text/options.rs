//! The OPTIONS of a text table.

use pac_common::{Error, Result, invalid};

use super::{CsvLayout, Dialect};
use crate::sources::{FileType, Options};

/// A footer's rows are held in memory.
const MAX_FOOTER_ROWS: usize = 1000;

/// What the table's OPTIONS settle beforehand.
#[derive(Default)]
pub struct Hints {
    pub(super) dialect: Dialect,
    pub(super) delimiter: Option<u8>,
    pub(super) has_header: Option<bool>,
    pub(super) has_skip_rows: bool,
    pub(super) decimal_comma: Option<bool>,
    pub(super) date_format: Option<String>,
}

impl Hints {
    /// Takes the options of a text table, and leaves the object store's.
    pub fn take(file_type: FileType, options: &mut Options) -> Result<Self> {
        let is_csv = file_type == FileType::Csv;
        let has_skip_rows = options.has("skip_rows");
        let mut dialect = Dialect { csv: is_csv.then(CsvLayout::default), ..Dialect::default() };
        dialect.take(options)?;
        let decimal_comma = match options.take("decimal").as_deref() {
            Some(mark @ ("," | ".")) => Some(mark == ","),
            Some(_) => return invalid!("the option decimal must be '.' or ','"),
            None => None,
        };
        Ok(Self {
            dialect,
            delimiter: if is_csv { options.take_byte("delimiter")? } else { None },
            has_header: if is_csv { options.take_flag("has_header")? } else { None },
            has_skip_rows,
            decimal_comma,
            date_format: options.take("date_format"),
        })
    }
}

impl Dialect {
    /// Takes the options that may also change after CREATE, since no column depends on them.
    pub fn take(&mut self, options: &mut Options) -> Result<()> {
        if let Some(label) = options.take("encoding") {
            if encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()).is_none() {
                return invalid!(
                    "the encoding {label} is unknown; try utf-8, utf-16le, windows-1250, \
                     windows-1252, macintosh or shift_jis"
                );
            }
            self.encoding = Some(label);
        }
        self.compression = options.take("compression").or(self.compression.take());
        self.null_value = options.take("null_value").or(self.null_value.take());
        let Some(csv) = &mut self.csv else { return Ok(()) };
        if let Some(quote) = options.take("quote") {
            let is_none = quote.is_empty() || quote.eq_ignore_ascii_case("none");
            csv.quote = (!is_none).then(|| Options::byte("quote", &quote)).transpose()?;
            csv.is_quote_declared = true;
        }
        csv.escape = options.take_byte("escape")?.or(csv.escape);
        csv.comment = options.take_byte("comment")?.or(csv.comment);
        csv.null_padding = options.take_flag("null_padding")?.unwrap_or(csv.null_padding);
        let mut rows = |name: &str| {
            let count = options.take(name).map(|rows| rows.parse()).transpose();
            count.map_err(|_| Error::Invalid(format!("the option {name} must be a whole number")))
        };
        csv.skip_rows = rows("skip_rows")?.unwrap_or(csv.skip_rows);
        csv.unit_rows = rows("unit_rows")?.or(csv.unit_rows);
        csv.skip_footer = rows("skip_footer")?.or(csv.skip_footer);
        if csv.skip_footer > Some(MAX_FOOTER_ROWS) {
            return invalid!("the option skip_footer is at most {MAX_FOOTER_ROWS}");
        }
        Ok(())
    }
}
