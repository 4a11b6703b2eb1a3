# docs/monitoring.md says what to do about each alert.

groups:
  - name: blindwall
    rules:
      # Only a gateway's word counts: a liar could put anything in its own metrics.
      - alert: BlindwallServerLying
        expr: sum by (server) (increase(blindwall_server_faults_total{kind="lying"}[15m])) > 0
        labels: { severity: critical }
        annotations:
          summary: Server {{ $labels.server }} was caught lying.

      - alert: BlindwallNoQuorum
        expr: sum without (server) (blindwall_server_up) < blindwall_quorum_servers
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Gateway {{ $labels.instance }} has too few healthy servers for a verdict.

      # A lost quorum has the alert above.
      - alert: BlindwallGatewayNotReady
        expr: blindwall_not_ready{reason!="no_quorum"} == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Gateway {{ $labels.instance }} is not filtering as it should ({{ $labels.reason }}).

      # The other warnings are normal on some machines, such as one with a spare uplink.
      - alert: BlindwallGatewayWarning
        expr: blindwall_warnings{reason=~"conntrack_full|flowtable|other_route|renamed_interface"} == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: Gateway {{ $labels.instance }} has a warning on its status page ({{ $labels.reason }}).

      # A cluster that needs all of its servers never had a spare, so it stays quiet.
      - alert: BlindwallNoSpareServer
        expr: >
          sum without (server) (blindwall_server_up) == blindwall_quorum_servers
          and count without (server) (blindwall_server_up) > blindwall_quorum_servers
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Gateway {{ $labels.instance }} loses its quorum if one more server fails.

      - alert: BlindwallServerBehind
        expr: >
          (blindwall_server_list_version >= 0) < ignoring (server) group_left blindwall_list_version
          and blindwall_server_up == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: Server {{ $labels.server }} is stuck at version {{ $value }} of the list.

      - alert: BlindwallServerUnavailable
        expr: blindwall_server_list_version < 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Server {{ $labels.server }} is out of reach of {{ $labels.instance }}, or has no shares.

      - alert: BlindwallSlowLookups
        expr: histogram_quantile(0.99, rate(blindwall_lookup_duration_seconds_bucket[5m])) > 0.025
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: One lookup in a hundred at {{ $labels.instance }} takes over 25 ms.

      # A lookup that fails is in no latency bucket, however long it took.
      - alert: BlindwallLookupsFailing
        expr: rate(blindwall_lookup_failures_total[2m]) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Lookups at {{ $labels.instance }} keep failing ({{ $labels.reason }}).

      - alert: BlindwallQueueLosses
        expr: >
          increase(blindwall_queue_losses_total[5m]) > 0
          or increase(blindwall_bypassed_packets_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Packets at {{ $labels.instance }} followed the failure policy unread.

      - alert: BlindwallCertificateExpiring
        expr: blindwall_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: { severity: warning }
        annotations:
          summary: The certificate of {{ $labels.instance }} has under 30 days left.

      - alert: BlindwallFeedStale
        expr: time() - blindwall_feed_last_success_timestamp_seconds > 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: List {{ $labels.list }} has not been refreshed for a day.

      # Without this, a dead gateway would only silence the other alerts.
      - alert: BlindwallDaemonDown
        expr: up{job=~"blindwall-(gateway|server)"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Prometheus cannot scrape {{ $labels.job }} at {{ $labels.instance }}.
