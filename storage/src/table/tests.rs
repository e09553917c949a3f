//! Damaged text files, from their metadata to their rows.

use crate::formats::{self, ReadOptions};
use crate::io::{Object, Storage};
use crate::listing::Roots;
use crate::table::TableFiles;

/// A file that the sniffer accepts has the rows that were counted, and every column but an ambiguous one can be read.
fn read(name: &str, bytes: &[u8]) -> bool {
    let path = std::env::temp_dir().join(format!("evenkeel-fuzz-{}-{name}", std::process::id()));
    std::fs::write(&path, bytes).unwrap();
    let sniffed = TableFiles::at(&path, &Roots::default(), ReadOptions::default()).unwrap().files();
    let opened =
        sniffed.map(|files| (Object::open(&Storage::default(), &path, files[0].version).unwrap(), files[0].clone()));
    std::fs::remove_file(&path).unwrap();
    let Ok((object, file)) = opened.inspect_err(|error| assert!(!error.to_string().contains("internal"), "{error}"))
    else {
        return false;
    };
    let (columns, mut rows) = (Vec::from_iter(0..file.schema.fields().len()), 0);
    for (piece, _) in &file.pieces {
        for block in formats::pull(&object, &file.format, piece, columns.clone(), 2).unwrap().flat_map(Result::unwrap) {
            let block = block.unwrap();
            rows += block.rows() as u64;
            for column in columns.iter().map(|at| block.column(*at)) {
                column.map_or_else(
                    |error| assert!(error.to_string().contains("could be"), "{error}"),
                    |column| column.to_data().validate_full().unwrap(),
                );
            }
        }
    }
    assert_eq!(rows, file.rows());
    true
}

#[test]
fn fuzzed_csv_is_read_whole_or_refused() {
    let seeds: [&[u8]; 4] = [
        "\u{feff}id,\"na\"\"me\",price,day\r\n1,\"a\nb\",1.5,2024-01-31\r\n\r\n2,Åsa,NA,2024-02-01\r\n".as_bytes(),
        b"sep=;\nTitle\n\na;b;c;d\nK\xf6ln;1.234,5;31.01.2024 9:05;true\nx;2;1 Feb 2024 10:00:01.5+01:00;FALSE",
        b"\xff\xfea\0\t\0b\0\n\x001\0\t\x009\0:\x000\x005\0\n\0",
        b"a, b, c\n 1/31/24, \"1,000.5\", 007\n",
    ];
    evenkeel_common::fuzz::run(4000, &seeds.map(Vec::from), |bytes| read("t.csv", bytes));
}

#[test]
fn fuzzed_json_is_read_whole_or_refused() {
    let seed = br#"{"a":1,"b":"x\u00e9","c":[{"d":1.5}],"e":"2024-01-31"}
{"a":NaN,"b":null,"c":[],"f":true}"#;
    evenkeel_common::fuzz::run(4000, &[seed.to_vec()], |bytes| read("t.jsonl", bytes));
}
