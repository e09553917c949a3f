//! Functions that are defined in SQL, from others. A call's arguments are bound, and their symbols put into the body.

mod lambdas;

use std::ops::ControlFlow;

use arrow::datatypes::DataType;
use datafusion_common::{Result, plan_err};
use datafusion_expr::ExprSchemable;
use evenkeel_common::expr::FUNCTIONS;
use evenkeel_common::expr::functions::is_internal;
use sqlparser::ast::{
    self, BinaryOperator, Function, FunctionArg, FunctionArgExpr, FunctionArgumentList, FunctionArguments, Ident,
    ObjectName, OrderBySort, Value, visit_expressions_mut,
};

use super::expression::Symbols;
use super::functions::name_of;
use super::refuse;
use super::syntax::{expression, unnamed};
use crate::catalog::macros::{MACROS, Macro, REST};
use crate::sql::tokens::{INTERNAL_QUOTE, takes_lambda};

/// Whether a call comes from a macro's body, and means the function itself.
fn is_marked(call: &Function) -> bool {
    call.name.0.iter().any(|part| part.as_ident().is_some_and(|name| name.quote_style == Some(INTERNAL_QUOTE)))
}

fn is_builtin(name: &str) -> bool {
    FUNCTIONS.scalar.contains_key(name) || FUNCTIONS.aggregate.contains_key(name)
}

impl Symbols<'_, '_> {
    /// What stands for `call`, if that is a macro's. Otherwise, its arguments may have become symbols.
    pub fn expand(&mut self, call: &mut Function) -> Result<Option<ast::Expr>> {
        let name = name_of(call);
        if is_marked(call) {
            return Ok(None);
        }
        if is_internal(&name) {
            return plan_err!("Invalid function '{name}'.");
        }
        if takes_lambda(&name) {
            return self.lambda(&name, call).map(Some);
        }
        let Some(overloads) = MACROS.get(&name) else { return Ok(None) };
        let (heading, is_aggregate) = (call.to_string(), overloads[0].is_aggregate);
        let mismatch = || match is_builtin(&name) {
            true => Ok(None),
            false => plan_err!("{name} takes {}", Vec::from_iter(overloads.iter().map(Macro::usage)).join(" or ")),
        };
        let FunctionArguments::List(list) = &mut call.args else { return mismatch() };
        // As in `mode() WITHIN GROUP (ORDER BY x)`.
        if let ([key], "mode" | "percentile_disc") = (&call.within_group[..], &*name) {
            refuse([(key.options.sort == Some(OrderBySort::Desc), &format!("DESC with {name}"))])?;
            list.args.insert(0, unnamed(key.expr.clone()));
            call.within_group.clear();
        }
        let arguments = list.args.iter_mut().map(|argument| match argument {
            FunctionArg::Unnamed(FunctionArgExpr::Expr(value)) => Some(value),
            _ => None,
        });
        let arguments = arguments.collect::<Option<Vec<_>>>();
        let Some(mut arguments) = arguments.filter(|all| overloads.iter().any(|it| it.takes(all.len()))) else {
            return mismatch();
        };

        let depth = usize::from(is_aggregate && call.over.is_none());
        self.binder.level().aggregate_depth += depth;
        let types = arguments.iter_mut().map(|argument| self.bind_argument(argument)).collect::<Result<Vec<_>>>()?;
        self.binder.level().aggregate_depth -= depth;
        let Some(chosen) = overloads.iter().find(|it| it.suits(&types)) else { return mismatch() };
        let mut body = applied(chosen, &Vec::from_iter(arguments.into_iter().map(|argument| argument.clone())))?;
        hand_on_clauses(call, &mut body, is_aggregate)?;
        self.bind_under(heading, &body).map(Some)
    }

