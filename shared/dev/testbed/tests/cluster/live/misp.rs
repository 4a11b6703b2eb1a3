//! A stand-in for MISP's `POST /attributes/restSearch`.
//!
//! The route, its authentication, the fields of the request and the shape of an attribute follow
//! MISP's OpenAPI description. As in MISP's code, `type` may be a list, `order` is accepted, nothing
//! is filtered unless asked, and warning lists are applied after paging.

use std::sync::{Arc, Mutex};

use blindwall_testbed::{Cluster, Span};
use serde_json::{Value, json};
use tiny_http::{Method, Request, Response, Server};

use super::{Watcher, configure, recipe, write_beside_config};
use crate::support::{all_numbered, assert_mentions, listed, span, spans};

const KEY: &str = "0123456789abcdefghijABCDEFGHIJ0123456789";
const TAG: &str = "tlp:green";
/// A site may cap its pages below what is asked for.
const LARGEST_PAGE: usize = 4;

#[test]
fn a_search_is_read_past_short_and_empty_pages() {
    let misp = Misp::start();
    let cluster = Cluster::start();
    configure(&cluster, &format!("{}interval = \"200ms\"", misp.feed()));
    let numbered = all_numbered(0..14);
    for (index, span) in numbered.iter().enumerate() {
        let warned = (3..8).contains(&index);
        misp.add(Attribute { warned, ..Attribute::new("ip-dst", &span.to_string()) });
    }
    misp.add(Attribute::new("ip-src|port", "192.0.2.1|443"));
    misp.add(Attribute::new("domain|ip", "bad.example|192.0.2.2"));
    misp.add(Attribute::new("ip-src", "2001:db8::/48"));
    misp.add(Attribute::new("domain", "bad.example"));
    misp.add(Attribute { to_ids: false, ..Attribute::new("ip-dst", "198.51.100.1") });
    misp.add(Attribute { published: false, ..Attribute::new("ip-dst", "198.51.100.2") });
    misp.add(Attribute { deleted: true, ..Attribute::new("ip-dst", "198.51.100.3") });
    misp.add(Attribute { tag: "tlp:red", ..Attribute::new("ip-dst", "198.51.100.4") });
    let mut expected =
        [&numbered[..3], &numbered[8..], &spans("192.0.2.1 192.0.2.2 2001:db8::/48")].concat();

    write_beside_config(&cluster, "misp.key", "wrong");
    assert_mentions(&cluster.admin(&["sync"]).refused(), &["403"]);
    write_beside_config(&cluster, "misp.key", KEY);
    cluster.admin(&["sync"]).ok();
    assert_lists(&cluster, &expected);
    let overridden = cluster.admin(&["inspect", "--feed", "misp", "--ignore-to-ids"]).ok();
    assert_mentions(&overridden, &["13 entries"]);

    let watcher = Watcher::start(&cluster);
    misp.add(Attribute::new("ip-dst", "192.0.2.3"));
    expected.push(span("192.0.2.3"));
    watcher.wait_for_rules("misp", 13);
    assert_lists(&cluster, &expected);
    misp.attributes.lock().unwrap().iter_mut().for_each(|attribute| attribute.to_ids = false);
    watcher.wait_for_rules("misp", 0);
    assert_eq!(watcher.updates("deal"), 0);
    assert_mentions(&cluster.admin(&["sync"]).run().expect(0).stderr, &["ignore_to_ids"]);
}

#[track_caller]
fn assert_lists(cluster: &Cluster, expected: &[Span]) {
    let mut model = blindwall_testbed::Model::default();
    model.load("misp", false, expected.to_vec());
    assert_eq!(listed(cluster), model);
}

struct Attribute {
    kind: &'static str,
    value: String,
    to_ids: bool,
    deleted: bool,
    published: bool,
    /// Whether a warning list has it.
    warned: bool,
    tag: &'static str,
}

impl Attribute {
    fn new(kind: &'static str, value: &str) -> Self {
        let value = value.into();
        Self { kind, value, to_ids: true, deleted: false, published: true, warned: false, tag: TAG }
    }

