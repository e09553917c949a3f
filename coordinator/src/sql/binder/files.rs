//! The items of FROM that name files or an earlier version of a table: `'a.csv'`, `read_csv(...)`, `t VERSION AS OF 3`.

use std::ops::ControlFlow;

use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::datatypes::DataType;
use datafusion_common::{DataFusionError, Result, TableReference, not_impl_err, plan_err};
use datafusion_sql::planner::object_name_to_table_reference;
use evenkeel_storage::lake::AsOf;
use evenkeel_storage::table::Declaration;
use sqlparser::ast::{
    BinaryOperator, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, ObjectName, Query, TableFactor,
    TableFunctionArgs, TableVersion, Value, Visit, Visitor,
};
use sqlparser::parser::Parser;

use super::functions::column_type;
use super::normalized;
use crate::catalog::{READERS, Retyping, Source, is_like_path};
use crate::sql::dialect::Dialect;

/// All that a query has of them.
pub fn sources(query: &Query) -> Result<Vec<Source>> {
    struct Found(Vec<Source>);

    impl Visitor for Found {
        type Break = DataFusionError;

        fn pre_visit_table_factor(&mut self, factor: &TableFactor) -> ControlFlow<DataFusionError> {
            if let TableFactor::Table { name, args, version, .. } = factor {
                match source(name, args.as_ref(), version.as_ref()) {
                    Ok(source) => self.0.extend(source),
                    Err(error) => return ControlFlow::Break(error),
                }
            }
            ControlFlow::Continue(())
        }
    }

    let mut found = Found(Vec::new());
    query.visit(&mut found).break_value().map_or(Ok(found.0), Err)
}

/// None for a plain name, and for another kind of table function.
pub fn source(
    name: &ObjectName,
    arguments: Option<&TableFunctionArgs>,
    version: Option<&TableVersion>,
) -> Result<Option<Source>> {
    let (table, as_of) = (object_name_to_table_reference(name.clone(), true)?, version.map(as_of).transpose()?);
    let reader = READERS.iter().find(|(reader, _)| table == TableReference::bare(*reader));
    Ok(match (arguments, reader) {
        (Some(TableFunctionArgs { args, settings: None }), Some((_, format))) => Some(read(format, args, as_of)?),
        (Some(_), _) if as_of.is_some() => return plan_err!("{name} has no earlier versions"),
        (None, _) if as_of.is_some() || is_path(name) => Some(Source::Named(table, as_of.unwrap_or_default())),
        _ => None,
    })
}

fn is_path(name: &ObjectName) -> bool {
    matches!(&name.0[..], [part] if part.as_ident().is_some_and(|it| it.quote_style == Some('\'') && is_like_path(&it.value)))
}

/// What the columns of such an item are qualified with: for a path, the file's name without its suffixes.
pub fn usual_alias(name: &ObjectName) -> TableReference {
    let last = name.0.last().and_then(|part| part.as_ident()).map(normalized).unwrap_or_default();
    let stem = last.rsplit('/').find(|part| !part.is_empty()).and_then(|file| file.split('.').next());
    TableReference::bare(stem.filter(|_| is_path(name)).map_or(last.clone(), str::to_lowercase))
}

fn as_of(version: &TableVersion) -> Result<AsOf> {
    match version {
        TableVersion::VersionAsOf(number) => at_version(number),
        TableVersion::TimestampAsOf(time) | TableVersion::ForSystemTimeAsOf(time) => at_time(time),
        TableVersion::Function(Expr::Function(call))
            if let FunctionArguments::List(list) = &call.args
                && let [argument] = &list.args[..]
                && call.name.to_string().eq_ignore_ascii_case("at") =>
        {
            match option(argument)? {
                (name, number) if name == "version" => at_version(number),
                (name, time) if name == "timestamp" => at_time(time),
                _ => plan_err!("AT takes VERSION => number or TIMESTAMP => 'time'"),
            }
        }
        other => not_impl_err!("{other} is not supported"),
    }
}

fn at_version(number: &Expr) -> Result<AsOf> {
    constant(number)?
        .parse()
        .map_or_else(|_| plan_err!("{number} is not the number of a version"), |it| Ok(AsOf::Version(it)))
}

fn at_time(time: &Expr) -> Result<AsOf> {
    Ok(AsOf::Time(string_to_datetime(&chrono::Utc, &constant(time)?)?.timestamp_millis()))
}

fn constant(value: &Expr) -> Result<String> {
    match value {
        Expr::Value(value) | Expr::TypedString(sqlparser::ast::TypedString { value, .. })
            if !matches!(value.value, Value::Null | Value::Placeholder(_)) =>
        {
            Ok(value.value.clone().into_string().unwrap_or_else(|| value.to_string()))
        }
        Expr::UnaryOp { op, expr } => Ok(format!("{op}{}", constant(expr)?)),
        Expr::Cast { expr, .. } => constant(expr),
        Expr::Identifier(word) => Ok(word.value.clone()),
        other => plan_err!("{other} must be a constant"),
    }
}

