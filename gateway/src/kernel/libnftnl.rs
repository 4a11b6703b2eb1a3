//! Writes one nftables transaction with libnftnl.
//!
//! The `nftnl` crate's safe types lack queues, table flags, counters, intervals and timeouts, so
//! this goes to its bindings.

use std::ffi::{CStr, CString, c_char};
use std::time::Duration;

use libc::{c_int, nlmsghdr};
use nftnl::nftnl_sys::*;

use super::expressions::{Expression, OBJECT_COUNTER, Queueing, translate};
use crate::ruleset::Clause;

pub const TABLE: &CStr = c"blindwall";

/// The size of the buffer in which libnftnl builds a message. It is never told this size.
const MESSAGE_BYTES: usize = 64 << 10;
/// At least what a message takes besides its expressions or elements: a header, two names of up to
/// [`VALUE_BYTES`], and a few numbers.
const FIXED_BYTES: usize = 512;
/// At least what the headers and padding around one expression, attribute or element take.
const FRAMING_BYTES: usize = 64;
/// The longest name or value. libnftnl copies keys and constants into fields of this size.
const VALUE_BYTES: usize = 64;
const ELEMENTS_PER_MESSAGE: usize = 256;

/// Changes to one of the gateway's tables, which the kernel applies all or not at all.
pub struct Batch {
    family: c_int,
    bytes: Vec<u8>,
    /// Where libnftnl builds a message, aligned for the header.
    scratch: Vec<u32>,
}

/// What a set is declared with.
pub struct SetShape {
    /// `nft`'s number for the keys' type, by which it prints them.
    pub key_type: u32,
    pub key_length: u32,
    pub flags: c_int,
    /// The most elements. For a set that rules add to, the default is 65,535.
    pub size: Option<u32>,
}

/// A key of a set.
#[derive(Default)]
pub struct Element {
    pub key: Vec<u8>,
    /// The key is the first one past an interval.
    pub ends_interval: bool,
    pub timeout: Option<Duration>,
}

impl Batch {
    pub fn new(family: c_int) -> Self {
        let mut batch = Self { family, bytes: Vec::new(), scratch: vec![0; MESSAGE_BYTES / 4] };
        // SAFETY: the buffer has room for a header.
        batch.append(|buffer| unsafe { nftnl_batch_begin(buffer, 0) });
        batch
    }

    pub fn finish(mut self) -> Vec<u8> {
        // SAFETY: the buffer has room for a header.
        self.append(|buffer| unsafe { nftnl_batch_end(buffer, 0) });
        self.bytes
    }

    /// Deletes the table. Adding it first makes that succeed when there is none.
    pub fn remove_table(&mut self) {
        self.table(libc::NFT_MSG_NEWTABLE, None);
        self.table(libc::NFT_MSG_DELTABLE, None);
    }

    /// Puts an empty table in the place of any that there is.
    pub fn replace_table(&mut self, flags: u32) {
        self.remove_table();
        self.table(libc::NFT_MSG_NEWTABLE, Some(flags));
    }

    fn table(&mut self, operation: c_int, flags: Option<u32>) {
        // SAFETY: the object lives from its allocation to its release, and copies what it is given.
        self.message(operation, 0, |header| unsafe {
            let table = allocated(nftnl_table_alloc());
            nftnl_table_set_str(table, NFTNL_TABLE_NAME as u16, TABLE.as_ptr());
            if let Some(flags) = flags {
                nftnl_table_set_u32(table, NFTNL_TABLE_FLAGS as u16, flags);
            }
            nftnl_table_nlmsg_build_payload(header, table);
            nftnl_table_free(table);
        });
    }

    /// Adds a chain, with a hook and a priority if it is a base chain.
    pub fn chain(&mut self, name: &str, hook: Option<(c_int, i32)>) {
        let name = c_name(name);
        // SAFETY: as in `table`.
        self.message(libc::NFT_MSG_NEWCHAIN, 0, |header| unsafe {
            let chain = allocated(nftnl_chain_alloc());
            nftnl_chain_set_str(chain, NFTNL_CHAIN_TABLE as u16, TABLE.as_ptr());
            nftnl_chain_set_str(chain, NFTNL_CHAIN_NAME as u16, name.as_ptr());
            if let Some((hook, priority)) = hook {
                nftnl_chain_set_u32(chain, NFTNL_CHAIN_HOOKNUM as u16, hook as u32);
                nftnl_chain_set_s32(chain, NFTNL_CHAIN_PRIO as u16, priority);
            }
            nftnl_chain_nlmsg_build_payload(header, chain);
            nftnl_chain_free(chain);
        });
    }

