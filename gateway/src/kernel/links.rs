//! Finds the WAN interfaces, and refuses those whose traffic the rules would miss.

use std::ffi::CStr;
use std::{fs, io};

use anyhow::{Context, Result, bail, ensure};
use libc::c_int;

use super::netlink::{self, DUMP, Message};
use super::socket::Socket;
use crate::ruleset::Site;

/// The size of `struct ifinfomsg`.
const PREFIX: usize = 16;

struct Link {
    index: u32,
    name: String,
    master: Option<u32>,
    bridge: bool,
}

/// Looks up the interfaces named in `wan`.
pub fn survey(wan: &[String]) -> Result<Site> {
    let links = links().context("cannot list the network interfaces")?;
    let mut site = Site { user: rustix::process::geteuid().as_raw(), ..Site::default() };
    for name in wan {
        let link = seen_by_rules(&links, name)?;
        if link.bridge {
            require_bridge_filtering(&link.name)?;
            site.bridged = true;
        }
        if !site.interfaces.contains(&link.name) {
            site.interfaces.push(link.name.clone());
        }
    }
    Ok(site)
}

/// The IP hooks see the packets of a bridge's port as the bridge's.
fn seen_by_rules<'a>(links: &'a [Link], name: &str) -> Result<&'a Link> {
    let Some(link) = links.iter().find(|link| link.name == name) else {
        let names: Vec<_> = links.iter().map(|link| link.name.as_str()).collect();
        bail!("there is no interface {name:?}: set `wan` to some of {}", names.join(", "));
    };
    match links.iter().find(|master| Some(master.index) == link.master) {
        None => Ok(link),
        Some(master) if master.bridge => Ok(master),
        Some(Link { name: master, .. }) => bail!(
            "{name} is part of {master}, so its traffic would pass unseen: put {master:?} in `wan`"
        ),
    }
}

fn require_bridge_filtering(bridge: &str) -> Result<()> {
    for setting in ["bridge-nf-call-iptables", "bridge-nf-call-ip6tables"] {
        let value = fs::read_to_string(format!("/proc/sys/net/bridge/{setting}"));
        ensure!(
            value.is_ok_and(|value| value.trim() == "1"),
            "traffic across the bridge {bridge} would pass unseen: run `modprobe br_netfilter` and \
             `sysctl net.bridge.bridge-nf-call-iptables=1 net.bridge.bridge-nf-call-ip6tables=1`"
        );
    }
    Ok(())
}

fn links() -> io::Result<Vec<Link>> {
    let mut request = Vec::new();
    netlink::write(&mut request, libc::RTM_GETLINK, DUMP, &[0; PREFIX], &[]);
    let mut links = Vec::new();
    let socket = Socket::routing()?;
    netlink::exchange(&socket, &request, |message| links.extend(link(&message)))?;
    Ok(links)
}

fn link(message: &Message) -> Option<Link> {
    let (prefix, attributes) = message.body.split_at_checked(PREFIX)?;
    let find = |kind: u16| netlink::attribute(attributes, kind.into());
    let number = |bytes: &[u8]| bytes.first_chunk().copied().map(u32::from_ne_bytes);
    let kind = find(libc::IFLA_LINKINFO)
        .and_then(|info| netlink::attribute(info, c_int::from(libc::IFLA_INFO_KIND)));
    Some(Link {
        index: number(&prefix[4..])?,
        name: CStr::from_bytes_until_nul(find(libc::IFLA_IFNAME)?).ok()?.to_string_lossy().into(),
        master: find(libc::IFLA_MASTER).and_then(number),
        bridge: kind == Some(b"bridge\0"),
    })
}
