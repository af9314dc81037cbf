//! One of DataFusion's functions, with its name and types, and a body of ours.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use datafusion::logical_expr::simplify::{ExprSimplifyResult, SimplifyContext};
use datafusion::logical_expr::sort_properties::{ExprProperties, SortProperties};
use datafusion::logical_expr::{
    ColumnarValue, Expr, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
};

use crate::row_by_row::FunctionBody;

/// A function that plans as the original does, and runs our body within the limits on growth.
#[derive(Debug)]
pub struct Mended {
    original: Arc<ScalarUDF>,
    body: FunctionBody,
}

impl Mended {
    pub fn around(original: &Arc<ScalarUDF>, body: FunctionBody) -> Arc<ScalarUDF> {
        Arc::new(ScalarUDF::from(Self { original: Arc::clone(original), body }))
    }
}

// A name has one body.
impl PartialEq for Mended {
    fn eq(&self, other: &Self) -> bool {
        self.original == other.original
    }
}

impl Eq for Mended {}

impl Hash for Mended {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.original.hash(state);
    }
}

impl ScalarUDFImpl for Mended {
    fn name(&self) -> &str {
        self.original.name()
    }

    fn aliases(&self) -> &[String] {
        self.original.aliases()
    }

    fn schema_name(&self, arguments: &[Expr]) -> Result<String> {
        self.original.schema_name(arguments)
    }

    fn signature(&self) -> &Signature {
        self.original.signature()
    }

    fn coerce_types(&self, types: &[DataType]) -> Result<Vec<DataType>> {
        // A quoted date beside a date is one.
        self.original.coerce_types(types).or_else(|error| {
            let known: Vec<DataType> =
                types.iter().filter(|own| !own.is_string()).cloned().collect();
            if self.name() != "coalesce" || !known.iter().any(DataType::is_temporal) {
                return Err(error);
            }
            Ok(vec![self.original.coerce_types(&known)?.swap_remove(0); types.len()])
        })
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        self.original.return_type(types)
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        self.original.return_field_from_args(arguments)
    }

    fn simplify(
        &self,
        arguments: Vec<Expr>,
        context: &SimplifyContext,
    ) -> Result<ExprSimplifyResult> {
        let mut simplified = self.original.simplify(arguments, context)?;
        // `concat` makes a new call of itself, without asking the registry.
        if let ExprSimplifyResult::Simplified(Expr::ScalarFunction(call)) = &mut simplified
            && let Some(function) = super::mended(&call.func)
        {
            call.func = function;
        }
        Ok(simplified)
    }

    fn short_circuits(&self) -> bool {
        self.original.short_circuits()
    }

    fn is_strict(&self) -> bool {
        self.original.inner().is_strict()
    }

    fn output_ordering(&self, inputs: &[ExprProperties]) -> Result<SortProperties> {
        self.original.output_ordering(inputs)
    }

    fn with_updated_config(&self, config: &ConfigOptions) -> Option<ScalarUDF> {
        let original = Arc::new(self.original.inner().with_updated_config(config)?);
        Some(ScalarUDF::from(Self { original, body: self.body }))
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> Result<ColumnarValue> {
        super::growth::within_limits(self.name(), arguments, |call| {
            (self.body)(&self.original, call)
        })
    }
}
