//! An expression that a function carries and evaluates by its own rules.

use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions, UInt32Array, new_null_array};
use arrow::compute::{concat, take};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, Result, exec_err};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::{ColumnarValue, Expr, ExprSchemable};
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use pac_common::plans::column;
use pac_core::mask::WORLDS;
use pac_mends::growth::bytes_of;

use super::lanes;

/// What a row's value may have beyond four times its arguments. A limit for the batch would let
/// one unit's rows decide on another's.
const MAX_GROWTH_BYTES: f64 = (32 << 10) as f64;

/// Whether any of `values` is beyond that.
fn has_outgrown(values: &ArrayRef, arguments: &RecordBatch) -> bool {
    if values.data_type().is_primitive() || values.data_type() == &DataType::Boolean {
        return false;
    }
    let Ok(mut excess) = bytes_of(values) else { return true };
    let is_beyond = |excess: &[f64]| excess.iter().any(|&bytes| bytes > MAX_GROWTH_BYTES);
    if is_beyond(&excess) {
        for given in arguments.columns().iter().flat_map(bytes_of) {
            excess.iter_mut().zip(given).for_each(|(excess, given)| *excess -= 4.0 * given);
        }
    }
    is_beyond(&excess)
}

/// An expression over numbered parameters, compiled to run in every world or to survive failures.
#[derive(Clone, Debug)]
pub struct Closure {
    /// Over the columns that [`Closure::parameter`] names.
    pub body: Expr,
    pub parameters: Vec<DataType>,
    /// Which parameters are 64-valued. Empty unless the closure is lifted.
    pub lifted: Vec<bool>,
    pub result: DataType,
    schema: SchemaRef,
    compiled: Arc<dyn PhysicalExpr>,
}

impl PartialEq for Closure {
    fn eq(&self, other: &Self) -> bool {
        (&self.body, &self.parameters, &self.lifted)
            == (&other.body, &other.parameters, &other.lifted)
    }
}

impl Eq for Closure {}

impl Hash for Closure {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.body.hash(state);
    }
}

impl Closure {
    /// The column by which a body reads the argument at `index`.
    pub fn parameter(index: usize) -> Expr {
        column(format!("${index}"))
    }

    /// `prepare` turns the body into the expression that runs.
    pub(super) fn compile(
        body: Expr,
        parameters: Vec<DataType>,
        lifted: Vec<bool>,
        prepare: impl FnOnce(Expr, &DFSchema) -> Result<Transformed<Expr>>,
    ) -> Result<Self> {
        let field = |(index, data_type): (usize, &DataType)| {
            Field::new(format!("${index}"), data_type.clone(), true)
        };
        let schema =
            Arc::new(Schema::new(parameters.iter().enumerate().map(field).collect::<Vec<_>>()));
        let logical = DFSchema::try_from(Arc::clone(&schema))?;
        let runnable = prepare(body.clone(), &logical)?.data;
        let mut properties = ExecutionProps::new();
        properties.config_options = Some(Arc::new(ConfigOptions::default()));
        let compiled = create_physical_expr(&runnable, &logical, &properties, &Default::default())?;
        Ok(Self { result: body.get_type(&logical)?, body, parameters, lifted, schema, compiled })
    }

    /// The parameters, as the schema of the body.
    pub fn logical_schema(&self) -> Result<DFSchema> {
        DFSchema::try_from(Arc::clone(&self.schema))
    }

    /// The body's value for each row, or its first error.
    pub fn evaluate(&self, arguments: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        let batch = self.batch(arguments, rows)?;
        catch_unwind(AssertUnwindSafe(|| self.compiled.evaluate(&batch)?.into_array(rows)))
            .unwrap_or_else(|_| exec_err!("a function cannot take these arguments"))
    }

    fn batch(&self, arguments: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        let options =
            RecordBatchOptions::new().with_row_count(Some(rows)).with_match_field_names(false);
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), arguments, &options)?)
    }

    /// The body's value for each row, or NULL where it fails or panics.
    pub fn attempt(&self, arguments: Vec<ArrayRef>, rows: usize) -> Result<ArrayRef> {
        let mut pieces = Vec::new();
        self.bisect(self.batch(arguments, rows)?, &mut pieces);
        match pieces.as_slice() {
            [whole] => Ok(Arc::clone(whole)),
            _ => Ok(concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?),
        }
    }

    /// A kernel fails for a whole batch, so halve it until the rows at fault stand alone.
    fn bisect(&self, batch: RecordBatch, pieces: &mut Vec<ArrayRef>) {
        let rows = batch.num_rows();
        let evaluate = || match self.compiled.evaluate(&batch).ok()? {
            // One value for rows that differ was made from one of them.
            ColumnarValue::Scalar(_) if rows > 1 && !self.parameters.is_empty() => None,
            values => values.into_array(rows).ok(),
        };
        match catch_unwind(AssertUnwindSafe(evaluate)) {
            Ok(Some(values))
                if values.len() == rows
                    && values.data_type() == &self.result
                    && !has_outgrown(&values, &batch) =>
            {
                pieces.push(values)
            }
            _ if rows <= 1 || self.parameters.is_empty() => {
                pieces.push(new_null_array(&self.result, rows))
            }
            _ => {
                self.bisect(batch.slice(0, rows / 2), pieces);
                self.bisect(batch.slice(rows / 2, rows - rows / 2), pieces);
            }
        }
    }

    /// The body's value in each world of each row, flattened.
    pub fn in_every_world(&self, arguments: &[ArrayRef], rows: usize) -> Result<ArrayRef> {
        let repeats = std::cell::LazyCell::new(|| {
            UInt32Array::from_iter_values((0..rows * WORLDS).map(|index| (index / WORLDS) as u32))
        });
        let flatten = |(argument, &lifted): (&ArrayRef, &bool)| {
            if lifted { lanes::flatten(argument) } else { Ok(take(argument, &*repeats, None)?) }
        };
        let flat = arguments.iter().zip(&self.lifted).map(flatten).collect::<Result<_>>()?;
        self.compiled.evaluate(&self.batch(flat, rows * WORLDS)?)?.into_array(rows * WORLDS)
    }
}
