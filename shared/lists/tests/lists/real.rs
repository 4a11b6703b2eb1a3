//! Real publishers' files, which may not be redistributed and so come from `BLINDWALL_REAL_LISTS`.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

use blindwall_lists::{Error, Options, Parsed, read};

use crate::summary;

#[test]
fn real_lists_give_the_expected_counts() {
    let Some(folder) = folder() else { return };
    assert_counts(&folder);
}

#[test]
fn real_threat_intelligence_gives_the_expected_counts() {
    let Some(folder) = folder() else { return };
    assert_counts(&folder.join("../intel"));
}

fn assert_counts(folder: &Path) {
    let expected = fs::read_to_string(folder.join("EXPECTED.tsv")).unwrap();
    let rows: Vec<_> = expected.lines().skip(1).collect();
    assert!(!rows.is_empty());
    for row in rows {
        let name = row.split('\t').next().unwrap();
        let parsed = read_strictly(&folder.join(name)).unwrap_or_else(|e| panic!("{name}: {e}"));
        let report = summary(&parsed);
        let [v4, v6] =
            ["ipv4_addresses", "ipv6_addresses"].map(|key| report[key].as_str().unwrap());
        let counts: Vec<_> = row.split('\t').skip(1).take(3).collect();
        assert_eq!([&report["entries"].to_string(), v4, v6], counts[..], "{name}");
    }
}

#[test]
fn real_failed_downloads_yield_no_entry() {
    let Some(folder) = folder() else { return };
    let files: Vec<_> = fs::read_dir(folder.join("bad-downloads")).unwrap().collect();
    assert!(!files.is_empty());
    for path in files.into_iter().map(|file| file.unwrap().path()) {
        let outcome = read(File::open(&path).unwrap(), &Options::default());
        let empty = fs::metadata(&path).unwrap().len() == 0;
        assert_eq!(outcome.ok().map(|parsed| parsed.len()), empty.then_some(0), "{path:?}");
    }
}

fn read_strictly(path: &Path) -> Result<Parsed, Error> {
    read(File::open(path).unwrap(), &Options { strict: true, ..Options::default() })
}

fn folder() -> Option<PathBuf> {
    let folder = env::var_os("BLINDWALL_REAL_LISTS").filter(|folder| !folder.is_empty());
    if folder.is_none() {
        assert!(env::var("CI").as_deref() != Ok("true"), "BLINDWALL_REAL_LISTS must be set in CI");
        // The harness would swallow `eprintln!`.
        io::stderr()
            .write_all(b"SKIPPED: real lists, as BLINDWALL_REAL_LISTS is not set\n")
            .unwrap();
    }
    folder.map(Into::into)
}
