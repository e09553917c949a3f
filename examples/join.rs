//! Joins two tables on a cluster of two nodes inside this process. Run it from the top of the repository.

use evenkeel::arrow::util::pretty::pretty_format_batches;
use evenkeel::{Connection, Local};
use futures::TryStreamExt;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut connection = Connection::open(Local::default().nodes(2).threads(1)).await?;
    connection.register("regions", "tests/data/regions.csv").await?;
    connection.register("nations", "tests/data/nations/*.csv").await?;
    let sql = "select r_name, count(*) as nations from nations join regions on n_region = r_id group by 1 order by 1";
    let batches: Vec<_> = connection.sql(sql).await?.try_collect().await?;
    println!("{}", pretty_format_batches(&batches)?);
    Ok(())
}
