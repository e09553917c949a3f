//! An expression inside a plan. It travels as a flat list of its nodes, each before its operands.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;

use arrow::datatypes::{ArrowPrimitiveType, Field, FieldRef, Float16Type};
use bytes::Bytes;
use datafusion_common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion_common::{Column, Result, ScalarValue, exec_datafusion_err, not_impl_datafusion_err, not_impl_err};
use datafusion_expr::expr::{
    AggregateFunction, HigherOrderFunction, Lambda, LambdaVariable, NullTreatment, ScalarFunction,
};
use datafusion_expr::{Between, Case, Cast, Expr, Like, Operator, TryCast, binary_expr, lit};
use datafusion_proto_common as proto;
use prost::Message;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::expr::FUNCTIONS;

/// A bound and type-checked expression.
#[derive(Clone, Debug)]
pub struct Expression(pub Expr);

impl Deref for Expression {
    type Target = Expr;

    fn deref(&self) -> &Expr {
        &self.0
    }
}

impl Serialize for Expression {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut nodes = Vec::new();
        let listed = self.0.apply(|expr| {
            nodes.push(Node::of(expr)?);
            Ok(TreeNodeRecursion::Continue)
        });
        listed.map_err(|cause| ser::Error::custom(cause.message()))?;
        nodes.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Expression {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        assemble(Vec::deserialize(deserializer)?).map(Self).map_err(de::Error::custom)
    }
}

/// Goes from the last node to the first, so that each finds its operands on the stack.
fn assemble(nodes: Vec<Node>) -> Result<Expr> {
    let mut stack = Vec::new();
    let pop = |stack: &mut Vec<Expr>| stack.pop().ok_or_else(|| exec_datafusion_err!("an operand is missing"));
    for node in nodes.into_iter().rev() {
        let expr = node.with_blank_operands(stack.len())?.map_children(|_| pop(&mut stack).map(Transformed::yes))?;
        stack.push(expr.data);
    }
    pop(&mut stack)
}

/// The binary operators that can be evaluated.
#[rustfmt::skip]
const OPERATORS: [Operator; 31] = {
    use Operator::*;
    [
        Eq, NotEq, Lt, LtEq, Gt, GtEq, Plus, Minus, Multiply, Divide, Modulo, And, Or, IsDistinctFrom,
        IsNotDistinctFrom, RegexMatch, RegexIMatch, RegexNotMatch, RegexNotIMatch, LikeMatch, ILikeMatch, NotLikeMatch,
        NotILikeMatch, BitwiseAnd, BitwiseOr, BitwiseXor, BitwiseShiftRight, BitwiseShiftLeft, StringConcat, AtArrow,
        ArrowAt,
    ]
};

/// One node without its operands. Values and fields are in DataFusion's encoding, and functions go by their names.
#[derive(Serialize, Deserialize)]
enum Node {
    Column(String),
    Literal(Bytes),
    /// DataFusion's encoding would widen it.
    Float16(Option<u16>),
    Alias(String),
    /// A position in [`OPERATORS`].
    Binary(usize),
    Like {
        is_similar_to: bool,
        negated: bool,
        escape_char: Option<char>,
        case_insensitive: bool,
    },
    Not,
    Negative,
    IsNull,
    IsNotNull,
    IsTrue,
    IsNotTrue,
    IsFalse,
    IsNotFalse,
    IsUnknown,
    IsNotUnknown,
    Between {
        negated: bool,
    },
    InList {
        negated: bool,
        items: usize,
    },
    Case {
        has_operand: bool,
        branches: usize,
        has_else: bool,
    },
    Cast(Bytes),
    TryCast(Bytes),
    Scalar(String, usize),
    HigherOrder(String, usize),
    Lambda(Vec<String>),
    LambdaVariable(String, Option<Bytes>),
    Aggregate {
        name: String,
        arguments: usize,
        is_distinct: bool,
        has_filter: bool,
        /// For each key, whether it ascends and whether NULL comes first.
        order: Vec<(bool, bool)>,
        ignores_nulls: Option<bool>,
    },
}

