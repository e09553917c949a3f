//! The public Rust API, on an executor that is not Tokio's.

use evenkeel::{Connection, Error, Local};
use futures::executor::block_on;
use futures::{StreamExt, TryStreamExt};

use crate::harness::{corpus_data, texts};

pub async fn text(connection: &mut Connection, sql: &str) -> Result<String, Error> {
    let batches: Vec<_> = connection.sql(sql).await?.try_collect().await?;
    Ok(batches.iter().flat_map(texts).map(|row| row.join(" ")).collect::<Vec<_>>().join("\n"))
}

#[test]
fn a_connection_streams_rows_and_outlives_errors_and_cancellation() {
    block_on(async {
        let mut connection = Connection::open(Local::default().nodes(2).threads(1).data(corpus_data())).await.unwrap();
        connection.register("r", corpus_data().join("regions.csv")).await.unwrap();
        assert!(connection.register("x", "no/such/file.csv").await.unwrap_err().to_string().contains("file.csv"));
        assert!(text(&mut connection, "select nothing from r").await.unwrap_err().to_string().contains("nothing"));
        assert!(text(&mut connection, "select 1 / (r_id - 3) from r").await.unwrap_err().to_string().contains("zero"));
        let mut endless = connection.sql("select value from range(90000000000)").await.unwrap();
        assert_eq!(endless.schema().field(0).name(), "value");
        assert!(endless.next().await.unwrap().unwrap().num_rows() > 0);
        drop(endless);
        let mut unread = connection.sql("select value from range(90000000000)").await.unwrap();
        assert!(unread.next().await.unwrap().is_ok());
        assert_eq!(text(&mut connection, "select count(*) from r join regions using (r_id)").await.unwrap(), "5");
        assert!(Connection::open(Local::default().threads(0)).await.is_err());
    });
}
