//! One group of a regular expression's match. `regexp_match` leaves out those that took no part.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, StringBuilder};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::exec_datafusion_err;
use datafusion::logical_expr::ScalarUDF;
use regex::Regex;

use super::{function, is_text, texts};

/// (text, pattern, group) → what that group has matched. By default it is the first, if there is one.
pub fn regexp_group() -> Arc<ScalarUDF> {
    let result = |types: &[DataType]| {
        let fits = matches!(types, [text, pattern, group @ ..]
            if is_text(text) && is_text(pattern) && group.len() < 2 && group.iter().all(DataType::is_integer));
        fits.then_some(DataType::Utf8)
    };
    function("regexp_group", result, |call| {
        let values = texts(&call, 0)?;
        let patterns = texts(&call, 1)?;
        let groups: Option<Int64Array> = match call.args.get(2) {
            Some(groups) => {
                let groups = cast(&groups.to_array(call.number_rows)?, &DataType::Int64)?;
                Some(groups.as_primitive::<Int64Type>().clone())
            }
            None => None,
        };
        // Most rows have the same pattern.
        let mut last: Option<Regex> = None;
        let mut found = StringBuilder::new();
        for (row, (value, pattern)) in values.iter().zip(&patterns).enumerate() {
            let has_group = groups.as_ref().is_none_or(|groups| groups.is_valid(row));
            let Some((value, pattern)) = value.zip(pattern).filter(|_| has_group) else {
                found.append_null();
                continue;
            };
            let regex = match last.take().filter(|known| known.as_str() == pattern) {
                Some(known) => known,
                None => Regex::new(pattern).map_err(|error| exec_datafusion_err!("{error}"))?,
            };
            let group = match &groups {
                Some(groups) => usize::try_from(groups.value(row)).unwrap_or(usize::MAX),
                None => usize::from(regex.captures_len() > 1),
            };
            let matched = regex.captures(value).filter(|_| group < regex.captures_len());
            found.append_option(matched.and_then(|all| all.get(group)).map(|own| own.as_str()));
            last = Some(regex);
        }
        Ok((Arc::new(found.finish()) as ArrayRef).into())
    })
}