    fn matches(&self, search: &Value) -> bool {
        let among = |field: &str, value: &str| {
            search[field].as_array().is_none_or(|values| values.contains(&value.into()))
        };
        let equals =
            |field: &str, value| search[field].as_bool().is_none_or(|asked| asked == value);
        among("type", self.kind)
            && among("tags", self.tag)
            && equals("to_ids", self.to_ids)
            && equals("published", self.published)
            && self.deleted == search["deleted"].as_bool().unwrap_or(false)
    }

    fn to_json(&self, id: usize) -> Value {
        json!({
            "id": id.to_string(), "event_id": "1", "object_id": "0", "object_relation": null,
            "category": "Network activity", "type": self.kind, "value": self.value,
            "to_ids": self.to_ids, "uuid": format!("00000000-0000-4000-8000-{id:012}"),
            "timestamp": "1700000000", "distribution": "5", "sharing_group_id": "0", "comment": "",
            "deleted": self.deleted, "disable_correlation": false, "first_seen": null, "last_seen": null,
            "Event": { "id": "1", "org_id": "1", "orgc_id": "1", "distribution": "1", "info": "Scans of 203.0.113.9" },
            "Tag": [{ "id": "1", "name": self.tag }],
        })
    }
}

struct Misp {
    server: Arc<Server>,
    attributes: Arc<Mutex<Vec<Attribute>>>,
}

impl Misp {
    fn start() -> Self {
        let server = Arc::new(Server::http("127.0.0.1:0").unwrap());
        let misp = Self { server: server.clone(), attributes: Arc::default() };
        let attributes = misp.attributes.clone();
        std::thread::spawn(move || {
            for mut request in server.incoming_requests() {
                let (status, body) = match answer(&mut request, &attributes.lock().unwrap()) {
                    Ok(found) => (200, json!({ "response": { "Attribute": found } })),
                    Err(status) => {
                        (status, json!({ "name": "No", "message": "No", "url": request.url() }))
                    }
                };
                request
                    .respond(Response::from_string(body.to_string()).with_status_code(status))
                    .ok();
            }
        });
        misp
    }

    fn feed(&self) -> String {
        recipe("misp")
            .replace("https://misp.example", &format!("http://{}", self.server.server_addr()))
    }

    fn add(&self, attribute: Attribute) {
        self.attributes.lock().unwrap().push(attribute);
    }
}

impl Drop for Misp {
    fn drop(&mut self) {
        self.server.unblock();
    }
}

fn answer(request: &mut Request, attributes: &[Attribute]) -> Result<Vec<Value>, u16> {
    let has = |name, value: &str| {
        request.headers().iter().any(|header| header.field.equiv(name) && header.value == value)
    };
    let require = |condition: bool, status: u16| condition.then_some(()).ok_or(status);
    require(has("Authorization", KEY), 403)?;
    require(*request.method() == Method::Post && request.url() == "/attributes/restSearch", 404)?;
    require(has("Accept", "application/json") && has("Content-Type", "application/json"), 400)?;

    let search: Value = serde_json::from_reader(request.as_reader()).or(Err(400_u16))?;
    let is_valid = |(field, value): (&String, &Value)| match field.as_str() {
        "page" | "limit" => value.as_u64().is_some_and(|number| number >= 1),
        "to_ids" | "published" | "deleted" | "enforceWarninglist" => value.is_boolean(),
        "type" | "tags" => value.is_array(),
        "last" | "order" => value.is_string(),
        "returnFormat" => value == "json",
        _ => false,
    };
    require(search.as_object().is_some_and(|fields| fields.iter().all(is_valid)), 400)?;

    let limit =
        search["limit"].as_u64().map_or(LARGEST_PAGE, |limit| LARGEST_PAGE.min(limit as usize));
    let skipped = (search["page"].as_u64().unwrap_or(1) as usize - 1) * limit;
    let found = attributes.iter().zip(1..).filter(|(attribute, _)| attribute.matches(&search));
    let page = found.skip(skipped).take(limit);
    let kept =
        page.filter(|(attribute, _)| !(attribute.warned && search["enforceWarninglist"] == true));
    Ok(kept.map(|(attribute, id)| attribute.to_json(id)).collect())
}
