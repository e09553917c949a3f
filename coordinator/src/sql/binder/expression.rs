//! Binding a scalar expression.
//!
//! Names, parameters and subqueries are bound here first, and each is replaced by a *symbol*. DataFusion then translates
//! the expression over those symbols, and each of its nodes is resolved from the bottom up.

use std::ops::ControlFlow;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema};
use datafusion_common::tree_node::{Transformed, TreeNode};
use datafusion_common::{DFSchema, ScalarValue, not_impl_err, plan_err};
use datafusion_common::{DataFusionError, Result};
use datafusion_expr::{Expr, ExprSchemable, lit};
use datafusion_sql::planner::{PlannerContext, SqlToRel};
use sqlparser::ast::{self, AccessExpr, Ident, Subscript, Value, VisitMut, VisitorMut};
use sqlparser::tokenizer::Span;

use super::deferred::Deferred;
use super::functions::Context;
use super::scope::named;
use super::syntax::{as_call, call_of, expression};
use super::{Binder, normalized, refuse};
use crate::sql::meaning::{self, calls, expansion};
use crate::sql::tokens::INTERNAL_QUOTE;

/// DataFusion's translation of an expression. Its columns are symbols.
pub struct Translated {
    pub expr: Expr,
    symbols: Vec<(String, Expr)>,
}

impl Translated {
    /// The heading of a result column that has no alias.
    pub fn name(&self) -> String {
        self.expr.schema_name().to_string()
    }

    pub fn map(&self, rewrite: impl FnOnce(Expr) -> Expr) -> Self {
        Self { expr: rewrite(self.expr.clone()), symbols: self.symbols.clone() }
    }
}

/// The walk that replaces parts of an expression by symbols.
pub struct Symbols<'b, 'a> {
    pub binder: &'b mut Binder<'a>,
    /// Each is named as the user would call it, since DataFusion makes headings from the names.
    symbols: Vec<(String, Expr)>,
}

impl Binder<'_> {
    pub(super) fn expr(&mut self, syntax: &ast::Expr) -> Result<Expr> {
        let translated = self.translate(syntax)?;
        self.resolved(translated)
    }

    pub(super) fn condition(&mut self, syntax: &ast::Expr, clause: &str) -> Result<Expr> {
        let condition = self.expr(syntax)?;
        match condition.get_type(&self.columns)? {
            DataType::Boolean | DataType::Null => condition.cast_to(&DataType::Boolean, &self.columns),
            other => plan_err!("the condition of {clause} must be true or false, but its type is {other}"),
        }
    }

    pub(super) fn translate(&mut self, syntax: &ast::Expr) -> Result<Translated> {
        self.translate_with(syntax, Vec::new())
    }

    fn translate_with(&mut self, syntax: &ast::Expr, symbols: Vec<(String, Expr)>) -> Result<Translated> {
        let (mut syntax, mut walk) = (syntax.clone(), Symbols { binder: self, symbols });
        syntax.visit(&mut walk).break_value().map_or(Ok(()), Err)?;
        let symbols = walk.symbols;
        let fields = symbols.iter().map(|(name, value)| Ok(Field::new(name, value.get_type(&self.columns)?, true)));
        let schema = DFSchema::try_from(Arc::new(Schema::new(fields.collect::<Result<Vec<_>>>()?)))?;
        let expr = SqlToRel::new(&Context::Expression).sql_to_expr(syntax, &schema, &mut PlannerContext::new())?;
        Ok(Translated { expr, symbols })
    }

    pub(super) fn resolved(&mut self, Translated { expr, symbols }: Translated) -> Result<Expr> {
        let resolved = expr.transform_up(|node| {
            Ok(Transformed::yes(match node {
                Expr::Column(symbol) => match symbols.iter().find(|(name, _)| *name == symbol.name) {
                    Some((_, value)) => value.clone(),
                    None => return plan_err!("'{symbol}' cannot be used here"),
                },
                Expr::Alias(alias) => *alias.expr,
                Expr::Literal(..) => node,
                Expr::Placeholder(parameter) => {
                    let data_type = parameter.field.map_or(DataType::Null, |field| field.data_type().clone());
                    let known = self.parameter_types.entry(parameter.id).or_insert(DataType::Null);
                    if known.is_null() {
                        *known = data_type;
                    }
                    lit(ScalarValue::try_from(&*known)?)
                }
                Expr::AggregateFunction(call) if call.func.name() == "grouping" => {
                    self.defer_aggregate(Deferred::Grouping(call.params.args), "grouping", &DataType::Int32)
                }
                Expr::AggregateFunction(_) | Expr::WindowFunction(_) => self.defer_call(node)?,
                Expr::Unnest(unnest) => self.defer_unnest(*unnest.expr, unnest.outer)?,
                _ if node.is_volatile_node() => self.defer_volatile(meaning::resolve(node, &self.columns)?)?,
                _ => expansion::limited(meaning::resolve(node, &self.columns)?)?,
            }))
        })?;
        self.level().bound.push(resolved.data.clone());
        Ok(resolved.data)
    }

    fn defer_call(&mut self, call: Expr) -> Result<Expr> {
        let (call, finish) = calls::resolve(call, &self.columns)?;
        let data_type = call.get_type(&self.columns)?;
        Ok(finish(match &call {
            Expr::WindowFunction(window) => self.defer(Deferred::Window(call.clone()), window.fun.name(), &data_type),
            _ => self.defer_aggregate(Deferred::Aggregate(call.clone()), &call.schema_name().to_string(), &data_type),
        }))
    }
}

