//! Any bytes are a list or an error that is safe to print, and rules survive an export.

#![no_main]

use blindwall_lists::{Format, Options, parse, write_export};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    use Format::*;
    // The length picks the override, so that seeds and crashes are ordinary list files.
    let formats = [Plain, Ranges, PeerGuardian, Emule, Csv, Json, Ipset, Nftables, Export];
    let format = formats.get(bytes.len() % 10).copied();
    let column = ["*", "2", "1,2", "value"].get(bytes.len() % 7).map(|name| name.to_string());
    check(bytes, &Options::default());
    check(bytes, &Options { format, column, ..Options::default() });
});

fn check(bytes: &[u8], options: &Options) {
    let printed = match parse(bytes, options) {
        Err(error) => error.to_string(),
        Ok(parsed) => {
            let mut export = Vec::new();
            write_export(&mut export, &parsed.rules, 0).unwrap();
            assert_eq!(parse(&export, &Options::default()).unwrap().rules, parsed.rules);
            parsed.report().to_string().replace("\n  ", " ")
        }
    };
    assert!(!printed.contains(char::is_control), "{printed:?}");
}
