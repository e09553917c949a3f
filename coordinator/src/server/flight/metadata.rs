//! What the server tells database browsers about itself, its types and its keys.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow_flight::error::FlightError;
use arrow_flight::sql::metadata::{
    SqlInfoData, SqlInfoDataBuilder, XdbcTypeInfo, XdbcTypeInfoData, XdbcTypeInfoDataBuilder,
};
use arrow_flight::sql::{
    Nullable, Searchable, SqlInfo, SqlSupportedCaseSensitivity, SqlSupportedTransaction, XdbcDataType,
};

pub fn about_the_server() -> Result<SqlInfoData, FlightError> {
    let mut about = SqlInfoDataBuilder::new();
    about.append(SqlInfo::FlightSqlServerName, "evenkeel");
    about.append(SqlInfo::FlightSqlServerVersion, env!("CARGO_PKG_VERSION"));
    about.append(SqlInfo::FlightSqlServerArrowVersion, arrow::ARROW_VERSION);
    about.append(SqlInfo::FlightSqlServerReadOnly, false);
    about.append(SqlInfo::FlightSqlServerBulkIngestion, true);
    about.append(SqlInfo::FlightSqlServerSql, true);
    about.append(SqlInfo::FlightSqlServerSubstrait, false);
    about.append(SqlInfo::FlightSqlServerCancel, true);
    about.append(SqlInfo::FlightSqlServerTransaction, SqlSupportedTransaction::None as i32);
    about.append(SqlInfo::SqlDdlCatalog, false);
    about.append(SqlInfo::SqlDdlSchema, false);
    about.append(SqlInfo::SqlDdlTable, true);
    about.append(SqlInfo::SqlIdentifierCase, SqlSupportedCaseSensitivity::SqlCaseSensitivityLowercase as i32);
    about.append(SqlInfo::SqlIdentifierQuoteChar, "\"");
    about.append(SqlInfo::SqlAllTablesAreSelectable, true);
    about.append(SqlInfo::SqlSupportsColumnAliasing, true);
    about.append(SqlInfo::SqlNullPlusNullIsNull, true);
    about.append(SqlInfo::SqlCorrelatedSubqueriesSupported, true);
    about.append(SqlInfo::SqlTransactionsSupported, false);
    about.build()
}

/// The types that a cast can name.
pub fn types() -> Result<XdbcTypeInfoData, FlightError> {
    use XdbcDataType::*;
    // Each with its digits or characters, and what its literals begin with if they are quoted.
    const TYPES: [(&str, XdbcDataType, Option<i32>, Option<&str>); 14] = [
        ("BOOLEAN", XdbcBit, Some(1), None),
        ("TINYINT", XdbcTinyint, Some(3), None),
        ("SMALLINT", XdbcSmallint, Some(5), None),
        ("INTEGER", XdbcInteger, Some(10), None),
        ("BIGINT", XdbcBigint, Some(19), None),
        ("DECIMAL", XdbcDecimal, Some(38), None),
        ("REAL", XdbcReal, Some(7), None),
        ("DOUBLE", XdbcDouble, Some(15), None),
        ("VARCHAR", XdbcVarchar, None, Some("'")),
        ("BYTEA", XdbcVarbinary, None, Some("X'")),
        ("DATE", XdbcDate, Some(10), Some("DATE '")),
        ("TIME", XdbcTime, Some(18), Some("TIME '")),
        ("TIMESTAMP", XdbcTimestamp, Some(26), Some("TIMESTAMP '")),
        ("INTERVAL", XdbcInterval, None, Some("INTERVAL '")),
    ];
    let mut types = XdbcTypeInfoDataBuilder::new();
    for (name, data_type, column_size, prefix) in TYPES {
        let (is_number, is_decimal) = (prefix.is_none() && data_type != XdbcBit, data_type == XdbcDecimal);
        types.append(XdbcTypeInfo {
            type_name: name.into(),
            data_type,
            sql_data_type: data_type,
            column_size,
            literal_prefix: prefix.map(String::from),
            literal_suffix: prefix.map(|_| "'".into()),
            create_params: is_decimal.then(|| vec!["precision".into(), "scale".into()]),
            nullable: Nullable::NullabilityNullable,
            case_sensitive: data_type == XdbcVarchar,
            searchable: if data_type == XdbcVarchar { Searchable::Full } else { Searchable::Basic },
            unsigned_attribute: is_number.then_some(false),
            minimum_scale: is_decimal.then_some(0),
            maximum_scale: column_size.filter(|_| is_decimal),
            num_prec_radix: is_number.then_some(10),
            ..XdbcTypeInfo::default()
        });
    }
    types.build()
}

fn text(name: &str, is_nullable: bool) -> Field {
    Field::new(name, DataType::Utf8, is_nullable)
}

/// The four fields that name a column.
fn column(prefix: &str) -> [Field; 4] {
    [("catalog_name", true), ("db_schema_name", true), ("table_name", false), ("column_name", false)]
        .map(|(name, is_nullable)| text(&format!("{prefix}{name}"), is_nullable))
}

/// The columns of a list of primary keys. Files have no keys, so it never has a row.
pub fn primary_keys() -> SchemaRef {
    let key = [text("key_name", true), Field::new("key_sequence", DataType::Int32, false)];
    Arc::new(Schema::new([&column("")[..], &key].concat()))
}

/// The same for foreign keys.
pub fn foreign_keys() -> SchemaRef {
    let key =
        [Field::new("key_sequence", DataType::Int32, false), text("fk_key_name", true), text("pk_key_name", true)];
    let rules = ["update_rule", "delete_rule"].map(|name| Field::new(name, DataType::UInt8, false));
    Arc::new(Schema::new([&column("pk_")[..], &column("fk_"), &key, &rules].concat()))
}