impl VisitorMut for Symbols<'_, '_> {
    type Break = DataFusionError;

    fn pre_visit_expr(&mut self, syntax: &mut ast::Expr) -> ControlFlow<DataFusionError> {
        self.rewrite(syntax).map_or_else(ControlFlow::Break, ControlFlow::Continue)
    }

    fn post_visit_expr(&mut self, syntax: &mut ast::Expr) -> ControlFlow<DataFusionError> {
        if matches!(syntax, ast::Expr::Function(call) if self.binder.is_aggregate(call)) {
            self.binder.level().aggregate_depth -= 1;
        }
        ControlFlow::Continue(())
    }
}

impl Symbols<'_, '_> {
    pub fn symbol(&mut self, mut name: String, value: Expr) -> ast::Expr {
        while self.symbols.iter().any(|(taken, other)| *taken == name && *other != value) {
            name.push('\'');
        }
        if self.symbols.iter().all(|(taken, _)| *taken != name) {
            self.symbols.push((name.clone(), value));
        }
        ast::Expr::Identifier(Ident { value: name, quote_style: Some(INTERNAL_QUOTE), span: Span::empty() })
    }

    /// Translates an expression that may have symbols of this walk in it.
    pub fn translate(&mut self, syntax: &ast::Expr) -> Result<Translated> {
        self.binder.translate_with(syntax, self.symbols.clone())
    }

    fn rewrite(&mut self, syntax: &mut ast::Expr) -> Result<()> {
        use ast::Expr as Syntax;
        if let Some(call) = as_call(syntax) {
            *syntax = call;
        }
        if let Some((name, value)) = self.binder.subquery(syntax)? {
            *syntax = self.symbol(name, value);
            return Ok(());
        }
        *syntax = match syntax {
            Syntax::Identifier(name) if name.quote_style == Some(INTERNAL_QUOTE) => return Ok(()),
            Syntax::Identifier(name) => self.path(vec![name.clone()], &[])?,
            Syntax::CompoundIdentifier(parts) => self.path(parts.clone(), &[])?,
            Syntax::CompoundFieldAccess { root, access_chain } => match &**root {
                Syntax::Identifier(name) => self.path(vec![name.clone()], access_chain)?,
                Syntax::CompoundIdentifier(parts) => self.path(parts.clone(), access_chain)?,
                other => {
                    let translated = self.binder.translate(other)?;
                    let (name, value) = (translated.name(), self.binder.resolved(translated)?);
                    self.access(name, value, access_chain.clone())?
                }
            },
            // The parser takes words such as `user` for calls without parentheses.
            Syntax::Function(call) if call.args == ast::FunctionArguments::None && !self.binder.is_function(call) => {
                self.path(call.name.0.iter().filter_map(|part| part.as_ident().cloned()).collect(), &[])?
            }
            Syntax::Function(call) => match self.expand(call)? {
                Some(expanded) => expanded,
                None => return self.check_call(call),
            },
            Syntax::Tuple(values) if !values.is_empty() => {
                Syntax::Struct { values: std::mem::take(values), fields: Vec::new() }
            }
            Syntax::Value(value) => match self.literal(&value.value)? {
                Some(literal) => self.symbol(value.to_string(), lit(literal)),
                None => return Ok(()),
            },
            Syntax::UnaryOp { op: ast::UnaryOperator::Minus, expr } if matches!(**expr, Syntax::Value(_)) => {
                let number = Value::Number(format!("-{expr}"), false);
                match self.literal(&number)? {
                    Some(literal) => self.symbol(number.to_string(), lit(literal)),
                    None => return Ok(()),
                }
            }
            Syntax::Cast { expr, data_type: ast::DataType::Uuid, .. } => {
                let translated = self.binder.translate(expr)?;
                let (name, value) = (translated.name(), self.binder.resolved(translated)?);
                self.symbol(name, self.binder.uuid_text(value)?)
            }
            Syntax::TypedString(ast::TypedString { data_type: ast::DataType::Uuid, value, .. }) => {
                let text = lit(value.value.clone().into_string().unwrap_or_default());
                self.symbol(value.to_string(), self.binder.uuid_text(text)?)
            }
            Syntax::Trim { trim_characters: Some(characters), .. } => {
                return refuse([(characters.len() > 1, "TRIM with more than two arguments")]);
            }
            Syntax::Collate { .. } => return not_impl_err!("COLLATE is not supported"),
            _ => return Ok(()),
        };
        Ok(())
    }

