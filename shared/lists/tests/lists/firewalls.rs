//! The configurations of other firewalls, and the registries' delegations.

use blindwall_lists::{Format, Options};

use crate::{
    accept, accept_with, assert_reads, column, format, left_out, listed, refuse, refuse_with,
    sample,
};

#[test]
fn scripts_and_short_forms_are_read() {
    for list in [
        "#!/bin/sh\niptables -F\nsudo /sbin/iptables -w -I INPUT 1 -s 192.0.2.0/24 -j DROP",
        "-P INPUT ACCEPT\n-N f2b\n-A f2b -s 192.0.2.0/255.255.255.0 -j REJECT\n-A f2b -j RETURN",
        "$IPT -A OUTPUT -d 192.0.2.0/24 -j DROP # why",
        "-A INPUT -s 192.0.0.0/16 -p tcp --dport 22 -j ACCEPT\n-A INPUT -s 192.0.2.0/24 -j DROP",
        "deny 192.0.2.0/24;\nallow 0.0.0.0/0;",
        "sshd:192.0.2.*:deny",
        "all:\t192.0.2.",
        "id;ip;action;note\n1;192.0.2.0/24;deny;;",
        "add map ip f m { type ipv4_addr : verdict; elements = { 192.0.2.0/24 : drop } }\nadd rule ip f c ip saddr vmap @m\nadd table ip f",
        "ALL : 192.0.2.0/24 : deny",
        "/ip/firewall/address-list/add list=a address=192.0.2.0/24",
        "/ip fi ad\na l=a a=192.0.2.0/24",
        ":global L\n/ip firewall address-list\n:if ([:len [find where list=$L and address=192.0.2.9]] = 0) do={ add list=$L address=192.0.2.0/24 }",
        "alert ip any any <> 192.0.2.0/24 any (sid:1;)",
        "nft add rule inet f input ip saddr 192.0.2.0/24 counter drop",
    ] {
        assert_reads(list, "192.0.2.0/24");
    }
    assert_reads("ALL: 2001:db8::1", "2001:db8::1");
}

#[test]
fn a_rule_that_does_not_ban_its_address_lists_nothing() {
    for (list, reason) in [
        ("-A INPUT ! -s 192.0.2.1 -j DROP", "negated"),
        ("-A INPUT -s ! 192.0.2.1 -j DROP", "negated"),
        ("-A FORWARD -s 192.0.2.1 -d 192.0.2.2 -j DROP", "conditional"),
        ("-A INPUT -s 192.0.2.1 -m limit --limit 5/min -j DROP", "conditional"),
        (
            "-A INPUT -s 192.0.2.1 -j SSH\n-A SSH -p tcp --dport 22 -j ACCEPT\n-A SSH -j DROP",
            "not_a_ban",
        ),
        ("# hosts.allow, and see hosts.deny\nsshd: 192.0.2.1", "allowed"),
        ("ALL: ALL EXCEPT 192.0.2.1", "negated"),
        ("drop ip !192.0.2.1 any -> any any (sid:1;)", "negated"),
        ("alert tcp any any -> 192.0.2.1 22 (sid:1;)", "conditional"),
        ("alert http 192.0.2.1 any -> any any (sid:1;)", "conditional"),
        ("add rule ip f c ip saddr != { 192.0.2.1 } drop", "negated"),
        ("add rule ip f c tcp dport { 22, 25 } ip saddr 192.0.2.1 drop", "conditional"),
        ("add rule ip f c ip saddr vmap { 192.0.2.1 : accept }", "not_a_ban"),
    ] {
        let parsed = accept(list);
        assert_eq!((parsed.len(), left_out(&parsed, reason)), (0, 1), "{list}");
    }
}

#[test]
fn the_rules_say_what_a_set_is_for() {
    let ruleset = |rule: &str| {
        format!(
            "define v = {{ 192.0.2.1 }}\ntable ip f {{\nset s {{ elements = {{ $v }} }}\nchain c {{\n{rule}\n}}\n}}"
        )
    };
    for rule in ["ip saddr @s drop", "tcp dport 22 ip saddr $v jump log_drop"] {
        assert_reads(&ruleset(rule), "192.0.2.1");
    }
    for rule in ["ip saddr @s accept", "ip saddr != @s drop", "ip daddr $v return"] {
        refuse(ruleset(rule), "load it with --allow");
        refuse_with(ruleset(rule), &column("v"), "load it with --allow");
    }
    for rule in [
        "ip saddr @s masquerade",
        "ip daddr $v tcp dport 25 drop",
        "ip saddr @s accept; ip daddr @s drop",
    ] {
        refuse(ruleset(rule), "do not simply drop what is in set 'v'");
        assert_eq!(listed(&accept_with(ruleset(rule), &column("v"))), "192.0.2.1");
    }
    refuse_with(sample("export.rsc"), &column("office"), "load it with --allow");
    refuse("add list=a address=192.0.2.1\nadd list=b address=192.0.2.2", "'a', 'b'");
}

#[test]
fn a_deletion_or_a_cut_is_refused() {
    refuse("-A INPUT -s 192.0.2.1 -j DROP\n-D INPUT -s 192.0.2.1 -j DROP", "line 2 deletes");
    refuse("add list=a address=192.0.2.1\nremove [find address=192.0.2.1]", "line 2 deletes");
    refuse(sample("rules.iptables").replace("COMMIT", ""), "truncated");
    refuse("server {\ndeny 192.0.2.1;", "truncated");
    refuse("ALL: 192.0.2.1 \\", "truncated");
    let strict = Options { strict: true, ..Options::default() };
    refuse_with("deny 192.0.2.1;\ndeny 192.0.2.2;\ndeny 192.0.2.3", &strict, "line 3");
    refuse("drop ip 192.0.2.1 any -> any any (msg:\"a\"; conte", "not a whole");
}

#[test]
fn a_feed_that_read_a_configuration_as_a_table_now_reads_its_meaning() {
    let parsed = accept_with(sample("rules.iptables"), &column("4"));
    assert_eq!(listed(&parsed), listed(&accept(sample("rules.iptables"))));
    let table =
        accept_with("-A a -s 192.0.2.1 -j ACCEPT\n-A a -s 192.0.2.2 -j DROP", &format(Format::Csv));
    assert_eq!(listed(&table), "192.0.2.2");
}

#[test]
fn a_registrys_countries_are_chosen_between() {
    let text = sample("delegated.txt").replace("ZZ|ipv6", "XA|ipv6");
    let country = |codes: &str| Options { country: Some(codes.into()), ..Options::default() };
    refuse(&text, "2 countries: 'XA', 'ZZ'; choose with --country");
    assert_eq!(listed(&accept_with(&text, &country("xa"))), "2001:db8:1::/48");
    assert_eq!(accept_with(&text, &country("XA, ZZ")).len(), 3);
    assert_eq!(accept_with(&text, &country("*")).len(), 3);
    refuse_with(&text, &country("ZZ,XB"), "no addresses of 'XB'");
    refuse_with("192.0.2.1", &country("ZZ"), "delegation file");
    refuse("a|ZZ|ipv4|255.255.255.0|512|20100101|allocated", "line 1");
    let cut = &text[..text.find("example|XA").unwrap()];
    assert!(accept(cut).report().to_string().contains("may be truncated"));
}
