//! TPC-H: its tables, and its 22 queries with the parameters of the specification's validation run.

use evenkeel_common::{Error, Result};
use tpchgen::generators::{
    CustomerGenerator, LineItemGenerator, NationGenerator, OrderGenerator, PartGenerator, PartSuppGenerator,
    RegionGenerator, SupplierGenerator,
};
use tpchgen::q_and_a::queries;
use tpchgen_arrow::{
    CustomerArrow, LineItemArrow, NationArrow, OrderArrow, PartArrow, PartSuppArrow, RegionArrow, SupplierArrow,
};

use super::Destination;

/// Below this, there are too few suppliers for each part to have its four.
const SCALE_MIN: f64 = 0.001;
const SCALE_MAX: f64 = 100_000.0;

/// Writes the eight tables. Scale 1 has six million rows in `lineitem`.
pub fn generate(scale: f64, to: &Destination) -> Result<()> {
    if !(SCALE_MIN..=SCALE_MAX).contains(&scale) {
        return Err(Error::invalid(format!("the scale must be from {SCALE_MIN} to {SCALE_MAX}")));
    }
    macro_rules! tables {
        ($($name:literal: $generator:ident, $arrow:ident, $files:expr;)+) => {
            to.prepare(&[$($name),+])?;
            $(to.write($name, &$arrow::schema_ref(), $files, |file| {
                $arrow::new($generator::new(scale, file as i32 + 1, $files as i32)).map(|batch| Ok(batch?))
            })?;)+
        };
    }
    tables! {
        "region": RegionGenerator, RegionArrow, 1;
        "nation": NationGenerator, NationArrow, 1;
        "supplier": SupplierGenerator, SupplierArrow, to.files;
        "customer": CustomerGenerator, CustomerArrow, to.files;
        "part": PartGenerator, PartArrow, to.files;
        "partsupp": PartSuppGenerator, PartSuppArrow, to.files;
        "orders": OrderGenerator, OrderArrow, to.files;
        "lineitem": LineItemGenerator, LineItemArrow, to.files;
    }
    to.write_queries(queries(scale).iter().zip(1..).map(|(sql, number)| (format!("q{number:02}"), sql.as_str())))
}

/// For each query, its parameters and the rows that it is limited to.
const PARAMETERS: [(&str, Option<usize>); 22] = [
    ("90", None),
    ("15|BRASS|EUROPE", Some(100)),
    ("BUILDING|1995-03-15", Some(10)),
    ("1993-07-01", None),
    ("ASIA|1994-01-01", None),
    ("1994-01-01|cast(0.06 as decimal(3, 2))|24", None),
    ("FRANCE|GERMANY", None),
    ("BRAZIL|AMERICA|ECONOMY ANODIZED STEEL", None),
    ("green", None),
    ("1993-10-01", Some(20)),
    ("GERMANY|(0.0001 / {scale})", None),
    ("MAIL|SHIP|1994-01-01", None),
    ("special|requests", None),
    ("1995-09-01", None),
    ("1996-01-01", None),
    ("Brand#45|MEDIUM POLISHED|49|14|23|45|19|3|36|9", None),
    ("Brand#23|MED BOX", None),
    ("300", Some(100)),
    ("Brand#12|Brand#23|Brand#34|1|10|20", None),
    ("forest|1994-01-01|CANADA", None),
    ("SAUDI ARABIA", Some(100)),
    ("13|31|23|29|30|18|17", None),
];

/// The 22 queries, each as one statement.
pub fn queries(scale: f64) -> Vec<String> {
    let query = |(number, (parameters, limit)): (i32, (&str, Option<usize>))| {
        let mut sql =
            queries::query(number).expect("there are 22 templates").replace(":s", "").replace("day (3)", "day");
        // From the last, so that :1 is not taken for the start of :10.
        for (at, value) in Vec::from_iter(parameters.split('|')).into_iter().enumerate().rev() {
            sql = sql.replace(&format!(":{}", at + 1), &value.replace("{scale}", &format!("{scale:?}")));
        }
        // A bare 0.01 is a float, and query 6 needs its bounds exact.
        sql = sql.replace(" 0.01", " cast(0.01 as decimal(3, 2))");
        let sql = match sql.trim().split(';').collect::<Vec<_>>()[..] {
            [view, select, _drop, ..] => {
                format!("{}) {select}", view.replacen("create view", "with", 1).replacen(" as", " as (", 1))
            }
            ref only => only[0].to_owned(),
        };
        limit.map_or(sql.clone(), |limit| format!("{sql}\nlimit {limit}"))
    };
    (1..).zip(PARAMETERS).map(query).collect()
}