    /// Puts a symbol in the place of an argument, unless it is a constant, which some functions want to see.
    fn bind_argument(&mut self, argument: &mut ast::Expr) -> Result<DataType> {
        if matches!(argument, ast::Expr::Value(it) if matches!(it.value, Value::Placeholder(_)) && self.binder.parameters.is_none())
        {
            return Ok(DataType::Null);
        }
        let translated = self.translate(argument)?;
        let (name, value) = (translated.name(), self.binder.resolved(translated)?);
        let data_type = value.get_type(&self.binder.columns)?;
        if !matches!(argument, ast::Expr::Value(_)) {
            *argument = self.symbol(name, value);
        }
        Ok(data_type)
    }

    fn bind_under(&mut self, heading: String, body: &ast::Expr) -> Result<ast::Expr> {
        let translated = self.translate(body)?;
        let value = self.binder.resolved(translated)?;
        Ok(self.symbol(heading, value))
    }
}

/// Gives FILTER, OVER, DISTINCT and ORDER BY to each aggregate call in a macro's body.
fn hand_on_clauses(written: &Function, body: &mut ast::Expr, is_aggregate: bool) -> Result<()> {
    let Function { name, uses_odbc_syntax: _, parameters, args, within_group, filter, null_treatment, over } = written;
    let FunctionArguments::List(FunctionArgumentList { duplicate_treatment, args: _, clauses }) = args else {
        return Ok(());
    };
    let shapes_input =
        duplicate_treatment.is_some() || !clauses.is_empty() || !within_group.is_empty() || null_treatment.is_some();
    let is_one_call = matches!(body, ast::Expr::Function(call) if FUNCTIONS.aggregate.contains_key(&name_of(call)));
    refuse([
        (*parameters != FunctionArguments::None, &format!("a second list of arguments for {name}")),
        (shapes_input && !is_one_call, &format!("DISTINCT, ORDER BY or IGNORE NULLS with {name}")),
        ((filter.is_some() || over.is_some()) && !is_aggregate, &format!("FILTER or OVER with {name}")),
    ])?;
    let _ = visit_expressions_mut(body, |part| {
        if let ast::Expr::Function(call) = part
            && FUNCTIONS.aggregate.contains_key(&name_of(call))
            && let FunctionArguments::List(list) = &mut call.args
        {
            (list.duplicate_treatment, list.clauses) = (*duplicate_treatment, clauses.clone());
            (call.within_group, call.null_treatment, call.over) = (within_group.clone(), *null_treatment, over.clone());
            let both = |left, right| Box::new(ast::Expr::BinaryOp { left, op: BinaryOperator::And, right });
            call.filter = filter.clone().into_iter().chain(call.filter.take()).reduce(both);
        }
        ControlFlow::<()>::Continue(())
    });
    Ok(())
}

/// A macro's body, with these in the place of its parameters. They must be symbols or constants.
fn applied(definition: &Macro, arguments: &[ast::Expr]) -> Result<ast::Expr> {
    let (mut body, rest) = (expression(definition.body)?, unnamed(ast::Expr::Identifier(Ident::new(REST))));
    let _ = visit_expressions_mut(&mut body, |part| {
        match part {
            ast::Expr::Identifier(name) if name.value != REST => {
                if let Some(at) = definition.parameters.iter().position(|(other, _)| *other == name.value) {
                    *part = arguments[at].clone();
                }
            }
            ast::Expr::Function(call) => {
                let name = name_of(call);
                if is_internal(&name) || (name == definition.name && is_builtin(&name)) {
                    call.name = ObjectName::from(Ident { quote_style: Some(INTERNAL_QUOTE), ..Ident::new(name) });
                }
                if let FunctionArguments::List(list) = &mut call.args
                    && list.args.pop_if(|last| *last == rest).is_some()
                {
                    list.args.extend(arguments[definition.parameters.len() - 1..].iter().cloned().map(unnamed));
                }
            }
            _ => {}
        }
        ControlFlow::<()>::Continue(())
    });
    Ok(body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_body_parses() {
        for definition in MACROS.values().flatten() {
            let arguments = vec![ast::Expr::value(ast::Value::Null); definition.parameters.len()];
            assert!(applied(definition, &arguments).is_ok(), "{}", definition.name);
        }
    }
}
