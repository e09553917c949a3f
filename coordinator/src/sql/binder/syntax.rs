//! Making the syntax that a short form stands for.

use datafusion_common::Result;
use sqlparser::ast::{self, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, ObjectName, SelectItem, Value};
use sqlparser::parser::Parser;

use crate::sql::dialect::Dialect;

/// Parses an expression of evenkeel's own making. Names from elsewhere must be [quoted](evenkeel_common::expr::quoted).
pub fn expression(sql: &str) -> Result<ast::Expr> {
    Ok(Parser::new(&Dialect).try_with_sql(sql)?.parse_expr()?)
}

pub fn column(name: &str) -> ast::Expr {
    ast::Expr::Identifier(Ident::with_quote('"', name))
}

pub fn text(text: &str) -> ast::Expr {
    ast::Expr::value(Value::SingleQuotedString(text.to_owned()))
}

pub fn item(expr: ast::Expr, name: &str) -> SelectItem {
    SelectItem::ExprWithAlias { expr, alias: Ident::with_quote('"', name) }
}

pub fn unnamed(argument: ast::Expr) -> FunctionArg {
    FunctionArg::Unnamed(FunctionArgExpr::Expr(argument))
}

pub fn call_of(name: &str, arguments: impl IntoIterator<Item = ast::Expr>) -> ast::Expr {
    let args = arguments.into_iter().map(unnamed).collect();
    ast::Expr::Function(ast::Function {
        name: ObjectName::from(Ident::new(name)),
        uses_odbc_syntax: false,
        parameters: FunctionArguments::None,
        args: FunctionArguments::List(ast::FunctionArgumentList {
            duplicate_treatment: None,
            args,
            clauses: Vec::new(),
        }),
        filter: None,
        null_treatment: None,
        over: None,
        within_group: Vec::new(),
    })
}

/// An item of a select list that gives a row for each of `values`.
pub fn one_row_each(values: impl IntoIterator<Item = ast::Expr>, name: &str) -> SelectItem {
    item(call_of("unnest", [call_of("make_array", values)]), name)
}

/// `struct_pack(a := 1)` and `list_aggregate(l, 'sum')`, whose arguments hold names.
fn respelt(name: &str, arguments: &[FunctionArg]) -> Option<ast::Expr> {
    use FunctionArgExpr::Expr;
    match (name, arguments) {
        ("struct_pack", _) => {
            let field = |argument: &FunctionArg| match argument {
                FunctionArg::Named { name, arg: Expr(value), .. } => Some([text(&name.value), value.clone()]),
                FunctionArg::Unnamed(Expr(value @ ast::Expr::Identifier(name))) => {
                    Some([text(&name.value), value.clone()])
                }
                _ => None,
            };
            Some(call_of("named_struct", arguments.iter().map(field).collect::<Option<Vec<_>>>()?.concat()))
        }
        (
            "list_aggregate" | "list_aggr",
            [FunctionArg::Unnamed(Expr(list)), FunctionArg::Unnamed(Expr(ast::Expr::Value(kind)))],
        ) => {
            let kind = kind.value.clone().into_string()?.to_lowercase();
            let is_known = ["sum", "avg", "min", "max", "count", "first", "last", "mode", "product"].contains(&&*kind);
            is_known.then(|| call_of(&format!("list_{kind}"), [list.clone()]))
        }
        _ => None,
    }
}

/// The call that an operator or a cast stands for, if DataFusion does not know it.
pub fn as_call(syntax: &ast::Expr) -> Option<ast::Expr> {
    let (name, operands) = match syntax {
        ast::Expr::BinaryOp { left, op, right } => match op {
            ast::BinaryOperator::Arrow => ("json_extract", vec![left, right]),
            ast::BinaryOperator::LongArrow => ("json_extract_string", vec![left, right]),
            ast::BinaryOperator::PGExp => ("power", vec![left, right]),
            ast::BinaryOperator::DuckIntegerDivide => ("divide", vec![left, right]),
            _ => return None,
        },
        ast::Expr::Cast {
            expr,
            data_type: ast::DataType::JSON | ast::DataType::JSONB,
            kind: ast::CastKind::Cast | ast::CastKind::DoubleColon,
            ..
        } => ("json", vec![expr]),
        ast::Expr::Function(ast::Function {
            name,
            args: FunctionArguments::List(list),
            filter: None,
            over: None,
            within_group,
            ..
        }) if within_group.is_empty() && list.clauses.is_empty() && list.duplicate_treatment.is_none() => {
            return respelt(&name.to_string().to_lowercase(), &list.args);
        }
        // As in `INTERVAL (n) DAY`.
        ast::Expr::Interval(ast::Interval { value, leading_field: Some(unit), last_field: None, .. })
            if matches!(**value, ast::Expr::Nested(_) | ast::Expr::Identifier(_)) =>
        {
            let name = format!("to_{}s", unit.to_string().to_lowercase().trim_end_matches('s'));
            return Some(call_of(&name, [(**value).clone()]));
        }
        _ => return None,
    };
    Some(call_of(name, operands.into_iter().map(|operand| (**operand).clone())))
}
