//! Ballista's plan codec, with our functions, our scans and the shares of a region.

use std::sync::Arc;

use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::arrow::datatypes::Schema;
use datafusion::common::{Result, internal_datafusion_err, not_impl_err};
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{AggregateUDF, ScalarUDF};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_extension_codec, physical_plan_to_bytes_with_extension_codec,
};
use datafusion_proto::physical_plan::from_proto::parse_physical_expr;
use datafusion_proto::physical_plan::to_proto::serialize_physical_expr;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use datafusion_proto::protobuf::PhysicalExprNode;
use pac_exec::{EachBucket, Sealed};
use pac_sql::functions::codec as functions;
use pac_storage::chunks::ChunkScan;
use pac_storage::sources::TextScan;
use prost::Message;

/// No protobuf message starts with a byte below 8, so none of Ballista's does.
const TEXT_SCAN: u8 = 0;
const CHUNK_SCAN: u8 = 1;
const EACH_BUCKET: u8 = 2;
const SEALED: u8 = 3;

/// The codec that schedulers and executors must both use.
pub fn codec() -> Arc<dyn PhysicalExtensionCodec> {
    Arc::new(Codec::default())
}

/// Leaves to Ballista's codec all that is not ours.
#[derive(Debug, Default)]
struct Codec(BallistaPhysicalExtensionCodec);

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let decode_expr = |bytes: &[u8], schema: &Schema| {
            let expr = PhysicalExprNode::decode(bytes)
                .map_err(|_| internal_datafusion_err!("cannot decode a condition"))?;
            parse_physical_expr(&expr, context, schema, self)
        };
        match (bytes, inputs) {
            ([TEXT_SCAN, scan @ ..], _) => Ok(TextScan::decode(scan, inputs)?),
            ([CHUNK_SCAN, scan @ ..], _) => Ok(Arc::new(ChunkScan::decode(scan, decode_expr)?)),
            // A share has one core.
            ([EACH_BUCKET], [region]) => Ok(EachBucket::over(Arc::clone(region), 1)),
            ([SEALED, plan @ ..], _) => Ok(Sealed::around(
                physical_plan_from_bytes_with_extension_codec(plan, context, self)?,
            )),
            _ => self.0.try_decode(bytes, inputs, context, converter),
        }
    }

    fn try_encode(
        &self,
        node: Arc<dyn ExecutionPlan>,
        out: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        if let Some(scan) = node.downcast_ref::<TextScan>() {
            out.push(TEXT_SCAN);
            scan.encode(out)?;
        } else if let Some(scan) = node.downcast_ref::<ChunkScan>() {
            out.push(CHUNK_SCAN);
            scan.encode(|expr| Ok(serialize_physical_expr(expr, self)?.encode_to_vec()), out)?;
        } else if node.is::<EachBucket>() {
            out.push(EACH_BUCKET);
        } else if let Some(share) = node.downcast_ref::<Sealed>() {
            out.push(SEALED);
            out.extend(physical_plan_to_bytes_with_extension_codec(Arc::clone(&share.plan), self)?);
        } else {
            self.0.try_encode(node, out, converter)?;
        }
        Ok(())
    }

    fn try_encode_udf(&self, function: &ScalarUDF, out: &mut Vec<u8>) -> Result<()> {
        functions::encode_scalar(function, out)
    }

    fn try_decode_udf(&self, name: &str, bytes: &[u8]) -> Result<Arc<ScalarUDF>> {
        if bytes.is_empty() {
            not_impl_err!("executors have no function {name}")
        } else {
            functions::decode_scalar(bytes)
        }
    }

    fn try_encode_udaf(&self, function: &AggregateUDF, out: &mut Vec<u8>) -> Result<()> {
        functions::encode_aggregate(function, out)
    }

    fn try_decode_udaf(&self, name: &str, bytes: &[u8]) -> Result<Arc<AggregateUDF>> {
        if bytes.is_empty() {
            not_impl_err!("executors have no aggregate {name}")
        } else {
            functions::decode_aggregate(bytes)
        }
    }
}
