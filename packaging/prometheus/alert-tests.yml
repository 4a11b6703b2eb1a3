# Run with `promtool test rules alert-tests.yml`. Each alert fires once, and stays quiet both before
# its time and for a series that comes close. Samples are a minute apart.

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

  - name: a certificate has 30 days and five minutes left
    interval: 1m
    input_series:
      - series: blindwall_certificate_expiry_timestamp_seconds{instance="a"}
        values: 2592300x10
    alert_rule_test:
      - { alertname: BlindwallCertificateExpiring, eval_time: 5m, exp_alerts: [] }
      - alertname: BlindwallCertificateExpiring
        eval_time: 6m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations:
              summary: The certificate of a has under 30 days left.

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
