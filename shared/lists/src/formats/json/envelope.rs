//! What the outermost objects say about a JSON source as a whole.

use super::fields::Fields;
use crate::error::{CHECK_DOWNLOAD, Cause};

#[derive(Default)]
pub(super) struct Envelope {
    pub documents: u64,
    /// Some array has an element, as no bare error message has.
    pub has_elements: bool,
    /// A document has a field that error replies have.
    has_complaint: bool,
    /// The documents since Spamhaus's last trailer, which counts them.
    uncounted: u64,
    has_spamhaus_id: bool,
    miscount: Option<String>,
}

impl Envelope {
    pub fn add_key(&mut self, key: &str) -> Result<(), Cause> {
        self.has_complaint |= matches!(key, "error" | "errors" | "message" | "detail");
        match key {
            "nftables" => Err(Cause::NotAList("nft's JSON", "give the output of nft without -j")),
            _ => Ok(()),
        }
    }

    /// Notes a document's own fields, and says whether it is a trailer rather than a record.
    pub fn add_fields(&mut self, fields: &Fields) -> Result<bool, Cause> {
        let (Some("metadata"), Some(counted)) = (fields.get("type"), fields.get("records")) else {
            self.uncounted += 1;
            self.has_spamhaus_id |= fields.get("sblid").is_some();
            return Ok(false);
        };
        let read = std::mem::take(&mut self.uncounted);
        let Ok(counted) = counted.parse::<u64>() else { return Ok(true) };
        let mismatch = format!("its trailer counts {counted} records, but it holds {read}");
        if counted > read {
            return Err(Cause::Truncated(mismatch));
        } else if counted < read {
            self.miscount.get_or_insert(mismatch);
        }
        Ok(true)
    }

    /// Refuses an error message, and otherwise gives any warnings.
    pub fn check(self, has_addresses: bool) -> Result<Vec<String>, Cause> {
        let lone_reply = self.documents == 1 && !self.has_elements;
        if self.has_complaint && (lone_reply || !has_addresses) {
            return Err(Cause::NotAList("an error message in JSON", CHECK_DOWNLOAD));
        }
        let missing = "the trailer that counts the records is missing; it may be truncated";
        let missing = (self.has_spamhaus_id && self.uncounted > 0).then(|| missing.into());
        Ok(self.miscount.into_iter().chain(missing).collect())
    }
}
