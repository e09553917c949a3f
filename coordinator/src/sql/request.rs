//! What kind of statement has been parsed.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion_common::Result;
use datafusion_common::format::{ExplainFormat, ExplainStatementOptions};
use datafusion_common::{TableReference, not_impl_err};
use datafusion_expr::{LogicalPlan, TableType};
use datafusion_sql::parser::{CreateExternalTable, ExplainStatement, Statement};
use datafusion_sql::planner::object_name_to_table_reference;
use evenkeel_common::plan::Sink;
use evenkeel_storage::lake::RestCatalog;
use sqlparser::ast::{self, CreateView, DescribeAlias, ObjectType, Query};

use super::binder::refuse;
use super::copy::CopyTo;
use super::write::{CreateTable, Insert};
use super::{attach, diagnose, script};

pub enum Request {
    Query(Arc<Query>, Purpose),
    Copy(Arc<Query>, Box<CopyTo>),
    CreateView(Box<CreateView>),
    CreateTable(Box<CreateTable>),
    Insert(Box<Insert>),
    /// With whether it may be missing.
    Drop(TableType, Vec<TableReference>, bool),
    /// Without a catalog, it is DETACH.
    Attach(String, Option<RestCatalog>),
    /// `SHOW name`, with the name in lower case.
    ShowSettings(String),
    /// A statement without a query of ours to bind, or one that is not supported.
    Other(Box<Statement>),
}

/// What is wanted of a query.
pub enum Purpose {
    Rows,
    Explain,
    Analyze,
    Describe,
    /// Its rows go to the sink that this makes from its columns. It may fit the plan to the sink.
    Sink(SinkFor),
}

pub type SinkFor = Box<dyn Fn(&Schema, &mut LogicalPlan) -> evenkeel_common::Result<Sink> + Send + Sync>;

impl Request {
    pub fn parse(sql: &str) -> evenkeel_common::Result<Self> {
        script::check_size(sql)?;
        if let Some((name, catalog)) = attach::parse(sql)? {
            return Ok(Self::Attach(name, catalog));
        }
        let plain = |sql| Ok(Self::of(script::parse(sql).map_err(|error| diagnose::syntax(sql, error))?)?);
        let Some(copy) = CopyTo::parse(sql)? else { return plain(sql) };
        match plain(&copy.query.clone())? {
            Self::Query(query, Purpose::Rows) => Ok(Self::Copy(query, Box::new(copy))),
            _ => Err(evenkeel_common::Error::invalid("only a query or a table can be copied")),
        }
    }

    fn of(statement: Statement) -> Result<Self> {
        match statement {
            Statement::Statement(statement) => Self::of_standard(*statement),
            Statement::Explain(ExplainStatement { options, statement }) => {
                // A plan is always shown in full, so VERBOSE has nothing to add.
                let ExplainStatementOptions {
                    analyze,
                    verbose: _,
                    format,
                    analyze_level,
                    analyze_categories,
                    show_statistics,
                } = options;
                refuse([
                    (
                        !matches!(format, None | Some(ExplainFormat::Indent | ExplainFormat::Tree)),
                        "this FORMAT of EXPLAIN",
                    ),
                    (
                        analyze_level.is_some() || analyze_categories.is_some() || show_statistics == Some(false),
                        "this option of EXPLAIN",
                    ),
                ])?;
                Self::of(*statement)?.for_purpose(if analyze { Purpose::Analyze } else { Purpose::Explain })
            }
            Statement::CreateExternalTable(ref create) => check_table(create).map(|()| Self::Other(statement.into())),
            other => Ok(Self::Other(other.into())),
        }
    }

    fn of_standard(statement: ast::Statement) -> Result<Self> {
        Ok(match statement {
            ast::Statement::Query(query) => Self::Query(query.into(), Purpose::Rows),
            ast::Statement::CreateView(create) => Self::CreateView(create.into()),
            ast::Statement::CreateTable(create) => Self::CreateTable(CreateTable::of(create)?.into()),
            ast::Statement::Insert(insert) => Self::Insert(Insert::of(insert)?.into()),
            ast::Statement::Drop {
                object_type: kind @ (ObjectType::Table | ObjectType::View),
                if_exists,
                names,
                ..
            } => {
                let names = names.into_iter().map(|name| object_name_to_table_reference(name, true));
                let kind = if kind == ObjectType::View { TableType::View } else { TableType::Base };
                Self::Drop(kind, names.collect::<Result<_>>()?, if_exists)
            }
            ast::Statement::Update(_)
            | ast::Statement::Delete(_)
            | ast::Statement::Merge(_)
            | ast::Statement::AlterTable(_) => {
                return not_impl_err!(
                    "changing rows or columns in place is not supported; use CREATE OR REPLACE TABLE ... AS"
                );
            }
            ast::Statement::ShowVariable { variable } => {
                Self::ShowSettings(Vec::from_iter(variable.iter().map(|word| word.value.to_lowercase())).join("."))
            }
            ast::Statement::Explain {
                describe_alias,
                analyze,
                verbose,
                query_plan,
                estimate,
                statement,
                format,
                options,
            } => {
                let has_options = analyze || verbose || query_plan || estimate || format.is_some() || options.is_some();
                refuse([(has_options || describe_alias == DescribeAlias::Explain, "an option of DESCRIBE")])?;
                Self::of_standard(*statement)?.for_purpose(Purpose::Describe)?
            }
            other => Self::Other(Statement::Statement(other.into()).into()),
        })
    }

    fn for_purpose(self, purpose: Purpose) -> Result<Self> {
        match self {
            Self::Query(query, Purpose::Rows) => Ok(Self::Query(query, purpose)),
            _ => not_impl_err!("only a query can be explained or described"),
        }
    }
}

/// Keys, checks and an order only describe the files, and no plan relies on them. Anything else would change values.
fn check_table(create: &CreateExternalTable) -> Result<()> {
    use ast::ColumnOption::{Check, Comment, ForeignKey, NotNull, Null, PrimaryKey, Unique};
    let mut options = create.columns.iter().flat_map(|column| &column.options).map(|it| &it.option);
    match options
        .find(|it| !matches!(it, Null | NotNull | PrimaryKey(_) | Unique(_) | ForeignKey(_) | Check(_) | Comment(_)))
    {
        Some(option) => not_impl_err!("{option} on a column is not supported"),
        None => Ok(()),
    }
}
