//! DataFusion's expressions, with our own kernels in place of some of their nodes.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{AsArray, RecordBatch};
use arrow::compute::is_null;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::{DataType, FieldRef, Schema, SchemaRef};
use datafusion_common::Result as DataFusionResult;
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_expr::{ColumnarValue, Expr, Operator};
use datafusion_physical_expr::expressions::{BinaryExpr, LikeExpr, Literal};
use datafusion_physical_expr::{PhysicalExpr, ScalarFunctionExpr};
use evenkeel_common::expr::functions::FIRST_PRESENT;
use evenkeel_common::expr::functions::markers::LENIENT;
use evenkeel_common::{Result, expr};

use super::bounded::bounded;
use super::patterns::Pattern;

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
    Match {
        pattern: Box<Pattern>,
        negated: bool,
    },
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
        let [text, pattern] = expr.children()[..] else { return None };
        let pattern = pattern.downcast_ref::<Literal>()?.value().try_as_str()??;
        let (pattern, negated) =
            match (expr.downcast_ref::<LikeExpr>(), expr.downcast_ref::<BinaryExpr>().map(BinaryExpr::op)) {
                _ if text.data_type(schema).ok()? != DataType::Utf8View => return None,
                (Some(like), _) => (Pattern::like(pattern, like.case_insensitive())?, like.negated()),
                (_, Some(Operator::RegexMatch)) => (Pattern::regex(pattern, false)?, false),
                (_, Some(Operator::RegexIMatch)) => (Pattern::regex(pattern, true)?, false),
                (_, Some(Operator::RegexNotMatch)) => (Pattern::regex(pattern, false)?, true),
                (_, Some(Operator::RegexNotIMatch)) => (Pattern::regex(pattern, true)?, true),
                _ => return None,
            };
        Some(Self::Match { pattern: pattern.into(), negated })
    }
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
            Kernel::Match { pattern, negated } => {
                let texts = operand?.into_array(batch.num_rows())?;
                ColumnarValue::Array(Arc::new(pattern.matches(texts.as_string_view(), *negated)))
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
    use arrow::array::StringViewArray;
    use datafusion_common::ScalarValue;
    use datafusion_expr::{binary_expr, col, lit};
    use rand::rngs::SmallRng;
    use rand::seq::IndexedRandom;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn word(random: &mut SmallRng, letters: &[&str], length_max: usize) -> String {
        (0..random.random_range(0..length_max)).map(|_| *letters.choose(random).unwrap()).collect()
    }

    #[test]
    fn patterns_match_as_arrow_has_them_do() {
        let (mut random, mut specialized) = (SmallRng::seed_from_u64(1), 0);
        for round in 0..300 {
            let letters = &["a", "b", "K", ".", "\n", "李", "\u{212a}"][..[3, 5, 7][round % 3]];
            let texts =
                StringViewArray::from_iter((0..40).map(|row| (row != 7).then(|| word(&mut random, letters, 20))));
            let batch = RecordBatch::try_from_iter([("t", Arc::new(texts) as _)]).unwrap();
            let mut pattern = |letters| lit(ScalarValue::Utf8View(Some(word(&mut random, letters, 7))));
            let (like, regex) =
                (pattern(&["a", "ab", "k", ".", "%", "%", "%", "_", "李"]), pattern(&[".*", "a", "b+", "k", "^", "?"]));
            for expr in [
                col("t").like(like.clone()),
                col("t").not_ilike(like),
                binary_expr(col("t"), Operator::RegexMatch, regex.clone()),
                binary_expr(col("t"), Operator::RegexNotIMatch, regex),
            ] {
                let [quick, general] =
                    [compile, expr::compile].map(|compile| compile(&expr, batch.schema_ref()).unwrap());
                specialized += usize::from(quick.downcast_ref::<Specialized>().is_some());
                assert_eq!(expr::evaluate(&*quick, &batch).ok(), expr::evaluate(&*general, &batch).ok(), "{expr}");
            }
        }
        assert!(specialized > 600, "{specialized}");
    }
}
