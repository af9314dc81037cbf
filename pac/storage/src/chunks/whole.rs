//! Integers, decimals and times, as offsets from a base in the fewest bytes that hold them.

use std::ops::RangeInclusive;

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, BooleanArray, make_array};
use arrow::buffer::{Buffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::{ArrowNativeType, DataType, Decimal128Type};
use datafusion::common::Result;
use pac_core::cpu;

use super::selection::Selection;

/// A column whose values are whole numbers of at most 64 bits, whatever they stand for.
pub struct Whole {
    data_type: DataType,
    base: i64,
    /// Those of NULLs mean nothing.
    offsets: Offsets,
    pub nulls: Option<NullBuffer>,
}

/// Each row's value, less the base.
enum Offsets {
    One(ScalarBuffer<u8>),
    Two(ScalarBuffer<u16>),
    Four(ScalarBuffer<i32>),
    Eight(ScalarBuffer<i64>),
}

macro_rules! on_offsets {
    ($whole:expr, $offsets:ident => $body:expr) => {
        match &$whole.offsets {
            Offsets::One($offsets) => $body,
            Offsets::Two($offsets) => $body,
            Offsets::Four($offsets) => $body,
            Offsets::Eight($offsets) => $body,
        }
    };
}

fn stored<T: ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<T> {
    let data = array.to_data();
    ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
}

#[inline(always)]
fn widened(offset: impl Into<i64>) -> i64 {
    offset.into()
}

impl Whole {
    /// The values of `array`, mostly without a copy, to be read as `data_type`. `None` unless they
    /// are such numbers.
    pub fn of(array: &dyn Array, data_type: &DataType) -> Option<Self> {
        use DataType::*;
        fn copied<T: ArrowNativeType + Into<i64>>(array: &dyn Array) -> Offsets {
            Offsets::Eight(stored::<T>(array).iter().map(|&value| value.into()).collect())
        }
        let offsets = match array.data_type() {
            UInt8 => Offsets::One(stored(array)),
            UInt16 => Offsets::Two(stored(array)),
            Int32 | Date32 | Time32(_) => Offsets::Four(stored(array)),
            Int64 | Date64 | Time64(_) | Timestamp(..) | Decimal64(..) => {
                Offsets::Eight(stored(array))
            }
            Int8 => Offsets::Four(stored::<i8>(array).iter().map(|&own| own.into()).collect()),
            Int16 => Offsets::Four(stored::<i16>(array).iter().map(|&own| own.into()).collect()),
            UInt32 => copied::<u32>(array),
            Decimal128(..) => {
                let values = array.as_primitive::<Decimal128Type>().values();
                let fits = |all: bool, &value: &i128| all & (i128::from(value as i64) == value);
                let narrow = || Offsets::Eight(values.iter().map(|&own| own as i64).collect());
                values.iter().fold(true, fits).then(narrow)?
            }
            _ => return None,
        };
        let nulls = array.nulls().filter(|nulls| nulls.null_count() > 0).cloned();
        Some(Self { data_type: data_type.clone(), base: 0, offsets, nulls })
    }

    /// The same values in less memory.
    pub fn narrowed(self) -> Self {
        let range = self.bounds().unwrap_or(0..=0);
        let base = *range.start();
        let values = self.numbers(&Selection::Range(0..self.len()));
        let offsets = values.iter().map(|value| value.wrapping_sub(base));
        let offsets = match range.end().abs_diff(base) {
            0..=0xff => Offsets::One(offsets.map(|offset| offset as u8).collect()),
            0x100..=0xffff => Offsets::Two(offsets.map(|offset| offset as u16).collect()),
            0x1_0000..=0x7fff_ffff => Offsets::Four(offsets.map(|offset| offset as i32).collect()),
            _ => return Self { base: 0, offsets: Offsets::Eight(values.into()), ..self },
        };
        Self { base, offsets, ..self }
    }

    pub fn len(&self) -> usize {
        on_offsets!(self, offsets => offsets.len())
    }

    pub fn bytes(&self) -> usize {
        on_offsets!(self, offsets => offsets.inner().len())
            + self.nulls.as_ref().map_or(0, |nulls| nulls.buffer().len())
    }

    /// From the least value to the greatest. `None` if all are NULL.
    pub fn bounds(&self) -> Option<RangeInclusive<i64>> {
        let mut values = self.numbers(&Selection::Range(0..self.len()));
        if let Some(nulls) = &self.nulls {
            values = nulls.valid_indices().map(|row| values[row]).collect();
        }
        Some(*values.iter().min()?..=*values.iter().max()?)
    }

    #[inline(always)]
    fn map<T>(&self, rows: &Selection, convert: impl Fn(i64) -> T) -> Vec<T> {
        let base = self.base;
        on_offsets!(self, offsets => rows.map(offsets, |own| convert(base.wrapping_add(widened(own)))))
    }

    /// The values of `rows`, with any number for NULL.
    pub fn numbers(&self, rows: &Selection) -> Vec<i64> {
        self.map(rows, |value| value)
    }

    /// The values of `rows`, in their own type.
    pub fn read(&self, rows: &Selection) -> Result<ArrayRef> {
        let values = cpu::dispatch(
            #[inline(always)]
            |_| match self.data_type.primitive_width() {
                Some(1) => Buffer::from_vec(self.map(rows, |value| value as i8)),
                Some(2) => Buffer::from_vec(self.map(rows, |value| value as i16)),
                Some(4) => Buffer::from_vec(self.map(rows, |value| value as i32)),
                Some(8) => Buffer::from_vec(self.map(rows, |value| value)),
                _ => Buffer::from_vec(self.map(rows, i128::from)),
            },
        );
        let valid = |nulls: &NullBuffer| -> Result<NullBuffer> {
            let valid = rows.of(&BooleanArray::from(nulls.inner().clone()))?;
            Ok(valid.as_boolean().values().clone().into())
        };
        let nulls = self.nulls.as_ref().map(valid).transpose()?;
        let data = ArrayData::builder(self.data_type.clone()).len(rows.len()).nulls(nulls);
        Ok(make_array(data.add_buffer(values).build()?))
    }

    /// Those of `rows` whose values pass. A NULL may or may not.
    #[inline(always)]
    pub fn keep_where(&self, rows: &Selection, passes: impl Fn(i64) -> bool) -> Selection {
        let base = self.base;
        on_offsets!(self, offsets => rows.keep_where(offsets, |own| passes(base.wrapping_add(widened(own)))))
    }

    /// Clears the flag of each row whose value is NULL or outside `range`.
    pub fn clear_outside(&self, flags: &mut [u8], range: &RangeInclusive<i64>) {
        #[inline(always)]
        fn clear<T: Copy + Ord + TryFrom<i128>>(
            flags: &mut [u8],
            offsets: &[T],
            ends: [i128; 2],
            limits: [T; 2],
        ) {
            let from = T::try_from(ends[0]).ok().or((ends[0] < 0).then_some(limits[0]));
            let to = T::try_from(ends[1]).ok().or((ends[1] > 0).then_some(limits[1]));
            let Some((from, to)) = from.zip(to) else { return flags.fill(0) };
            for (flag, &offset) in flags.iter_mut().zip(offsets) {
                *flag &= u8::from((offset >= from) & (offset <= to));
            }
        }
        let ends = [range.start(), range.end()].map(|&end| i128::from(end) - i128::from(self.base));
        cpu::dispatch(
            #[inline(always)]
            |_| match &self.offsets {
                Offsets::One(offsets) => clear(flags, offsets, ends, [u8::MIN, u8::MAX]),
                Offsets::Two(offsets) => clear(flags, offsets, ends, [u16::MIN, u16::MAX]),
                Offsets::Four(offsets) => clear(flags, offsets, ends, [i32::MIN, i32::MAX]),
                Offsets::Eight(offsets) => clear(flags, offsets, ends, [i64::MIN, i64::MAX]),
            },
        );
        if let Some(nulls) = &self.nulls {
            flags.iter_mut().zip(nulls).for_each(|(flag, is_valid)| *flag &= u8::from(is_valid));
        }
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::Int64Array;
    use arrow::compute::cast;

    use super::*;

    #[test]
    fn every_width_keeps_the_values_and_their_order() {
        let spans = [0, 255, 256, 65_535, 65_536, i32::MAX.into(), 1 << 31, i64::MAX];
        for (span, least) in
            spans.into_iter().flat_map(|span| [(span, -span), (span, -3), (span, i64::MIN)])
        {
            let greatest = least + span;
            let values =
                Int64Array::from(vec![Some(greatest), None, Some(least), Some(least + span / 2)]);
            for data_type in [DataType::Int64, DataType::Decimal128(20, 0)] {
                let array = cast(&values, &data_type).unwrap();
                let whole = Whole::of(&array, &data_type).unwrap().narrowed();
                assert_eq!(&whole.read(&Selection::Range(0..4)).unwrap(), &array);
                assert_eq!(
                    &whole.read(&Selection::Rows(vec![1, 2].into())).unwrap(),
                    &array.slice(1, 2)
                );
                let ends =
                    [i64::MIN, least, least + 1, 0, greatest, greatest.saturating_add(1), i64::MAX];
                for range in ends.into_iter().flat_map(|from| ends.map(|to| from..=to)) {
                    let mut flags = [1; 4];
                    whole.clear_outside(&mut flags, &range);
                    let inside =
                        values.iter().map(|value| value.is_some_and(|own| range.contains(&own)));
                    assert!(inside.map(u8::from).eq(flags), "{values:?} in {range:?}");
                }
            }
        }
    }
}
