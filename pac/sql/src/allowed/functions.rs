//! Every scalar function, on one of two lists. A test fails if DataFusion has one that is on neither.

use datafusion::common::ScalarValue;
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::expr::ScalarFunction;
use pac_common::{Code, Refusal};

const MAX_LENGTH: i64 = 1000;

/// What an allowed function demands of its arguments.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Demand {
    Nothing,
    /// The second is a constant up to [`MAX_LENGTH`]. Else one row could exhaust memory, a failure
    /// that cannot be turned into NULL.
    SmallLength,
}

/// Each gives a row the same result in any batch as it does alone, some thanks to our mends.
pub const ALLOWED: [(Demand, &str); 8] = [
    (
        Demand::Nothing,
        "abs acos acosh asin asinh atan atan2 atanh cbrt ceil cos cosh cot degrees exp factorial floor gcd \
         isnan iszero lcm ln log log10 log2 nanvl pi power radians round signum sin sinh sqrt tan tanh trunc",
    ),
    (
        Demand::Nothing,
        "ascii bit_length btrim character_length chr concat concat_ws contains decode digest encode ends_with \
         find_in_set initcap left levenshtein lower ltrim md5 octet_length overlay regexp_count regexp_instr \
         regexp_like regexp_match regexp_replace replace reverse right rtrim sha224 sha256 sha384 sha512 \
         split_part starts_with strpos substr substr_index to_hex translate upper",
    ),
    (
        Demand::Nothing,
        "date_bin date_part date_trunc from_unixtime make_date make_time to_char to_date to_local_time to_time \
         to_timestamp to_timestamp_micros to_timestamp_millis to_timestamp_nanos to_timestamp_seconds to_unixtime",
    ),
    (
        Demand::Nothing,
        "arrow_cast arrow_try_cast arrow_typeof cast_to_type coalesce get_field greatest least named_struct \
         nullif nvl nvl2 struct try_cast_to_type",
    ),
    (
        Demand::Nothing,
        "array_add array_any_value array_append array_avg array_compact array_concat array_dims array_distance \
         array_distinct array_element array_except array_has array_has_all array_has_any array_intersect \
         array_length array_max array_min array_ndims array_normalize array_pop_back array_pop_front \
         array_position array_positions array_prepend array_product array_remove array_remove_all \
         array_remove_n array_replace array_replace_all array_replace_n array_reverse array_scale array_slice \
         array_sort array_subtract array_sum array_to_string array_union arrays_zip cardinality cosine_distance empty \
         flatten inner_product make_array string_to_array",
    ),
    (Demand::Nothing, "map map_entries map_extract map_keys map_values"),
    (
        Demand::Nothing,
        "as_bigint checked_add checked_divide checked_multiply checked_subtract first_known interval_span \
         only_row round_half_even to_text timezone to_interval age_between json_at json_length \
         json_unquote json_valid regexp_group scale_interval tie_breaker",
    ),
    (Demand::SmallLength, "repeat lpad rpad"),
];

/// The reason, and the functions that it holds for.
pub const REFUSED: [(&str, &str); 4] = [
    (
        "does not depend on its arguments alone",
        "random uuid now current_date current_time version row_of len",
    ),
    (
        "tells how or where a row is stored",
        "input_file_name file_row_index arrow_field arrow_metadata with_metadata",
    ),
    ("can grow without bound", "range generate_series array_repeat array_resize copyable"),
    ("takes a union type", "union_extract union_tag"),
];

fn find<T: Copy>(lists: &[(T, &str)], name: &str) -> Option<T> {
    let has_name = |names: &str| names.split_whitespace().any(|known| known == name);
    lists.iter().find(|(_, names)| has_name(names)).map(|(entry, _)| *entry)
}

/// Whether the function of this name is allowed with some arguments.
pub fn is_listed(name: &str) -> bool {
    find(&ALLOWED, name).is_some()
}

/// Refuses a call that is not listed, or whose arguments do not meet its demand.
pub fn check(call: &ScalarFunction) -> Result<(), Refusal> {
    let name = call.name();
    let length = call.args.get(1).and_then(Expr::as_literal);
    let (reason, hint) = match find(&ALLOWED, name) {
        Some(Demand::SmallLength)
            if !matches!(length, Some(ScalarValue::Int64(Some(..=MAX_LENGTH)))) =>
        {
            ("can grow without bound", format!("give it a constant length up to {MAX_LENGTH}"))
        }
        Some(_) => return Ok(()),
        None => (
            find(&REFUSED, name).unwrap_or("is not known to treat each row by itself"),
            "use a constant, or apply it to the aggregated result".to_owned(),
        ),
    };
    Err(Code::Function
        .refuse(format!("{name}() {reason}, so it is not allowed on private rows"), hint))
}
