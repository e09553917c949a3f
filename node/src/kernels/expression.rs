//! DataFusion's expressions, with our own kernels in place of some of their nodes.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{Array, AsArray, BooleanArray, RecordBatch, StringViewArray};
use arrow::buffer::BooleanBuffer;
use arrow::compute::is_null;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion_common::Result as DataFusionResult;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_expr::{ColumnarValue, Expr};
use datafusion_physical_expr::expressions::{LikeExpr, Literal};
use datafusion_physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use evenkeel_common::expr::functions::FIRST_PRESENT;
use evenkeel_common::expr::functions::markers::LENIENT;
use evenkeel_common::{Result, expr};
use memchr::memmem::Finder;

use super::bounded::bounded;

type Physical = Arc<dyn PhysicalExpr>;

pub fn compile(expr: &Expr, schema: &SchemaRef) -> Result<Physical> {
    specialize(expr::compile(expr, schema)?, schema)
}

pub fn specialize(expr: Physical, schema: &Schema) -> Result<Physical> {
    let specialized = expr.transform_up(|general| {
        Ok(match Kernel::of(&general, schema) {
            Some(kernel) => Transformed::yes(Arc::new(Specialized { general, kernel }) as Physical),
            None => Transformed::no(general),
        })
    });
    Ok(bounded(specialized?.data, schema)?)
}

#[derive(Clone, Debug)]
enum Kernel {
    /// `LIKE '%a%b%'` is a search for each piece in turn, where Arrow uses a regular expression.
    Pieces { pieces: Vec<Finder<'static>>, negated: bool },
    /// See [`LENIENT`].
    Lenient,
    /// See [`FIRST_PRESENT`].
    FirstPresent,
}

impl Kernel {
    fn of(expr: &Physical, schema: &Schema) -> Option<Self> {
        if let Some(call) = expr.downcast_ref::<ScalarFunctionExpr>() {
            let kernels = [(LENIENT.name(), Self::Lenient), (FIRST_PRESENT.name(), Self::FirstPresent)];
            return kernels.into_iter().find(|(name, _)| *name == call.name()).map(|(_, kernel)| kernel);
        }
        let like = expr.downcast_ref::<LikeExpr>().filter(|like| !like.case_insensitive())?;
        let pattern = like.pattern().downcast_ref::<Literal>()?.value().try_as_str()??;
        let inner = pattern.strip_prefix('%')?.strip_suffix('%')?;
        let suits = inner.contains('%')
            && !inner.contains(['_', '\\'])
            && like.expr().data_type(schema).ok()? == DataType::Utf8View;
        let pieces = inner.split('%').map(|piece| Finder::new(piece).into_owned());
        suits.then(|| Self::Pieces { pieces: pieces.collect(), negated: like.negated() })
    }
}

fn have_pieces(texts: &StringViewArray, pieces: &[Finder], negated: bool) -> BooleanArray {
    let has_all = |text: &[u8]| {
        pieces.iter().try_fold(text, |rest, piece| Some(&rest[piece.find(rest)? + piece.needle().len()..])).is_some()
    };
    let truths: BooleanBuffer = texts.bytes_iter().map(|text| has_all(text) != negated).collect();
    BooleanArray::new(truths, texts.nulls().cloned())
}

/// An expression that is evaluated by `kernel`. Its type, name and children are those of `general`.
#[derive(Debug)]
struct Specialized {
    general: Physical,
    kernel: Kernel,
}

impl PhysicalExpr for Specialized {
    fn return_field(&self, schema: &Schema) -> DataFusionResult<FieldRef> {
        self.general.return_field(schema)
    }

    fn evaluate(&self, batch: &RecordBatch) -> DataFusionResult<ColumnarValue> {
        let operand = self.children()[0].evaluate(batch);
        Ok(match &self.kernel {
            Kernel::Lenient => operand.unwrap_or(ColumnarValue::Scalar(true.into())),
            Kernel::FirstPresent => {
                let mut found = operand?.into_array(batch.num_rows())?;
                for argument in &self.children()[1..] {
                    let is_missing = is_null(&found)?;
                    if is_missing.has_true() {
                        let values = argument.evaluate_selection(batch, &is_missing)?.into_array(batch.num_rows())?;
                        found = zip(&is_missing, &values, &found)?;
                    }
                }
                ColumnarValue::Array(found)
            }
            Kernel::Pieces { pieces, negated } => {
                let texts = operand?.into_array(batch.num_rows())?;
                ColumnarValue::Array(Arc::new(have_pieces(texts.as_string_view(), pieces, *negated)))
            }
        })
    }

    fn children(&self) -> Vec<&Physical> {
        self.general.children()
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Physical>) -> DataFusionResult<Physical> {
        Ok(Arc::new(Self { general: self.general.clone().with_new_children(children)?, kernel: self.kernel.clone() }))
    }

    fn fmt_sql(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.general.fmt_sql(f)
    }
}

impl fmt::Display for Specialized {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.general, f)
    }
}

impl PartialEq for Specialized {
    fn eq(&self, other: &Self) -> bool {
        self.general.eq(&other.general)
    }
}

impl Eq for Specialized {}

impl Hash for Specialized {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.general.hash(state);
    }
}

#[cfg(test)]
mod tests {
    use datafusion_common::ScalarValue;
    use datafusion_expr::{col, lit};

    use super::*;

    fn assert_agrees(expr: Expr, batch: &RecordBatch) {
        let [quick, general] = [compile, expr::compile].map(|compile| compile(&expr, batch.schema_ref()).unwrap());
        assert!(quick.downcast_ref::<Specialized>().is_some(), "{expr}");
        assert_eq!(expr::evaluate(&*quick, batch).ok(), expr::evaluate(&*general, batch).ok(), "{expr}");
    }

    #[test]
    fn pieces_must_come_in_order_and_not_overlap() {
        let texts =
            StringViewArray::from(vec![Some("aba"), Some("abba"), Some("ba ab"), None, Some("x\nab李 and then ba")]);
        let batch = RecordBatch::try_from_iter([("t", Arc::new(texts) as _)]).unwrap();
        let pattern = || lit(ScalarValue::Utf8View(Some("%ab%%ba%".into())));
        assert_agrees(col("t").like(pattern()), &batch);
        assert_agrees(col("t").not_like(pattern()), &batch);
    }
}