    pub fn counter(&mut self, name: &str) {
        let name = c_name(name);
        // SAFETY: as in `table`.
        self.message(libc::NFT_MSG_NEWOBJ, 0, |header| unsafe {
            let counter = allocated(nftnl_obj_alloc());
            nftnl_obj_set_str(counter, NFTNL_OBJ_TABLE as u16, TABLE.as_ptr());
            nftnl_obj_set_str(counter, NFTNL_OBJ_NAME as u16, name.as_ptr());
            nftnl_obj_set_u32(counter, NFTNL_OBJ_TYPE as u16, OBJECT_COUNTER);
            nftnl_obj_nlmsg_build_payload(header, counter);
            nftnl_obj_free(counter);
        });
    }

    pub fn set(&mut self, name: &str, shape: SetShape) {
        let SetShape { key_type, key_length, flags, size } = shape;
        let name = c_name(name);
        let id = self.bytes.len() as u32;
        // SAFETY: as in `table`.
        self.message(libc::NFT_MSG_NEWSET, 0, |header| unsafe {
            let set = named_set(&name);
            nftnl_set_set_u32(set, NFTNL_SET_ID as u16, id);
            nftnl_set_set_u32(set, NFTNL_SET_KEY_TYPE as u16, key_type);
            nftnl_set_set_u32(set, NFTNL_SET_KEY_LEN as u16, key_length);
            nftnl_set_set_u32(set, NFTNL_SET_FLAGS as u16, flags as u32);
            if let Some(size) = size {
                nftnl_set_set_u32(set, NFTNL_SET_DESC_SIZE as u16, size);
            }
            nftnl_set_nlmsg_build_payload(header, set);
            nftnl_set_free(set);
        });
    }

    /// Adds or deletes elements.
    pub fn elements(&mut self, operation: c_int, set: &str, elements: &[Element]) {
        for elements in elements.chunks(ELEMENTS_PER_MESSAGE) {
            self.element_message(operation, set, elements);
        }
    }

    pub fn empty_set(&mut self, set: &str) {
        self.element_message(libc::NFT_MSG_DELSETELEM, set, &[]);
    }

    /// Appends a rule to a chain.
    pub fn rule(&mut self, chain: &str, clauses: &[Clause], queueing: Queueing) {
        let expressions: Vec<_> =
            clauses.iter().flat_map(|clause| translate(clause, queueing)).collect();
        self.rule_message(libc::NFT_MSG_NEWRULE, Some(c_name(chain)), &expressions);
    }

    /// Deletes the rules of every chain.
    pub fn empty_chains(&mut self) {
        self.rule_message(libc::NFT_MSG_DELRULE, None, &[]);
    }

    fn element_message(&mut self, operation: c_int, set: &str, elements: &[Element]) {
        let name = c_name(set);
        let bytes = elements.iter().map(|element| framed(&element.key)).sum();
        // SAFETY: as in `table`. `framed` checked each key's length, and the set frees its
        // elements.
        self.message(operation, bytes, |header| unsafe {
            let set = named_set(&name);
            for Element { key, ends_interval, timeout } in elements {
                let element = allocated(nftnl_set_elem_alloc());
                let length = key.len() as u32;
                nftnl_set_elem_set(element, NFTNL_SET_ELEM_KEY as u16, key.as_ptr().cast(), length);
                if *ends_interval {
                    let flags = libc::NFT_SET_ELEM_INTERVAL_END as u32;
                    nftnl_set_elem_set_u32(element, NFTNL_SET_ELEM_FLAGS as u16, flags);
                }
                if let Some(timeout) = timeout {
                    let millis = timeout.as_millis() as u64;
                    nftnl_set_elem_set_u64(element, NFTNL_SET_ELEM_TIMEOUT as u16, millis);
                }
                nftnl_set_elem_add(set, element);
            }
            nftnl_set_elems_nlmsg_build_payload(header, set);
            nftnl_set_free(set);
        });
    }