fn constants(value: &Expr) -> Result<Vec<String>> {
    if let Expr::Array(list) = value { list.elem.iter().map(constant).collect() } else { Ok(vec![constant(value)?]) }
}

fn option(argument: &FunctionArg) -> Result<(String, &Expr)> {
    match argument {
        FunctionArg::Named { name, arg: FunctionArgExpr::Expr(value), .. }
        | FunctionArg::ExprNamed { name: Expr::Identifier(name), arg: FunctionArgExpr::Expr(value), .. } => {
            Ok((name.value.to_lowercase(), value))
        }
        FunctionArg::Unnamed(FunctionArgExpr::Expr(Expr::BinaryOp { left, op: BinaryOperator::Eq, right })) => {
            Ok((constant(left)?.to_lowercase(), right))
        }
        other => plan_err!("{other} is not an option such as header = true"),
    }
}

/// As in `{'zip': 'varchar'}`.
fn typed_columns(value: &Expr) -> Result<Vec<(String, DataType)>> {
    let Expr::Dictionary(fields) = value else { return plan_err!("{value} is not like {{'name': 'varchar'}}") };
    let column = |field: &sqlparser::ast::DictionaryField| {
        let written = Parser::new(&Dialect).try_with_sql(&constant(&field.value)?)?.parse_data_type()?;
        Ok((field.key.value.clone(), column_type(&written)?))
    };
    fields.iter().map(column).collect()
}

fn read(format: &str, arguments: &[FunctionArg], as_of: Option<AsOf>) -> Result<Source> {
    let Some((FunctionArg::Unnamed(FunctionArgExpr::Expr(paths)), options)) = arguments.split_first() else {
        return plan_err!("the first argument is a path, or a list of paths");
    };
    let locations = constants(paths)?.into_iter().map(Into::into).collect();
    let mut files = Declaration {
        locations,
        format: Some(format.into()),
        as_of: as_of.unwrap_or_default(),
        ..Declaration::default()
    };
    let mut retyping = Retyping::default();
    for argument in options {
        let (name, value) = option(argument)?;
        let text = constant(value).unwrap_or_default();
        let truth = match &*text.to_lowercase() {
            "true" | "1" => Some(true),
            "false" | "0" => Some(false),
            _ => None,
        };
        let mut set = |name: &str, value: &str| _ = files.options.insert(name.into(), value.into());
        match (&*name, &*text, truth) {
            ("delim" | "sep" | "delimiter", ..) => set("delimiter", &text),
            ("header", _, Some(truth)) => set("has_header", &truth.to_string()),
            ("skip", ..) => set("skip_rows", &text),
            ("nullstr" | "null", ..) if format == "csv" => set("null", &constant(value)?),
            ("quote", "" | "\"", _) => set("quotes", if text.is_empty() { "off" } else { "on" }),
            ("decimal_separator", "." | ",", _) => set("decimal", if text == "," { "comma" } else { "point" }),
            ("dateformat" | "date_format" | "timestampformat", ..) => {
                let fields = text.split('%').filter_map(|field| field.trim_start_matches('-').chars().next());
                let order = fields.filter(|letter| "dmyY".contains(*letter));
                set("date_order", &String::from_iter(order).to_lowercase())
            }
            ("filename", _, Some(truth)) => files.file_name_column = truth.then(|| "filename".into()),
            ("filename", ..) => files.file_name_column = Some(constant(value)?),
            ("hive_partitioning", _, Some(truth)) => files.ignores_partitions = !truth,
            ("columns", ..) => {
                files.columns = typed_columns(value)?.into_iter().map(|(name, it)| (name, it.to_string())).collect()
            }
            ("types" | "dtypes" | "column_types", ..) => retyping.types = typed_columns(value)?,
            ("names" | "column_names", ..) if format == "csv" => retyping.names = constants(value)?,
            ("all_varchar", _, Some(truth)) => retyping.is_all_text = truth,
            ("version" | "snapshot_from_id", ..) => files.as_of = at_version(value)?,
            ("timestamp" | "snapshot_from_timestamp", ..) => files.as_of = at_time(value)?,
            // Files are always read so.
            (
                "union_by_name" | "auto_detect" | "sample_size" | "compression" | "parallel" | "allow_moved_paths",
                ..,
            )
            | ("format", "auto" | "array" | "newline_delimited" | "nd", _)
            | ("ignore_errors" | "null_padding", _, Some(false)) => {}
            ("encoding" | "escape" | "date_order" | "decimal" | "quotes" | "blank_rows", ..)
            | ("has_header" | "header_rows" | "skip_rows" | "footer_rows", ..) => set(&name, &text),
            _ => return not_impl_err!("the option {name} = {value} is not supported"),
        }
    }
    if let Some(name) = files.file_name_column.clone().filter(|_| !files.columns.is_empty()) {
        files.columns.push((name, DataType::Utf8View.to_string()));
        files.partition_columns = 1;
    }
    Ok(Source::Files(files, retyping))
}
