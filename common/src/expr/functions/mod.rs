//! The functions that evenkeel adds to DataFusion's, or puts in their place.
//!
//! The binder calls most of them on a statement's behalf. Those have a space in their names, and SQL cannot call them.

pub mod arithmetic;
mod calendar;
pub mod comparable;
mod growing;
mod kernels;
pub mod markers;
mod sum;

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Decimal128Array};
use arrow::compute::is_null;
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::{DataType, Decimal128Type, Int64Type};
use datafusion_common::Result;
use datafusion_common::ScalarValue;
use datafusion_expr::expr::ScalarFunction;
use datafusion_expr::{
    AggregateUDF, ColumnarValue, Expr, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, TypeSignature,
    Volatility,
};

use crate::Error;

/// Finds one of DataFusion's functions by its name.
type Builtin<'a> = &'a dyn Fn(&str) -> Arc<ScalarUDF>;

pub(super) fn aggregates() -> [Arc<AggregateUDF>; 1] {
    [Arc::new(sum::Sum::default().into())]
}

pub(super) fn scalars(builtin: Builtin) -> Vec<Arc<ScalarUDF>> {
    let others = [
        &comparable::COMPARABLE,
        &markers::PINNED,
        &markers::LENIENT,
        &markers::EXCLUDING,
        &SINGLE_VALUE,
        &FIRST_PRESENT,
        &MEAN,
    ];
    let internal = arithmetic::OPERATORS
        .iter()
        .map(|(_, function)| function)
        .chain([&arithmetic::NEGATE])
        .chain(others)
        .chain(kernels::all());
    internal.map(Internal::udf).chain(calendar::wrapped(builtin)).chain(growing::wrapped(builtin)).collect()
}

/// Whether a function is one that only the binder may call.
pub fn is_internal(name: &str) -> bool {
    name.contains(' ')
}

/// A scalar function whose arguments the binder has already given their types.
#[derive(Debug)]
pub struct Internal {
    name: &'static str,
    signature: Signature,
    /// Whether any NULL argument makes the result NULL.
    is_strict: bool,
    return_type: fn(&[DataType]) -> Result<DataType>,
    invoke: fn(&ScalarFunctionArgs) -> Result<ColumnarValue>,
}

impl Internal {
    const fn new(name: &'static str, invoke: fn(&ScalarFunctionArgs) -> Result<ColumnarValue>) -> Self {
        let signature = Signature {
            type_signature: TypeSignature::VariadicAny,
            volatility: Volatility::Immutable,
            parameter_names: None,
        };
        Self { name, signature, is_strict: true, return_type: |types| Ok(types[0].clone()), invoke }
    }

    const fn returning(mut self, return_type: fn(&[DataType]) -> Result<DataType>) -> Self {
        self.return_type = return_type;
        self
    }

    const fn not_strict(mut self) -> Self {
        self.is_strict = false;
        self
    }

    const fn volatile(mut self) -> Self {
        self.signature.volatility = Volatility::Volatile;
        self
    }

    fn udf(&'static self) -> Arc<ScalarUDF> {
        Arc::new(ScalarUDF::new_from_impl(Registered(self)))
    }

    /// Its name in a plan.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// A call of it.
    pub fn call(&'static self, arguments: impl Into<Vec<Expr>>) -> Expr {
        Expr::ScalarFunction(ScalarFunction::new_udf(self.udf(), arguments.into()))
    }

    /// The arguments of `expr`, if that is a call of it.
    pub fn arguments<'a>(&self, expr: &'a Expr) -> Option<&'a [Expr]> {
        match expr {
            Expr::ScalarFunction(call) if call.name() == self.name => Some(&call.args),
            _ => None,
        }
    }
}

#[derive(Debug)]
struct Registered(&'static Internal);

impl PartialEq for Registered {
    fn eq(&self, other: &Self) -> bool {
        self.0.name == other.0.name
    }
}

impl Eq for Registered {}

impl Hash for Registered {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.name.hash(state);
    }
}

impl ScalarUDFImpl for Registered {
    fn name(&self) -> &str {
        self.0.name
    }

    fn signature(&self) -> &Signature {
        &self.0.signature
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        (self.0.return_type)(types)
    }

    fn is_strict(&self) -> bool {
        self.0.is_strict
    }

    /// Keeps the optimizer from computing a part of a lazy call ahead of it, where a failure would count.
    fn short_circuits(&self) -> bool {
        [markers::LENIENT.name, FIRST_PRESENT.name].contains(&self.0.name)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        (self.0.invoke)(&call)
    }
}

/// Applies a kernel to a column, or to a constant as a column of one row.
fn map(value: &ColumnarValue, kernel: impl FnOnce(&ArrayRef) -> Result<ArrayRef>) -> Result<ColumnarValue> {
    Ok(match value {
        ColumnarValue::Array(array) => ColumnarValue::Array(kernel(array)?),
        ColumnarValue::Scalar(one) => {
            ColumnarValue::Scalar(ScalarValue::try_from_array(&kernel(&one.to_array()?)?, 0)?)
        }
    })
}

/// `(value, rows)`: a scalar subquery's value, or an error if the subquery had several rows.
pub static SINGLE_VALUE: Internal = Internal::new("single value", |call| {
    let counts = call.args[1].to_array(1)?;
    if call.number_rows > 0 && counts.as_primitive::<Int64Type>().iter().any(|rows| rows > Some(1)) {
        return Err(Error::invalid("a subquery that is used as a value returned more than one row").into());
    }
    Ok(call.args[0].clone())
})
.not_strict();

/// `coalesce`, for arguments that have it nested deep in them. DataFusion writes each argument twice, as a test and as a
/// value, and so doubles a nested call at each level. Nodes evaluate an argument only for the rows that need it.
pub static FIRST_PRESENT: Internal = Internal::new("first present", |call| {
    let mut found = call.args[0].to_array(call.number_rows)?;
    for argument in &call.args[1..] {
        found = zip(&is_null(&found)?, &argument.to_array(call.number_rows)?, &found)?;
    }
    Ok(ColumnarValue::Array(found))
})
.not_strict();

/// `(sum, count, NULL)`: what `avg` gives for decimals with that sum and count, in the type of the NULL.
pub static MEAN: Internal = Internal::new("decimal mean", |call| {
    let (sums, counts) = (call.args[0].to_array(call.number_rows)?, call.args[1].to_array(call.number_rows)?);
    let (sums, result) = (sums.as_primitive::<Decimal128Type>(), call.args[2].data_type());
    let DataType::Decimal128(_, scale) = result else { return Err(Error::internal("a mean is not a decimal").into()) };
    let factor = 10i128.pow((scale - sums.scale()) as u32);
    let mean = |(sum, count): (Option<i128>, Option<i64>)| {
        let (sum, count) = (sum?, i128::from(count?.max(1)));
        Some(sum / count * factor + sum % count * factor / count)
    };
    let means: Decimal128Array = sums.iter().zip(counts.as_primitive::<Int64Type>()).map(mean).collect();
    Ok(ColumnarValue::Array(Arc::new(means.with_data_type(result))))
})
.returning(|types| Ok(types[2].clone()))
.not_strict();