    fn rule_message(&mut self, operation: c_int, chain: Option<CString>, parts: &[Expression]) {
        let attributes = parts.iter().flat_map(|Expression(_, attributes)| attributes);
        let values: usize = attributes.map(|(_, value)| framed(value)).sum();
        let bytes = parts.len() * FRAMING_BYTES + values;
        // SAFETY: as in `table`. `translate` gives each number the size that libnftnl reads,
        // `framed` checked the other values' lengths, and the rule frees its expressions.
        self.message(operation, bytes, |header| unsafe {
            let rule = allocated(nftnl_rule_alloc());
            nftnl_rule_set_str(rule, NFTNL_RULE_TABLE as u16, TABLE.as_ptr());
            if let Some(chain) = &chain {
                nftnl_rule_set_str(rule, NFTNL_RULE_CHAIN as u16, chain.as_ptr());
            }
            for Expression(name, attributes) in parts {
                let expression = allocated(nftnl_expr_alloc(name.as_ptr()));
                for (attribute, value) in attributes {
                    let mut data = value.as_ptr().cast::<libc::c_void>();
                    if *name == c"target" && *attribute == NFTNL_EXPR_TG_INFO {
                        // This one attribute is not copied, and is later passed to `free`.
                        let owned = allocated(libc::malloc(value.len()));
                        data = libc::memcpy(owned, data, value.len());
                    }
                    nftnl_expr_set(expression, *attribute as u16, data, value.len() as u32);
                }
                nftnl_rule_add_expr(rule, expression);
            }
            nftnl_rule_nlmsg_build_payload(header, rule);
            nftnl_rule_free(rule);
        });
    }

    /// Appends the message that `fill` writes, whose expressions or elements take at most `bytes`.
    fn message(&mut self, operation: c_int, bytes: usize, fill: impl FnOnce(*mut nlmsghdr)) {
        assert!(FIXED_BYTES + bytes <= MESSAGE_BYTES, "a message would overrun libnftnl's buffer");
        let flags = match operation {
            libc::NFT_MSG_DELTABLE | libc::NFT_MSG_DELRULE | libc::NFT_MSG_DELSETELEM => 0,
            _ => (libc::NLM_F_CREATE | libc::NLM_F_APPEND) as u16,
        };
        let family = self.family as u16;
        self.append(|buffer| {
            // SAFETY: the buffer has room for a header.
            let header =
                unsafe { nftnl_nlmsg_build_hdr(buffer, operation as u16, family, flags, 0) };
            fill(header);
            header
        });
    }

    /// Keeps the message that `build` writes at the start of the scratch buffer.
    fn append(&mut self, build: impl FnOnce(*mut c_char) -> *mut nlmsghdr) {
        build(self.scratch.as_mut_ptr().cast());
        let words = &mut self.scratch[..];
        let length = (words[0] as usize).div_ceil(4);
        self.bytes.extend(words[..length].iter().flat_map(|word| word.to_ne_bytes()));
        words[..length].fill(0);
    }
}

/// The caller frees the set.
fn named_set(name: &CStr) -> *mut nftnl_set {
    // SAFETY: the set is live, and copies the strings.
    unsafe {
        let set = allocated(nftnl_set_alloc());
        nftnl_set_set_str(set, NFTNL_SET_TABLE as u16, TABLE.as_ptr());
        nftnl_set_set_str(set, NFTNL_SET_NAME as u16, name.as_ptr());
        set
    }
}

fn allocated<T>(pointer: *mut T) -> *mut T {
    assert!(!pointer.is_null(), "libnftnl is out of memory");
    pointer
}

/// The most that a value takes in a message.
fn framed(value: &[u8]) -> usize {
    assert!(value.len() <= VALUE_BYTES, "a value would overrun libnftnl's field");
    value.len() + FRAMING_BYTES
}

fn c_name(name: &str) -> CString {
    assert!(name.len() < VALUE_BYTES, "a name would overrun libnftnl's buffer");
    CString::new(name).expect("the names in the table are our own, and have no NUL")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_elements_stay_within_their_bound() {
        let element = || Element {
            key: vec![7; VALUE_BYTES],
            ends_interval: true,
            timeout: Some(Duration::from_secs(1)),
        };
        let elements = Vec::from_iter(std::iter::repeat_with(element).take(ELEMENTS_PER_MESSAGE));
        let mut batch = Batch::new(libc::NFPROTO_INET);
        batch.elements(libc::NFT_MSG_NEWSETELEM, &"s".repeat(VALUE_BYTES - 1), &elements);
        let keys = elements.len() * VALUE_BYTES;
        let bound = FIXED_BYTES + elements.len() * framed(&elements[0].key);
        assert!((keys..=bound).contains(&batch.finish().len()));
    }

    #[test]
    #[should_panic(expected = "would overrun libnftnl's buffer")]
    fn a_rule_that_would_not_fit_is_never_written() {
        Batch::new(libc::NFPROTO_INET).rule("chain", &vec![Clause::Accept; 4096], Queueing::Native);
    }
}
