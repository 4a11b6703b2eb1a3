# Run with `promtool test rules alert-tests.yml`. Each alert fires once, and stays quiet both before
# its time and for a series that comes close. Samples are a minute apart. Budgets are the default.

rule_files: [blindwall-alerts.yml]
evaluation_interval: 1m

tests:
  - name: one lie names a server, but other faults and one peer's word do not
    interval: 1m
    input_series:
      - series: blindwall_server_faults_total{instance="a",server="1",kind="unreachable"}
        values: 0+1x30
      - series: blindwall_server_faults_total{instance="a",server="2",kind="lying"}
        values: 0x2 1x27
      - series: blindwall_peer_lies_total{instance="s",server="3"}
        values: 0x4 1x25
    alert_rule_test:
      - { alertname: BlindwallServerLying, eval_time: 2m, exp_alerts: [] }
      - alertname: BlindwallServerLying
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: critical, server: "2" }
            exp_annotations:
              summary: Server 2 was caught lying.
      - { alertname: BlindwallServerLying, eval_time: 25m, exp_alerts: [] }

  - name: the quorum goes with the second server
    interval: 1m
    input_series:
      - series: blindwall_quorum_servers{instance="a"}
        values: 3x10
      - series: blindwall_server_up{instance="a",server="1"}
        values: 1x10
      - series: blindwall_server_up{instance="a",server="2"}
        values: 1x10
      - series: blindwall_server_up{instance="a",server="3"}
        values: 1x4 0x5
      - series: blindwall_server_up{instance="a",server="4"}
        values: 0x10
    alert_rule_test:
      - { alertname: BlindwallNoQuorum, eval_time: 4m, exp_alerts: [] }
      - { alertname: BlindwallNoQuorum, eval_time: 5m, exp_alerts: [] }
      - alertname: BlindwallNoQuorum
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations:
              summary: Gateway a has too few healthy servers for a verdict.

  - name: a gateway that is not ready says why, and a lost quorum is left to its own alert
    interval: 1m
    input_series:
      - series: blindwall_not_ready{instance="a",reason="no_interface"}
        values: 0x2 1x5
      - series: blindwall_not_ready{instance="a",reason="no_quorum"}
        values: 1x8
    alert_rule_test:
      - { alertname: BlindwallGatewayNotReady, eval_time: 3m, exp_alerts: [] }
      - alertname: BlindwallGatewayNotReady
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, reason: no_interface }
            exp_annotations:
              summary: Gateway a is not filtering as it should (no_interface).

  - name: a flowtable is worth a warning, and an uplink that is not dialled is not
    interval: 1m
    input_series:
      - series: blindwall_warnings{instance="a",reason="flowtable"}
        values: 0x2 1x5
      - series: blindwall_warnings{instance="a",reason="missing_interface"}
        values: 1x8
    alert_rule_test:
      - { alertname: BlindwallGatewayWarning, eval_time: 3m, exp_alerts: [] }
      - alertname: BlindwallGatewayWarning
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, reason: flowtable }
            exp_annotations:
              summary: Gateway a has a warning on its status page (flowtable).

  - name: a spare is missed only where there was one
    interval: 1m
    input_series:
      - series: blindwall_quorum_servers{instance="a"}
        values: 2x20
      - series: blindwall_server_up{instance="a",server="1"}
        values: 1x20
      - series: blindwall_server_up{instance="a",server="2"}
        values: 1x20
      - series: blindwall_server_up{instance="a",server="3"}
        values: 1x6 0x13
      - series: blindwall_quorum_servers{instance="b"}
        values: 2x20
      - series: blindwall_server_up{instance="b",server="1"}
        values: 1x20
      - series: blindwall_server_up{instance="b",server="2"}
        values: 1x20
    alert_rule_test:
      - { alertname: BlindwallNoSpareServer, eval_time: 6m, exp_alerts: [] }
      - { alertname: BlindwallNoSpareServer, eval_time: 11m, exp_alerts: [] }
      - alertname: BlindwallNoSpareServer
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Gateway a loses its quorum if one more server fails.

  - name: a stuck server is behind, unlike one that trails a busy log or is down
    interval: 1m
    input_series:
      - series: blindwall_list_version{instance="a"}
        values: 7+1x10
      - series: blindwall_server_list_version{instance="a",server="1"}
        values: 6+1x10
      - series: blindwall_server_up{instance="a",server="1"}
        values: 1x10
      - series: blindwall_server_list_version{instance="a",server="2"}
        values: 7x10
      - series: blindwall_server_up{instance="a",server="2"}
        values: 1 0x9
      - series: blindwall_server_list_version{instance="a",server="3"}
        values: -1x10
      - series: blindwall_server_up{instance="a",server="3"}
        values: 0x10
    alert_rule_test:
      - { alertname: BlindwallServerBehind, eval_time: 2m, exp_alerts: [] }
      - alertname: BlindwallServerBehind
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, server: "2" }
            exp_annotations:
              summary: Server 2 is stuck at version 7 of the list.

  - name: a server may restart, but not stay away
    interval: 1m
    input_series:
      - series: blindwall_server_list_version{instance="a",server="1"}
        values: 0 -1 -1 0x7
      - series: blindwall_server_list_version{instance="a",server="2"}
        values: 0 -1x9
    alert_rule_test:
      - { alertname: BlindwallServerUnavailable, eval_time: 5m, exp_alerts: [] }
      - alertname: BlindwallServerUnavailable
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, server: "2" }
            exp_annotations:
              summary: Server 2 is out of reach of a, or has no shares.

  - name: two slow lookups in a hundred are too many, and one in a thousand is not
    interval: 1m
    input_series:
      - series: blindwall_lookup_duration_seconds_bucket{instance="a",le="0.025"}
        values: 0+980x20
      - series: blindwall_lookup_duration_seconds_bucket{instance="a",le="0.05"}
        values: 0+1000x20
      - series: blindwall_lookup_duration_seconds_bucket{instance="a",le="+Inf"}
        values: 0+1000x20
      - series: blindwall_lookup_duration_seconds_bucket{instance="b",le="0.025"}
        values: 0+999x20
      - series: blindwall_lookup_duration_seconds_bucket{instance="b",le="0.05"}
        values: 0+1000x20
      - series: blindwall_lookup_duration_seconds_bucket{instance="b",le="+Inf"}
        values: 0+1000x20
    alert_rule_test:
      - { alertname: BlindwallSlowLookups, eval_time: 9m, exp_alerts: [] }
      - alertname: BlindwallSlowLookups
        eval_time: 12m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: One lookup in a hundred at a takes over 25 ms.

  - name: lookups may fail once, but not for minutes
    interval: 1m
    input_series:
      - series: blindwall_lookup_failures_total{instance="a",reason="timeout"}
        values: 0+5x10
      - series: blindwall_lookup_failures_total{instance="a",reason="no_quorum"}
        values: 0 9x9
    alert_rule_test:
      - { alertname: BlindwallLookupsFailing, eval_time: 4m, exp_alerts: [] }
      - alertname: BlindwallLookupsFailing
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, reason: timeout }
            exp_annotations:
              summary: Lookups at a keep failing (timeout).

  - name: any packet that is lost or passes unread counts, for a while
    interval: 1m
    input_series:
      - series: blindwall_queue_losses_total{instance="a"}
        values: 4x2 5x12
      - series: blindwall_bypassed_packets_total{instance="b"}
        values: 0x2 1x12
    alert_rule_test:
      - { alertname: BlindwallQueueLosses, eval_time: 2m, exp_alerts: [] }
      - alertname: BlindwallQueueLosses
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: Packets at a followed the failure policy unread.
          - exp_labels: { severity: warning, instance: b }
            exp_annotations:
              summary: Packets at b followed the failure policy unread.
      - { alertname: BlindwallQueueLosses, eval_time: 10m, exp_alerts: [] }

  - name: a gateway was short of budget for a moment, in one vault
    interval: 1m
    input_series:
      - series: blindwall_budget_denied_total{instance="a",vault="main"}
        values: 7x14
      - series: blindwall_budget_denied_total{instance="a",vault="cert"}
        values: 0x2 40x11
      - series: blindwall_warnings{instance="a",reason="budget"}
        values: 0x2 1x2 0x8
    alert_rule_test:
      - { alertname: BlindwallBudgetShort, eval_time: 2m, exp_alerts: [] }
      - alertname: BlindwallBudgetShort
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, vault: cert }
            exp_annotations:
              summary: Gateway a is short of budget in vault cert.
      - { alertname: BlindwallGatewayWarning, eval_time: 5m, exp_alerts: [] }
      - { alertname: BlindwallBudgetShort, eval_time: 10m, exp_alerts: [] }

  - name: a sweep under the rate is seen, with pauses or on one server, and a busy day with deals is not
    interval: 1m
    input_series:
      # Steady at nine tenths of the rate, where only one server is asked.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-1",vault="main"}
        values: 0+54000x90
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-1",vault="main"}
        values: 1000x90
      - series: blindwall_budget_spent_addresses_total{instance="s2",client="gateway-1",vault="main"}
        values: 0x90
      - series: blindwall_budget_addresses_per_second{instance="s2",client="gateway-1",vault="main"}
        values: 1000x90
      # The whole rate for twenty minutes, then ten minutes of nothing.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-2",vault="cert"}
        values: 0+60000x20 1200000x8 1200000+60000x20 2400000x8 2400000+60000x20 3600000x9
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-2",vault="cert"}
        values: 1000x90
      # A fifth of the rate, and two deals that each have a full cache asked about again.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-3",vault="main"}
        values: 0+12000x29 610000+12000x19 1100000+12000x40
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-3",vault="main"}
        values: 1000x90
    alert_rule_test:
      - { alertname: BlindwallBudgetUseHigh, eval_time: 30m, exp_alerts: [] }
      - alertname: BlindwallBudgetUseHigh
        eval_time: 70m
        exp_alerts:
          - exp_labels: { severity: critical, client: gateway-1, vault: main }
            exp_annotations:
              summary: The key of gateway-1 has used over half of an hour's budget.
          - exp_labels: { severity: critical, client: gateway-2, vault: cert }
            exp_annotations:
              summary: The key of gateway-2 has used over half of an hour's budget in vault cert.

  - name: questions to two servers of four stand out, and a server that is left out or restarts does not
    interval: 1m
    input_series:
      # 50 addresses a second of real traffic, and 40 more on two servers.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-1",vault="main"}
        values: 0+5400x100
      - series: blindwall_budget_spent_addresses_total{instance="s2",client="gateway-1",vault="main"}
        values: 0+5400x100
      - series: blindwall_budget_spent_addresses_total{instance="s3",client="gateway-1",vault="main"}
        values: 0+3000x100
      - series: blindwall_budget_spent_addresses_total{instance="s4",client="gateway-1",vault="main"}
        values: 0+3000x100
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-1",vault="main"}
        values: 1000x100
      # Server 4 has no shares of this vault.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-1",vault="cert"}
        values: 0+30000x100
      - series: blindwall_budget_spent_addresses_total{instance="s2",client="gateway-1",vault="cert"}
        values: 0+30000x100
      - series: blindwall_budget_spent_addresses_total{instance="s3",client="gateway-1",vault="cert"}
        values: 0+30000x100
      - series: blindwall_budget_spent_addresses_total{instance="s4",client="gateway-1",vault="cert"}
        values: 0x100
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-1",vault="cert"}
        values: 1000x100
      # Two servers are down for ten minutes each, one after the other.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-2",vault="main"}
        values: 0+30000x100
      - series: blindwall_budget_spent_addresses_total{instance="s2",client="gateway-2",vault="main"}
        values: 0+30000x100
      - series: blindwall_budget_spent_addresses_total{instance="s3",client="gateway-2",vault="main"}
        values: 0+30000x10 _x10 0+30000x79
      - series: blindwall_budget_spent_addresses_total{instance="s4",client="gateway-2",vault="main"}
        values: 0+30000x20 _x10 0+30000x69
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-2",vault="main"}
        values: 1000x100
      # Next to no traffic.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-3",vault="main"}
        values: 0+60x100
      - series: blindwall_budget_spent_addresses_total{instance="s2",client="gateway-3",vault="main"}
        values: 0+20x100
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-3",vault="main"}
        values: 1000x100
    alert_rule_test:
      - { alertname: BlindwallBudgetUseUneven, eval_time: 45m, exp_alerts: [] }
      - alertname: BlindwallBudgetUseUneven
        eval_time: 90m
        exp_alerts:
          - exp_labels: { severity: warning, client: gateway-1, vault: main }
            exp_annotations:
              summary: The key of gateway-1 asks some servers more than the others.
      - { alertname: BlindwallBudgetUseHigh, eval_time: 20m, exp_alerts: [] }

  - name: a failing vault is named, unless it is only monitored or the servers are at fault
    interval: 1m
    input_series:
      - series: blindwall_vault_state{instance="a",vault="cert",state="failing"}
        values: 0x2 1x5
      - series: blindwall_vault_state{instance="a",vault="bank",state="failing"}
        values: 0x8
      - series: blindwall_not_ready{instance="a",reason="vault_failing"}
        values: 0x2 1x5
      - series: blindwall_vault_lookup_failures_total{instance="a",vault="cert",reason="inconsistent"}
        values: 0+60x8
      - series: blindwall_vault_state{instance="b",vault="cert",state="failing"}
        values: 1x8
      - series: blindwall_not_ready{instance="b",reason="vault_failing"}
        values: 0x8
      - series: blindwall_warnings{instance="b",reason="monitored_vault"}
        values: 1x8
      - series: blindwall_vault_state{instance="c",vault="cert",state="failing"}
        values: 1x8
      - series: blindwall_not_ready{instance="c",reason="no_quorum"}
        values: 1x8
    alert_rule_test:
      - { alertname: BlindwallVaultFailing, eval_time: 3m, exp_alerts: [] }
      - alertname: BlindwallVaultFailing
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, vault: cert, state: failing }
            exp_annotations:
              summary: Vault cert gives gateway a no verdicts.
      - alertname: BlindwallGatewayWarning
        eval_time: 4m
        exp_alerts:
          - exp_labels: { severity: warning, instance: b, reason: monitored_vault }
            exp_annotations:
              summary: Gateway b has a warning on its status page (monitored_vault).
      - { alertname: BlindwallGatewayNotReady, eval_time: 8m, exp_alerts: [] }
      - { alertname: BlindwallLookupsFailing, eval_time: 8m, exp_alerts: [] }

  - name: a new gateway waits for the key to one vault, and another only monitors that vault
    interval: 1m
    input_series:
      - series: blindwall_vault_state{instance="a",vault="cert",state="no_key"}
        values: 1x3 0x4
      - series: blindwall_not_ready{instance="a",reason="vault_key"}
        values: 1x3 0x4
      - series: blindwall_vault_state{instance="b",vault="cert",state="no_key"}
        values: 1x8
      - series: blindwall_not_ready{instance="b",reason="vault_key"}
        values: 0x8
    alert_rule_test:
      - { alertname: BlindwallVaultKeyMissing, eval_time: 0m, exp_alerts: [] }
      - alertname: BlindwallVaultKeyMissing
        eval_time: 2m
        exp_alerts:
          - exp_labels: { severity: critical, instance: a, vault: cert, state: no_key }
            exp_annotations:
              summary: Gateway a has no key to vault cert.
      - { alertname: BlindwallGatewayNotReady, eval_time: 2m, exp_alerts: [] }
      - { alertname: BlindwallVaultKeyMissing, eval_time: 5m, exp_alerts: [] }

  - name: a mismatch in a vault is no lie, and one peer's word is no mismatch
    interval: 1m
    input_series:
      - series: blindwall_vault_mismatches_total{instance="a",vault="cert",server="2"}
        values: 0x2 1x27
      - series: blindwall_vault_peer_mismatches_total{instance="s",vault="cert",server="3"}
        values: 0+1x30
    alert_rule_test:
      - { alertname: BlindwallVaultMismatch, eval_time: 2m, exp_alerts: [] }
      - alertname: BlindwallVaultMismatch
        eval_time: 5m
        exp_alerts:
          - exp_labels: { severity: warning, vault: cert, server: "2" }
            exp_annotations:
              summary: The shares of vault cert on server 2 do not fit the others.
      - { alertname: BlindwallServerLying, eval_time: 5m, exp_alerts: [] }
      - { alertname: BlindwallVaultMismatch, eval_time: 25m, exp_alerts: [] }

  - name: a vault's shares may be rebuilt, but not stay lost
    interval: 1m
    input_series:
      - series: blindwall_vault_shares_version{instance="s",vault="cert"}
        values: 4 -1x19
      - series: blindwall_vault_shares_version{instance="s",vault="bank"}
        values: -1x9 0x10
    alert_rule_test:
      - { alertname: BlindwallVaultSharesMissing, eval_time: 15m, exp_alerts: [] }
      - alertname: BlindwallVaultSharesMissing
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, instance: s, vault: cert }
            exp_annotations:
              summary: Vault cert has no shares on s.
      - { alertname: BlindwallServerUnavailable, eval_time: 16m, exp_alerts: [] }

  - name: one feed stops while another goes on
    interval: 1m
    input_series:
      - series: blindwall_feed_last_success_timestamp_seconds{list="stopped"}
        values: 60x1500
      - series: blindwall_feed_last_success_timestamp_seconds{list="steady"}
        values: 0+60x1500
    alert_rule_test:
      - { alertname: BlindwallFeedStale, eval_time: 24h, exp_alerts: [] }
      - alertname: BlindwallFeedStale
        eval_time: 25h
        exp_alerts:
          - exp_labels: { severity: warning, list: stopped }
            exp_annotations:
              summary: List stopped has not been refreshed for a day.

  - name: one watcher dies, one loses the servers, and one is only restarted
    interval: 1m
    input_series:
      - series: blindwall_watch_last_round_timestamp_seconds{instance="dead"}
        values: 0x15
      - series: blindwall_feed_rules{instance="dead",list="crowdsec"}
        values: 9x15
      - series: blindwall_watch_last_round_timestamp_seconds{instance="cut-off"}
        values: 0+60x15
      - series: blindwall_feed_rules{instance="cut-off",list="crowdsec"}
        values: 9x5 stale
      - series: blindwall_watch_last_round_timestamp_seconds{instance="restarted"}
        values: 0x7 480+60x7
      - series: blindwall_feed_rules{instance="restarted",list="crowdsec"}
        values: 0x15
    alert_rule_test:
      - { alertname: BlindwallWatcherStopped, eval_time: 10m, exp_alerts: [] }
      - alertname: BlindwallWatcherStopped
        eval_time: 11m
        exp_alerts:
          - exp_labels: { severity: warning, instance: dead }
            exp_annotations:
              summary: The watcher at dead has stopped refreshing its lists.
          - exp_labels: { severity: warning, instance: cut-off }
            exp_annotations:
              summary: The watcher at cut-off has stopped refreshing its lists.

  - name: a feed fails at every poll, unlike one that is flaky and an hourly one that failed once
    interval: 1m
    input_series:
      - series: blindwall_feed_failures_total{instance="a",list="broken"}
        values: 0+6x20
      - series: blindwall_feed_last_success_timestamp_seconds{instance="a",list="broken"}
        values: 0x20
      - series: blindwall_feed_failures_total{instance="a",list="flaky"}
        values: 0+3x20
      - series: blindwall_feed_last_success_timestamp_seconds{instance="a",list="flaky"}
        values: 0+60x20
      - series: blindwall_feed_failures_total{instance="a",list="hourly"}
        values: 0x9 1x10
      - series: blindwall_feed_last_success_timestamp_seconds{instance="a",list="hourly"}
        values: 0x20
    alert_rule_test:
      - { alertname: BlindwallFeedFailing, eval_time: 15m, exp_alerts: [] }
      - alertname: BlindwallFeedFailing
        eval_time: 16m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, list: broken }
            exp_annotations:
              summary: The watcher at a keeps failing to refresh list broken.

  - name: a daemon is down, and other jobs are not ours
    interval: 1m
    input_series:
      - series: up{job="blindwall-gateway",instance="a"}
        values: 1 1 0x5
      - series: up{job="blindwall-server",instance="s"}
        values: 1x7
      - series: up{job="printer",instance="p"}
        values: 0x7
    alert_rule_test:
      - { alertname: BlindwallDaemonDown, eval_time: 2m, exp_alerts: [] }
      - alertname: BlindwallDaemonDown
        eval_time: 3m
        exp_alerts:
          - exp_labels: { severity: critical, job: blindwall-gateway, instance: a }
            exp_annotations:
              summary: Prometheus cannot scrape blindwall-gateway at a.
