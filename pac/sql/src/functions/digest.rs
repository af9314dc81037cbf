//! The keyed digest of each row of some columns.

use arrow::array::{Array, ArrayRef, AsArray, UInt32Array, UInt64Array};
use arrow::buffer::NullBuffer;
use arrow::compute::{cast, take};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use datafusion::common::Result;
use pac_common::recurring::Recurring;
use pac_core::{HashKey, KeyBytes};

use super::numbers::{NumberStorage, Raw};

/// What becomes of a key that holds a NULL.
#[derive(Clone, Copy, PartialEq)]
pub enum NullKeys {
    /// It has no digest, as a row without a unit has none.
    Skipped,
    /// NULL counts as a value, as it does in a group's key.
    Hashed,
}

/// The digest of each row of `columns`.
pub fn digests(
    key: HashKey,
    columns: &[ArrayRef],
    rows: usize,
    null_keys: NullKeys,
) -> Result<UInt64Array> {
    let skip_nulls = null_keys == NullKeys::Skipped;
    let is_one_number = matches!(columns, [only] if NumberStorage::of(only.data_type()) == Some(NumberStorage::Narrow));
    if !is_one_number && let Some(recurring) = Recurring::among(columns) {
        let originals = recurring.originals(columns)?;
        let own = digests(key, &originals, originals[0].len(), null_keys)?;
        return Ok(take(&own, &UInt32Array::from(recurring.places), None)?.as_primitive().clone());
    }
    let columns = columns.iter().map(KeyColumn::new).collect::<Result<Vec<_>>>()?;
    let any_null = columns
        .iter()
        .fold(None, |nulls, column| NullBuffer::union(nulls.as_ref(), column.nulls.as_ref()));
    let digests = match columns.as_slice() {
        [KeyColumn { values: KeyValues::Numbers(Raw::Narrow(keys), _), .. }]
            if skip_nulls || any_null.is_none() =>
        {
            key.digest_integers(keys)
        }
        _ => {
            let mut bytes = KeyBytes::default();
            let digest = |row| {
                bytes.clear();
                columns.iter().for_each(|column| column.push(row, &mut bytes));
                key.digest(&bytes)
            };
            (0..rows).map(digest).collect()
        }
    };
    Ok(UInt64Array::new(digests.into(), any_null.filter(|_| skip_nulls)))
}

/// The hash that gives each unit its bucket; NULL for a key that holds one. Layouts are stored by
/// it, so it never changes. It is no secret, and says nothing of a query's worlds.
pub fn bucket_hashes(key: &[ArrayRef], rows: usize) -> Result<UInt64Array> {
    let fixed = [b"pacfligh", b"t bucket"].map(|word| u64::from_le_bytes(*word));
    digests(HashKey::from_words(fixed), key, rows, NullKeys::Skipped)
}

/// A digest of 128 bits for each row of `columns`, in which NULL counts as a value.
pub fn wide_digests(key: HashKey, columns: &[ArrayRef], rows: usize) -> Result<Vec<i128>> {
    if let Some(recurring) = Recurring::among(columns) {
        let originals = recurring.originals(columns)?;
        return Ok(recurring.spread(&wide_digests(key, &originals, originals[0].len())?).collect());
    }
    let columns = columns.iter().map(KeyColumn::new).collect::<Result<Vec<_>>>()?;
    let mut bytes = KeyBytes::default();
    let digest = |row| {
        bytes.clear();
        columns.iter().for_each(|column| column.push(row, &mut bytes));
        key.wide_digest(&bytes) as i128
    };
    Ok((0..rows).map(digest).collect())
}

/// One column of a key, ready to be hashed row by row.
struct KeyColumn {
    values: KeyValues,
    nulls: Option<NullBuffer>,
}

/// A key column's values, in a form that equal keys of different Arrow types share.
enum KeyValues {
    /// With their decimal places.
    Numbers(Raw, i8),
    /// A `BinaryView` array.
    Bytes(ArrayRef),
    Other(arrow::row::Rows),
}

impl KeyColumn {
    fn new(array: &ArrayRef) -> Result<Self> {
        use DataType::*;
        let values = match (array.data_type(), NumberStorage::of(array.data_type())) {
            (Dictionary(_, values), _) => return Self::new(&cast(array, values)?),
            (Utf8 | LargeUtf8, _) => return Self::new(&cast(array, &Utf8View)?),
            (FixedSizeBinary(_) | LargeBinary, _) => return Self::new(&cast(array, &Binary)?),
            (Utf8View | Binary | BinaryView, _) => KeyValues::Bytes(cast(array, &BinaryView)?),
            // Its floats would give neighbouring keys one digest.
            (Decimal256(..), _) => return Self::new(&cast(array, &Utf8View)?),
            (_, Some(storage)) => KeyValues::Numbers(Raw::of(array)?, storage.scale() as i8),
            (other, None) => {
                let converter = RowConverter::new(vec![SortField::new(other.clone())])?;
                KeyValues::Other(converter.convert_columns(std::slice::from_ref(array))?)
            }
        };
        Ok(Self { values, nulls: array.logical_nulls().filter(|nulls| nulls.null_count() > 0) })
    }

    fn push(&self, row: usize, key: &mut KeyBytes) {
        if self.nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return key.push_null();
        }
        match &self.values {
            KeyValues::Numbers(Raw::Narrow(values), _) => key.push_number(values[row].into(), 0),
            KeyValues::Numbers(Raw::Wide(values), scale) => key.push_number(values[row], *scale),
            KeyValues::Numbers(Raw::Float(values), _) => key.push_float(values[row]),
            KeyValues::Bytes(array) => key.push_bytes(array.as_binary_view().value(row)),
            KeyValues::Other(rows) => key.push_bytes(rows.row(row).data()),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use arrow::array::{Int64Array, StringArray};

    use super::*;

    #[test]
    fn stored_layouts_keep_their_buckets() {
        let number: ArrayRef = Arc::new(Int64Array::from(vec![7]));
        let text: ArrayRef = Arc::new(StringArray::from(vec!["seven"]));
        let key = [number, text];
        let hashes = [0..1, 1..2, 0..2].map(|part| bucket_hashes(&key[part], 1).unwrap().value(0));
        // From another implementation of SipHash-1-3.
        assert_eq!(hashes, [0x27d0_78d1_c4f0_6400, 0xcffd_0bed_87f1_e82e, 0x8600_506e_bba7_0474]);
    }

    #[test]
    fn a_key_has_one_digest_in_every_arrow_type() {
        use DataType::*;
        let dictionary = |values| Dictionary(Box::new(Int32), Box::new(values));
        let numbers: ArrayRef = Arc::new(Int64Array::from(vec![Some(7), None, Some(100)]));
        let texts: ArrayRef =
            Arc::new(StringArray::from(vec![Some("007"), None, Some("longer than twelve bytes")]));
        let cases = [
            (numbers, vec![Int8, Int32, UInt64, Decimal128(12, 2), Float64, dictionary(Int32)]),
            (texts, vec![LargeUtf8, Utf8View, dictionary(Utf8)]),
        ];
        let digest = |array: ArrayRef| {
            digests(HashKey::from_words([3, 4]), &[array], 3, NullKeys::Skipped).unwrap()
        };
        for (keys, types) in cases {
            assert!(digest(keys.clone()).is_null(1));
            for data_type in types {
                assert_eq!(
                    digest(cast(&keys, &data_type).unwrap()),
                    digest(keys.clone()),
                    "{data_type}"
                );
            }
        }
    }
}
