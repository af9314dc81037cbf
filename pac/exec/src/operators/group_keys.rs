//! Numbers groups as DataFusion does, but looks up only one of the rows that repeat each other.

use arrow::array::ArrayRef;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::logical_expr::EmitTo;
use datafusion::physical_plan::aggregates::group_values::{GroupValues, new_group_values};
use datafusion::physical_plan::aggregates::order::GroupOrdering;
use pac_common::recurring::Recurring;

/// After a batch with few repeats, so many are not searched for any.
const UNSEARCHED_BATCHES: u32 = 15;

/// The keys of an aggregate's groups, numbered as they first come.
pub struct GroupKeys {
    known: Box<dyn GroupValues>,
    unsearched: u32,
    of_originals: Vec<usize>,
}

impl GroupKeys {
    pub fn new(schema: SchemaRef) -> Result<Self> {
        let known = new_group_values(schema, &GroupOrdering::None)?;
        Ok(Self { known, unsearched: 0, of_originals: Vec::new() })
    }

    /// Sets `groups` to each row's group.
    pub fn number(&mut self, keys: &[ArrayRef], groups: &mut Vec<usize>) -> Result<()> {
        let recurring = (self.unsearched == 0).then(|| Recurring::among(keys)).flatten();
        let Some(recurring) = recurring else {
            self.unsearched = self.unsearched.checked_sub(1).unwrap_or(UNSEARCHED_BATCHES);
            return self.known.intern(keys, groups);
        };
        self.known.intern(&recurring.originals(keys)?, &mut self.of_originals)?;
        groups.clear();
        groups.extend(recurring.spread(&self.of_originals));
        Ok(())
    }

    pub fn len(&self) -> usize {
        self.known.len()
    }

    pub fn bytes(&self) -> usize {
        self.known.size()
    }

    /// Each group's keys.
    pub fn into_columns(mut self) -> Result<Vec<ArrayRef>> {
        self.known.emit(EmitTo::All)
    }
}
