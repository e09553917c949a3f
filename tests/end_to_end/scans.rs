//! Seeded Parquet files of many layouts, read with filters, against the rows that were written.

use std::fs::File;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch, StringArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::{WriterProperties, WriterVersion};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use crate::harness::{TestCluster, texts, write_parquet};

const ROWS: i64 = 700;

fn write(random: &mut SmallRng, path: &std::path::Path) -> (RecordBatch, Vec<Option<i64>>) {
    let (spread, nulls) =
        (*[1, 5, 300, 100_000].choose(random).unwrap(), *[0.0, 0.0, 0.3, 0.99].choose(random).unwrap());
    let values: Vec<_> =
        (0..ROWS).map(|_| (!random.random_bool(nulls)).then(|| random.random_range(0..spread) - 2)).collect();
    let numbers: ArrayRef = Arc::new(Int64Array::from(values.clone()));
    let word = *["", "a word of more than twelve bytes ", "é"].choose(random).unwrap();
    let words: StringArray = values.iter().map(|value| value.map(|value| format!("{word}{value}"))).collect();
    let mut columns: Vec<(&str, ArrayRef)> =
        vec![("id", Arc::new(Int64Array::from_iter_values(0..ROWS))), ("word", Arc::new(words))];
    let types = [("n", DataType::Int64), ("i", DataType::Int32), ("f", DataType::Float64), ("b", DataType::Boolean)];
    let decimals = [("d4", 9), ("d8", 15), ("d16", 30)].map(|(name, digits)| (name, DataType::Decimal128(digits, 2)));
    columns.extend(types.into_iter().chain(decimals).map(|(name, to)| (name, cast(&numbers, &to).unwrap())));
    let batch = RecordBatch::try_from_iter(columns).unwrap();

    let properties = WriterProperties::builder()
        .set_writer_version(*[WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0].choose(random).unwrap())
        .set_compression(*[Compression::UNCOMPRESSED, Compression::SNAPPY].choose(random).unwrap())
        .set_dictionary_enabled(random.random_bool(0.7))
        // A small dictionary fills up, and the later pages are plain.
        .set_dictionary_page_size_limit(*[200, 1 << 20].choose(random).unwrap())
        .set_bloom_filter_enabled(random.random())
        .set_write_batch_size(10)
        .set_data_page_row_count_limit(*[10, 90, 10_000].choose(random).unwrap())
        .set_max_row_group_row_count(Some(*[250, 10_000].choose(random).unwrap()));
    let mut writer =
        ArrowWriter::try_new(File::create(path).unwrap(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).and_then(|()| writer.close()).unwrap();
    (batch, values)
}

#[test]
fn every_layout_reads_back_under_every_filter() {
    type Filter = (&'static str, fn(i64, Option<i64>) -> bool);
    let filters: [Filter; 9] = [
        ("true", |_, _| true),
        ("id between 95 and 333 and n is not null", |id, n| (95..=333).contains(&id) && n.is_some()),
        ("i in (0, 7, 250) and n <> 7", |_, n| matches!(n, Some(0 | 250))),
        ("id = 699 or id = 41", |id, _| id == 699 || id == 41),
        ("id % 330 < 3", |id, _| id % 330 < 3),
        ("word is null or word like '%1'", |_, n| n.is_none_or(|n| n.abs() % 10 == 1)),
        ("d8 > 0 and id % 2 = 0 and d4 < 200", |id, n| id % 2 == 0 && n.is_some_and(|n| 0 < n && n < 200)),
        // The dictionary has a zero, which no row may be divided by.
        ("n + id <> id and 10 / n < 0", |_, n| n.is_some_and(|n| n < 0)),
        ("i in (select n from t where id < 700 and n = -1)", |_, n| n == Some(-1)),
    ];
    let cluster = TestCluster::start(1, 2, "");
    for seed in 0..40 {
        let (mut random, folder) = (SmallRng::seed_from_u64(seed), tempfile::tempdir().unwrap());
        let (batch, values) = write(&mut random, &folder.path().join("t.parquet"));
        let mut client = cluster.client(folder.path());
        client.session.settings.batch_rows = *[16, 100, 8192].choose(&mut random).unwrap();
        for (filter, keeps) in filters {
            let rows = texts(&batch).into_iter().zip(0..).filter(|(_, id)| keeps(*id, values[*id as usize]));
            let expected: Vec<_> = rows.map(|(row, _)| row).collect();
            assert_eq!(
                client.rows(&format!("select * from t where {filter} order by id")),
                expected,
                "seed {seed}: {filter}"
            );
        }
        let mut groups = std::collections::BTreeMap::<_, usize>::new();
        values.iter().for_each(|value| *groups.entry(*value).or_default() += 1);
        let counts = groups.values().map(ToString::to_string).collect::<Vec<_>>().join("\n");
        for keys in ["n", "n, i", "n, word"] {
            assert_eq!(
                client.text(&format!("select count(*) from t group by {keys} order by n nulls first")),
                counts,
                "seed {seed}: {keys}"
            );
        }
    }
}

#[test]
fn a_row_group_that_a_join_has_no_keys_for_is_not_read() {
    let (cluster, folder) = (TestCluster::start(1, 2, ""), tempfile::tempdir().unwrap());
    let path = folder.path().join("t.parquet");
    for data_type in [DataType::Int64, DataType::Int32, DataType::Date32] {
        let keys = cast(&Int64Array::from_iter_values(0..30_000), &data_type).unwrap();
        let batch = RecordBatch::try_from_iter([("k", keys)]).unwrap();
        let properties = WriterProperties::builder().set_max_row_group_row_count(Some(10_000)).build();
        let mut writer = ArrowWriter::try_new(File::create(&path).unwrap(), batch.schema(), Some(properties)).unwrap();
        let footer = writer.write(&batch).and_then(|()| writer.close()).unwrap();
        std::fs::copy(&path, folder.path().join("whole.parquet")).unwrap();
        let ((start, length), mut bytes) = (footer.row_group(1).column(0).byte_range(), std::fs::read(&path).unwrap());
        bytes[start as usize..][..length as usize].fill(0xff);
        std::fs::write(&path, bytes).unwrap();

        let matches = |keys: &str| {
            let keys = format!("select k from whole where cast(k as int) + 1 in ({keys})");
            cluster.client(folder.path()).try_rows(&format!("select count(*) from t where k in ({keys})"))
        };
        assert_eq!(matches("10000, 20001").unwrap(), [["2"]], "{data_type}");
        assert!(matches("10000, 20000").is_err(), "{data_type}");
    }
}

/// 40,000 rows in one row group. `id` rises, `even` is in no order, and `wide` is text that is the last in the file.
fn write_wide(path: &std::path::Path) -> parquet::file::metadata::ParquetMetaData {
    let mut random = SmallRng::seed_from_u64(1);
    let columns: [(_, ArrayRef); 3] = [
        ("id", Arc::new(Int64Array::from_iter_values(0..40_000))),
        ("even", Arc::new(Int64Array::from_iter_values((0..40_000).map(|row| row * 7919 % 40_000 * 2)))),
        (
            "wide",
            Arc::new(StringArray::from_iter_values((0..40_000).map(|_| format!("{:060}", random.random::<u128>())))),
        ),
    ];
    let properties = WriterProperties::builder()
        .set_dictionary_enabled(false)
        .set_data_page_row_count_limit(2048)
        .set_column_bloom_filter_enabled("even".into(), true);
    let batch = RecordBatch::try_from_iter(columns).unwrap();
    let mut writer =
        ArrowWriter::try_new(File::create(path).unwrap(), batch.schema(), Some(properties.build())).unwrap();
    writer.write(&batch).and_then(|()| writer.close()).unwrap()
}

#[test]
fn pages_that_an_index_or_a_bloom_filter_rules_out_are_not_decoded() {
    let (cluster, folder) = (TestCluster::start(1, 1, ""), tempfile::tempdir().unwrap());
    let path = folder.path().join("t.parquet");
    let (footer, mut bytes) = (write_wide(&path), std::fs::read(&path).unwrap());
    for (start, _) in footer.row_group(0).columns().iter().map(|chunk| chunk.byte_range()) {
        bytes[start as usize..][..40].fill(0xff);
    }
    std::fs::write(&path, bytes).unwrap();
    let mut client = cluster.client(folder.path());
    assert_eq!(client.text("select count(wide), max(id) from t where id >= 30000"), "10000 39999");
    assert_eq!(client.text("select count(wide) from t where even in (3, 77)"), "0");
    assert_eq!(client.text("select count(*), count(wide), min(even), max(id) from t"), "40000 40000 0 39999");
    assert!(client.try_rows("select count(wide) from t where even = 4").is_err());
}

#[test]
fn a_wide_column_is_read_only_where_rows_pass() {
    let (cluster, folder) = (TestCluster::start(1, 1, "batch_rows=2048"), tempfile::tempdir().unwrap());
    // The small row groups of the first file show the scan that hardly a row passes.
    let numbers = || Arc::new(Int64Array::from_iter_values(0..10_000)) as ArrayRef;
    let narrow = [("id", numbers()), ("even", numbers()), ("wide", Arc::new(StringArray::from(vec!["x"; 10_000])))];
    write_parquet(&folder.path().join("t/a.parquet"), &RecordBatch::try_from_iter(narrow).unwrap(), 500);
    let wide_bytes = write_wide(&folder.path().join("t/b.parquet")).row_group(0).column(2).compressed_size() as u64;
    let mut client = cluster.client(folder.path());
    assert_eq!(client.text("select length(wide) from t where even + 1 = 7919 * 2 + 1"), "60");
    assert!(client.take_total(|node| node.peak_memory_bytes) < wide_bytes / 3);
}

#[test]
fn a_damaged_page_is_an_error_or_rows_but_never_a_panic() {
    let cluster = TestCluster::start(1, 1, "");
    let (mut random, folder) = (SmallRng::seed_from_u64(1), tempfile::tempdir().unwrap());
    let (path, mut errors) = (folder.path().join("t.parquet"), 0);
    for _ in 0..60 {
        write(&mut random, &path);
        let mut bytes = std::fs::read(&path).unwrap();
        for _ in 0..20 {
            let at = random.random_range(4..bytes.len() / 3);
            bytes[at] = random.random();
        }
        std::fs::write(&path, bytes).unwrap();
        if let Err(error) = cluster.client(folder.path()).try_rows("select id, word, n, d4 from t") {
            assert!(error.to_string().contains("t.parquet"), "{error}");
            errors += 1;
        }
    }
    assert!(errors > 10);
}