impl Node {
    fn of(expr: &Expr) -> Result<Self> {
        let field = |field: &Field| -> Result<Bytes> { Ok(proto::Field::try_from(field)?.encode_to_vec().into()) };
        Ok(match expr {
            Expr::Column(column) => Self::Column(column.name.clone()),
            Expr::Literal(ScalarValue::Float16(value), _) => Self::Float16(value.map(|it| it.to_bits())),
            Expr::Literal(value, _) => Self::Literal(proto::ScalarValue::try_from(value)?.encode_to_vec().into()),
            Expr::Alias(alias) => Self::Alias(alias.name.clone()),
            Expr::BinaryExpr(binary) => {
                let at = OPERATORS.iter().position(|operator| *operator == binary.op);
                Self::Binary(at.ok_or_else(|| not_impl_datafusion_err!("the operator {} is not supported", binary.op))?)
            }
            &Expr::Like(Like { negated, escape_char, case_insensitive, .. })
            | &Expr::SimilarTo(Like { negated, escape_char, case_insensitive, .. }) => {
                Self::Like { is_similar_to: matches!(expr, Expr::SimilarTo(_)), negated, escape_char, case_insensitive }
            }
            Expr::Not(_) => Self::Not,
            Expr::Negative(_) => Self::Negative,
            Expr::IsNull(_) => Self::IsNull,
            Expr::IsNotNull(_) => Self::IsNotNull,
            Expr::IsTrue(_) => Self::IsTrue,
            Expr::IsNotTrue(_) => Self::IsNotTrue,
            Expr::IsFalse(_) => Self::IsFalse,
            Expr::IsNotFalse(_) => Self::IsNotFalse,
            Expr::IsUnknown(_) => Self::IsUnknown,
            Expr::IsNotUnknown(_) => Self::IsNotUnknown,
            Expr::Between(between) => Self::Between { negated: between.negated },
            Expr::InList(test) => Self::InList { negated: test.negated, items: test.list.len() },
            Expr::Case(case) => Self::Case {
                has_operand: case.expr.is_some(),
                branches: case.when_then_expr.len(),
                has_else: case.else_expr.is_some(),
            },
            Expr::Cast(cast) => Self::Cast(field(&cast.field)?),
            Expr::TryCast(cast) => Self::TryCast(field(&cast.field)?),
            Expr::ScalarFunction(call) => Self::Scalar(call.name().to_owned(), call.args.len()),
            Expr::HigherOrderFunction(call) => Self::HigherOrder(call.func.name().to_owned(), call.args.len()),
            Expr::Lambda(lambda) => Self::Lambda(lambda.params.clone()),
            Expr::LambdaVariable(it) => {
                Self::LambdaVariable(it.name.clone(), it.field.as_deref().map(field).transpose()?)
            }
            Expr::AggregateFunction(AggregateFunction { func, params }) => Self::Aggregate {
                name: func.name().to_owned(),
                arguments: params.args.len(),
                is_distinct: params.distinct,
                has_filter: params.filter.is_some(),
                order: params.order_by.iter().map(|key| (key.asc, key.nulls_first)).collect(),
                ignores_nulls: params.null_treatment.map(|nulls| nulls == NullTreatment::IgnoreNulls),
            },
            other => return not_impl_err!("{other} is not supported here"),
        })
    }

