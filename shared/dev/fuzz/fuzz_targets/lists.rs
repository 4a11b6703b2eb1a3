//! Any bytes are a list or an error that is safe to print, and rules survive an export.

#![no_main]

use blindwall_lists::{
    Action, Annotations, Decisions, Error, Format, Options, Pages, Parsed, Service, parse,
    write_export,
};

// The length picks the reader and its options, so that seeds and crashes are ordinary list files.
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let length = bytes.len();
    let options = Options {
        format: Format::ALL.get(length % 61).copied(),
        column: ["*", "2", "1,2", "value"].get(length % 23).map(|name| name.to_string()),
        country: (length % 43 == 0).then(|| "ZZ".into()),
        action: if length % 7 == 0 { Action::Allow } else { Action::Block },
        annotations: if length % 5 == 0 { Annotations::Ignore } else { Annotations::Obey },
        comments: length % 2 == 0,
        ignore_to_ids: length % 3 == 0,
        now: Some(1_900_000_000_000),
        strict: false,
    };
    let printed = match length % 47 {
        0 => Decisions::read(bytes).map(|_| String::new()),
        1 => read_page(Service::Taxii, bytes, &options),
        2 => read_page(Service::Misp, bytes, &options),
        3 => read_page(Service::Crowdsec, bytes, &options),
        _ => parse(bytes, &options).map(|parsed| check(&parsed, &options)),
    };
    let printed = printed.unwrap_or_else(|error| error.to_string());
    assert!(!printed.contains(char::is_control), "{printed:?}");
});

fn read_page(service: Service, bytes: &[u8], options: &Options) -> Result<String, Error> {
    let mut pages = Pages::new(service, options);
    pages.add(bytes)?;
    Ok(check(&pages.finish()?, options))
}

/// Checks what was read, and gives its report on one line.
fn check(parsed: &Parsed, options: &Options) -> String {
    if !parsed.rules.is_empty() {
        assert_eq!(options.annotations, Annotations::Obey);
        let mut export = Vec::new();
        write_export(&mut export, &parsed.rules, 0).unwrap();
        assert_eq!(parse(&export, &Options::default()).unwrap().rules, parsed.rules);
    }
    for range in &parsed.ranges {
        assert!(parsed.deadline(*range).is_none_or(|deadline| Some(deadline) > options.now));
        assert!(options.comments || parsed.comment(*range).is_none());
    }
    parsed.report().to_string().replace("\n  ", " ")
}
