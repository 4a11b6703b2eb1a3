//! The TAXII server medallion, with two objects to a page.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::{Command, Stdio};

use blindwall_testbed::{Cluster, isolated, wait_until};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{Service, Watcher, configure, recipe, write_beside_config};
use crate::support::{assert_mentions, tool, tools};

const ADDRESS: &str = "127.0.0.1:5000";
const COLLECTION: &str = "91a7b528-80eb-42ed-a74d-c6fbd5a26116";
const MEDIA_TYPE: &str = "application/taxii+json;version=2.1";

#[test]
fn a_collection_of_several_pages_loads_whole_and_revocations_take_effect() {
    isolated(|| {
        let cluster = Cluster::start();
        let _medallion = start_medallion();
        let feed = recipe("taxii").replace("https://taxii.example", &format!("http://{ADDRESS}"));
        configure(&cluster, &format!("{feed}interval = \"500ms\""));
        let blocked = || {
            let hosts = Vec::from_iter((1..=8).map(|host| [192, 0, 2, host].into()));
            let verdicts = (1..).zip(cluster.check(&hosts));
            Vec::from_iter(verdicts.filter_map(|(host, is_blocked)| is_blocked.then_some(host)))
        };

        let mut objects = Vec::from_iter((1..=7).map(indicator));
        objects[5]["valid_until"] = "2099-01-01T00:00:00.000Z".into();
        objects[6]["valid_until"] = "2021-01-01T00:00:00.000Z".into();
        publish(&objects);
        write_beside_config(&cluster, "taxii.key", "reader:wrong\n");
        assert_mentions(&cluster.admin(&["sync"]).refused(), &["401"]);
        write_beside_config(&cluster, "taxii.key", "reader:p@ss word\n");
        assert_mentions(&cluster.admin(&["inspect", "--feed", "taxii"]).ok(), &["6 entries"]);
        cluster.admin(&["sync"]).ok();
        assert_eq!(blocked(), [1, 2, 3, 4, 5, 6]);
        assert_mentions(&cluster.admin(&["why", "192.0.2.6"]).ok(), &["2099-01-01"]);

        publish(&[2, 3, 4, 5].map(revocation));
        cluster.admin(&["sync"]).ok();
        assert_eq!(blocked(), [1, 6]);

        let watcher = Watcher::start(&cluster);
        publish(&[revocation(1), indicator(8)]);
        wait_until("the watcher follows", || blocked() == [6, 8]);
        publish(&[6, 8].map(revocation));
        watcher.wait_for_rules("taxii", 0);
        wait_until("the last revocations take effect", || blocked().is_empty());
        assert_eq!(watcher.updates("deal"), 0);
    });
}

fn indicator(host: u8) -> Value {
    json!({
        "type": "indicator",
        "spec_version": "2.1",
        "id": format!("indicator--00000000-0000-4000-8000-{host:012}"),
        "created": "2020-01-01T00:00:00.000Z",
        "modified": "2020-01-01T00:00:00.000Z",
        "valid_from": "2020-01-01T00:00:00.000Z",
        "pattern_type": "stix",
        "pattern": format!("[ipv4-addr:value = '192.0.2.{host}']"),
    })
}

fn revocation(host: u8) -> Value {
    let mut object = indicator(host);
    object["modified"] = "2020-02-01T00:00:00.000Z".into();
    object["revoked"] = true.into();
    object
}

fn start_medallion() -> (Service, TempDir) {
    let packages = tools().join("medallion");
    assert!(packages.exists(), "medallion is missing. `make test` installs what the tests need.");
    let config = json!({
        "backend": {
            "module": "medallion.backends.memory_backend",
            "module_class": "MemoryBackend",
            "filename": "data.json",
        },
        "users": { "reader": "p@ss word", "writer": "p" },
        "taxii": { "max_page_size": 2 },
    });
    let collection = json!({
        "id": COLLECTION, "title": "Addresses", "can_read": true, "can_write": true,
        "media_types": ["application/stix+json;version=2.1"], "objects": [], "manifest": [],
    });
    let information =
        json!({ "title": "Root", "versions": [MEDIA_TYPE], "max_content_length": 1 << 20 });
    let data = json!({
        "/discovery": { "title": "Tests" },
        "intel": { "information": information, "status": [], "collections": [collection] },
    });
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("config.json"), config.to_string()).unwrap();
    fs::write(folder.path().join("data.json"), data.to_string()).unwrap();

    let mut setpriv = Command::new("setpriv");
    setpriv.current_dir(&folder).env("PYTHONPATH", packages).stdout(Stdio::null());
    let server = Service::start(setpriv, &tool("python3"), "-m medallion.scripts.run config.json");
    wait_until("medallion listens", || TcpStream::connect(ADDRESS).is_ok());
    (server, folder)
}

#[track_caller]
fn publish(objects: &[Value]) {
    let body = json!({ "objects": objects }).to_string();
    // The credentials are `writer:p`.
    let request = format!(
        "POST /intel/collections/{COLLECTION}/objects/ HTTP/1.0\r\nAuthorization: Basic d3JpdGVyOnA=\r\n\
         Accept: {MEDIA_TYPE}\r\nContent-Type: {MEDIA_TYPE}\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    let mut socket = TcpStream::connect(ADDRESS).unwrap();
    socket.write_all(request.as_bytes()).unwrap();
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    assert!(reply.contains(" 202 "), "{reply}");
}