    /// The value of a parameter, or of an integer that DataFusion would round to a float.
    fn literal(&self, value: &Value) -> Result<Option<ScalarValue>> {
        Ok(match (value, self.binder.parameters) {
            (Value::Placeholder(name), Some(values)) => {
                let given = name[1..].parse::<usize>().ok().and_then(|number| values.get(number.checked_sub(1)?));
                Some(given.cloned().map_or_else(|| plan_err!("parameter {name} has no value"), Ok)?)
            }
            (Value::Number(digits, _), _) => {
                let is_long = |number: &i128| !(i128::from(i64::MIN)..=i128::from(u64::MAX)).contains(number);
                let number = digits.parse::<i128>().ok().filter(|it| is_long(it) && it.unsigned_abs() < 10u128.pow(38));
                number.map(|number| ScalarValue::Decimal128(Some(number), number.unsigned_abs().ilog10() as u8 + 1, 0))
            }
            _ => None,
        })
    }

    /// A column's name, perhaps followed by fields and subscripts.
    fn path(&mut self, mut parts: Vec<Ident>, mut chain: &[AccessExpr]) -> Result<ast::Expr> {
        while let [AccessExpr::Dot(ast::Expr::Identifier(part)), rest @ ..] = chain {
            parts.push(part.clone());
            chain = rest;
        }
        let resolved = self.binder.resolve_laterally(&parts)?;
        let name = resolved.entry.map_or_else(|| normalized(&parts[0]), |entry| entry.full_name().flat_name());
        let fields = parts.drain(resolved.parts..).map(|field| AccessExpr::Dot(ast::Expr::Identifier(field)));
        self.access(name, resolved.value, fields.chain(chain.iter().cloned()).collect())
    }

    /// Writes each field as a subscript, spelt as its struct has it.
    fn access(&mut self, name: String, value: Expr, mut chain: Vec<AccessExpr>) -> Result<ast::Expr> {
        let mut data_type = value.get_type(&self.binder.columns)?;
        if let ([AccessExpr::Subscript(subscript)], true) = (&chain[..], data_type.is_string()) {
            let (first, last) = match subscript.clone() {
                Subscript::Index { index } => (index.clone(), index),
                Subscript::Slice { lower_bound, upper_bound, stride } => {
                    refuse([(stride.is_some(), "a step in a slice of text")])?;
                    (
                        lower_bound.map_or_else(|| expression("1"), Ok)?,
                        upper_bound.map_or_else(|| expression("-1"), Ok)?,
                    )
                }
            };
            return Ok(ast::Expr::Nested(Box::new(call_of("array_slice", [self.symbol(name, value), first, last]))));
        }
        for access in &mut chain {
            let field = match &*access {
                AccessExpr::Dot(ast::Expr::Identifier(field)) => Some(normalized(field)),
                AccessExpr::Dot(ast::Expr::Value(key))
                | AccessExpr::Subscript(Subscript::Index { index: ast::Expr::Value(key) }) => {
                    key.value.clone().into_string()
                }
                _ => None,
            };
            let found = match (&data_type, &field) {
                (DataType::Struct(fields), Some(field)) => {
                    named(fields.iter(), field, |it| it.name()).first().copied().cloned()
                }
                _ => None,
            };
            data_type = match (&found, data_type, &*access) {
                (Some(found), ..) => found.data_type().clone(),
                (_, list, AccessExpr::Subscript(Subscript::Slice { .. })) => list,
                (_, DataType::List(item) | DataType::LargeList(item) | DataType::FixedSizeList(item, _), _) => {
                    item.data_type().clone()
                }
                _ => DataType::Null,
            };
            if let Some(field) = found.map(|found| found.name().clone()).or(field) {
                *access = AccessExpr::Subscript(Subscript::Index {
                    index: ast::Expr::value(Value::SingleQuotedString(field)),
                });
            }
        }
        let root = self.symbol(name, value);
        Ok(if chain.is_empty() {
            root
        } else {
            ast::Expr::CompoundFieldAccess { root: Box::new(root), access_chain: chain }
        })
    }
}
