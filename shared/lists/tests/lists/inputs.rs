//! Small files that invite a misreading. What each should block is model-labelled.

use std::fs;
use std::path::Path;

use blindwall_lists::{Options, parse};

use crate::{column, listed};

#[test]
fn each_input_blocks_what_it_means_or_is_refused_by_name() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/inputs");
    let expected = fs::read_to_string(folder.join("EXPECTED.tsv")).unwrap();
    let rows: Vec<Vec<_>> = expected.lines().skip(1).map(|row| row.split('\t').collect()).collect();
    assert_eq!(rows.len() + 1, folder.read_dir().unwrap().count());
    let sorted = |ranges: &str| {
        let mut ranges: Vec<_> = ranges.split_whitespace().map(String::from).collect();
        ranges.sort();
        ranges
    };
    for row in rows {
        let [name, blocks, may_refuse] = row[..] else { panic!("{row:?}") };
        let bytes = fs::read(folder.join(name)).unwrap();
        // Errors advise `--column '*'`, so it must not change the meaning either.
        for options in [Options::default(), column("*")] {
            match parse(&bytes, &Options { strict: true, ..options }) {
                Ok(parsed) => assert_eq!(sorted(&listed(&parsed)), sorted(blocks), "{name}"),
                Err(error) => {
                    let named = error.to_string().starts_with("this is ");
                    assert!(may_refuse == "yes" && named, "{name}: {error}");
                }
            }
        }
    }
}
