//! JSON, which is kept as text.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, Int64Array, StringArray};
use arrow::datatypes::DataType;
use datafusion::common::{Result, exec_datafusion_err};
use datafusion::logical_expr::{ScalarFunctionArgs, ScalarUDF};
use serde::Deserialize;
use serde_json::value::RawValue;

use super::{function, is_text, texts};

fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| exec_datafusion_err!("a text is not JSON: {error}"))
}

/// One step into a value. A key leads into an object, and a position into an array.
fn step_into<'a>(json: &'a str, step: &str, is_key: bool) -> Result<Option<&'a str>> {
    let found = match (json.trim_start().as_bytes().first(), step.parse::<i64>()) {
        (Some(b'{'), _) if is_key => parse::<BTreeMap<String, &RawValue>>(json)?.remove(step),
        (Some(b'['), Ok(position)) if !is_key => {
            let items: Vec<&RawValue> = parse(json)?;
            let from_start = if position < 0 { position + items.len() as i64 } else { position };
            usize::try_from(from_start).ok().and_then(|index| items.get(index).copied())
        }
        _ => parse::<&RawValue>(json).map(|_| None)?,
    };
    Ok(found.map(RawValue::get))
}

/// (JSON, steps...) → the JSON that lies there.
pub fn json_at() -> Arc<ScalarUDF> {
    let result = |types: &[DataType]| {
        let (json, steps) = types.split_first()?;
        let is_step = |step: &DataType| is_text(step) || step.is_integer();
        (is_text(json) && steps.iter().all(is_step)).then_some(DataType::Utf8)
    };
    function("json_at", result, |call| {
        let documents = texts(&call, 0)?;
        let mut found: Vec<Option<&str>> = documents.iter().collect();
        for position in 1..call.args.len() {
            let is_key = call.args[position].data_type().is_string();
            for (json, step) in found.iter_mut().zip(&texts(&call, position)?) {
                let into = |(json, step)| step_into(json, step, is_key);
                *json = json.zip(step).map(into).transpose()?.flatten();
            }
        }
        Ok((Arc::new(StringArray::from(found)) as ArrayRef).into())
    })
}

fn of_each<T>(
    call: &ScalarFunctionArgs,
    read: impl Fn(&str) -> Result<Option<T>>,
) -> Result<Vec<Option<T>>> {
    texts(call, 0)?.iter().map(|json| json.map_or(Ok(None), &read)).collect()
}

fn takes_one_text(types: &[DataType]) -> bool {
    matches!(types, [json] if is_text(json))
}

/// A JSON string's text, NULL for `null`, and any other value as it is written.
pub fn json_unquote() -> Arc<ScalarUDF> {
    function(
        "json_unquote",
        |types| takes_one_text(types).then_some(DataType::Utf8),
        |call| {
            let unquoted = of_each(&call, |json| match json.trim() {
                "null" => Ok(None),
                string if string.starts_with('"') => parse::<String>(string).map(Some),
                other => Ok(Some(other.to_owned())),
            })?;
            Ok((Arc::new(StringArray::from(unquoted)) as ArrayRef).into())
        },
    )
}

/// The number of an array's items.
pub fn json_length() -> Arc<ScalarUDF> {
    function(
        "json_length",
        |types| takes_one_text(types).then_some(DataType::Int64),
        |call| {
            let lengths =
                of_each(&call, |json| Ok(Some(parse::<Vec<&RawValue>>(json)?.len() as i64)))?;
            Ok((Arc::new(Int64Array::from(lengths)) as ArrayRef).into())
        },
    )
}

pub fn json_valid() -> Arc<ScalarUDF> {
    function(
        "json_valid",
        |types| takes_one_text(types).then_some(DataType::Boolean),
        |call| {
            let verdicts = of_each(&call, |json| Ok(Some(parse::<&RawValue>(json).is_ok())))?;
            Ok((Arc::new(BooleanArray::from(verdicts)) as ArrayRef).into())
        },
    )
}