    /// No list is made longer than `available`, whatever the message says.
    fn with_blank_operands(self, available: usize) -> Result<Expr> {
        let (blank, blanks) = (Box::<Expr>::default, |count: usize| vec![Expr::default(); count.min(available + 1)]);
        Ok(match self {
            Self::Column(name) => Expr::Column(Column::new_unqualified(name)),
            Self::Literal(value) => Expr::Literal(ScalarValue::try_from(&decode::<proto::ScalarValue>(value)?)?, None),
            Self::Float16(bits) => {
                lit(ScalarValue::Float16(bits.map(<Float16Type as ArrowPrimitiveType>::Native::from_bits)))
            }
            Self::Alias(name) => blank().alias(name),
            Self::Binary(at) => {
                let operator = OPERATORS.get(at).ok_or_else(|| exec_datafusion_err!("there is no operator {at}"))?;
                binary_expr(*blank(), *operator, *blank())
            }
            Self::Like { is_similar_to, negated, escape_char, case_insensitive } => {
                let like = Like::new(negated, blank(), blank(), escape_char, case_insensitive);
                if is_similar_to { Expr::SimilarTo(like) } else { Expr::Like(like) }
            }
            Self::Not => Expr::Not(blank()),
            Self::Negative => Expr::Negative(blank()),
            Self::IsNull => Expr::IsNull(blank()),
            Self::IsNotNull => Expr::IsNotNull(blank()),
            Self::IsTrue => Expr::IsTrue(blank()),
            Self::IsNotTrue => Expr::IsNotTrue(blank()),
            Self::IsFalse => Expr::IsFalse(blank()),
            Self::IsNotFalse => Expr::IsNotFalse(blank()),
            Self::IsUnknown => Expr::IsUnknown(blank()),
            Self::IsNotUnknown => Expr::IsNotUnknown(blank()),
            Self::Between { negated } => Expr::Between(Between::new(blank(), negated, blank(), blank())),
            Self::InList { negated, items } => blank().in_list(blanks(items), negated),
            Self::Case { has_operand, branches, has_else } => {
                let branches = blanks(branches).into_iter().map(|when| (when.into(), blank())).collect();
                Expr::Case(Case::new(has_operand.then(blank), branches, has_else.then(blank)))
            }
            Self::Cast(to) => Expr::Cast(Cast { expr: blank(), field: field(to)? }),
            Self::TryCast(to) => Expr::TryCast(TryCast { expr: blank(), field: field(to)? }),
            Self::Scalar(name, arguments) => {
                Expr::ScalarFunction(ScalarFunction::new_udf(find(&FUNCTIONS.scalar, &name)?, blanks(arguments)))
            }
            Self::HigherOrder(name, arguments) => {
                let func = find(&FUNCTIONS.higher_order, &name)?;
                Expr::HigherOrderFunction(HigherOrderFunction { func, args: blanks(arguments) })
            }
            Self::Lambda(params) => Expr::Lambda(Lambda { params, body: blank() }),
            Self::LambdaVariable(name, of) => {
                Expr::LambdaVariable(LambdaVariable::new(name, of.map(field).transpose()?))
            }
            Self::Aggregate { name, arguments, is_distinct, has_filter, order, ignores_nulls } => {
                Expr::AggregateFunction(AggregateFunction::new_udf(
                    find(&FUNCTIONS.aggregate, &name)?,
                    blanks(arguments),
                    is_distinct,
                    has_filter.then(blank),
                    order.into_iter().map(|(ascends, nulls_first)| blank().sort(ascends, nulls_first)).collect(),
                    ignores_nulls.map(|it| if it { NullTreatment::IgnoreNulls } else { NullTreatment::RespectNulls }),
                ))
            }
        })
    }
}

fn decode<T: Message + Default>(bytes: Bytes) -> Result<T> {
    T::decode(bytes).map_err(|cause| exec_datafusion_err!("{cause}"))
}

fn field(bytes: Bytes) -> Result<FieldRef> {
    Ok(Arc::new(Field::try_from(&decode::<proto::Field>(bytes)?)?))
}

fn find<F>(functions: &BTreeMap<String, Arc<F>>, name: &str) -> Result<Arc<F>> {
    functions.get(name).cloned().ok_or_else(|| exec_datafusion_err!("there is no function named {name}"))
}
