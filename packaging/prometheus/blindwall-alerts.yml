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

      # A lost quorum has the alert above, and vaults have theirs below.
      - alert: BlindwallGatewayNotReady
        expr: blindwall_not_ready{reason!~"no_quorum|vault_key|vault_failing"} == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Gateway {{ $labels.instance }} is not filtering as it should ({{ $labels.reason }}).

      # The other warnings are normal on some machines, such as one with a spare uplink.
      - alert: BlindwallGatewayWarning
        expr: >
          blindwall_warnings{reason=~"conntrack_full|flowtable|other_route|renamed_interface"} == 1
          or blindwall_warnings{reason=~"unknown_vault|monitored_vault"} == 1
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

      - alert: BlindwallBudgetShort
        expr: increase(blindwall_budget_denied_total[5m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Gateway {{ $labels.instance }} is short of budget{{ if ne $labels.vault "main" }} in vault {{ $labels.vault }}{{ end }}.

      # The next three look for a stolen gateway, so they go by the servers' counts alone.
      #
      # A thief who stays under the rate is never refused, and leaves the burst full. An hour's mean
      # shows it, with pauses or without. A deal costs at most one question for each cached peer.
      - alert: BlindwallBudgetUseHigh
        expr: >
          max by (client, vault) (
            rate(blindwall_budget_spent_addresses_total[1h]) / blindwall_budget_addresses_per_second
          ) > 0.5
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The key of {{ $labels.client }} has used over half of an hour's budget{{ if ne $labels.vault "main" }} in vault {{ $labels.vault }}{{ end }}.

      # A slower thief shows against the same hours of last week. Under the floor of a twentieth of
      # the budget, a quiet site varies too much to tell.
      - alert: BlindwallBudgetUseUnusual
        expr: >
          max by (client, vault) (rate(blindwall_budget_spent_addresses_total[3h]))
            > 4 * max by (client, vault) (rate(blindwall_budget_spent_addresses_total[3h] offset 1w))
          and max by (client, vault) (
            rate(blindwall_budget_spent_addresses_total[3h]) / blindwall_budget_addresses_per_second
          ) > 0.05
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: The key of {{ $labels.client }} asks over four times as much as a week ago{{ if ne $labels.vault "main" }} in vault {{ $labels.vault }}{{ end }}.

      # A gateway puts each question to every server, and a thief needs only some. Comparing with the
      # median leaves out a server that is away, or that an owner has left without shares.
      - alert: BlindwallBudgetUseUneven
        expr: >
          max by (client, vault) (rate(blindwall_budget_spent_addresses_total[30m]))
            > 1.1 * quantile by (client, vault) (0.5, rate(blindwall_budget_spent_addresses_total[30m]))
              + 0.005 * max by (client, vault) (blindwall_budget_addresses_per_second)
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The key of {{ $labels.client }} asks some servers more than the others{{ if ne $labels.vault "main" }} in vault {{ $labels.vault }}{{ end }}.

      # The state names the vault. The reason says that it is enforced, and that the servers are well.
      - alert: BlindwallVaultFailing
        expr: >
          blindwall_vault_state{state="failing"} == 1
          and ignoring (vault, state, reason) blindwall_not_ready{reason="vault_failing"} == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Vault {{ $labels.vault }} gives gateway {{ $labels.instance }} no verdicts.

      - alert: BlindwallVaultKeyMissing
        expr: >
          blindwall_vault_state{state="no_key"} == 1
          and ignoring (vault, state, reason) blindwall_not_ready{reason="vault_key"} == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: Gateway {{ $labels.instance }} has no key to vault {{ $labels.vault }}.

      # Nobody checks the shares that an owner deals, so these two are no proof against a server.
      - alert: BlindwallVaultMismatch
        expr: sum by (vault, server) (increase(blindwall_vault_mismatches_total[15m])) > 0
        labels: { severity: warning }
        annotations:
          summary: The shares of vault {{ $labels.vault }} on server {{ $labels.server }} do not fit the others.

      - alert: BlindwallVaultSharesMissing
        expr: blindwall_vault_shares_version < 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Vault {{ $labels.vault }} has no shares on {{ $labels.instance }}.

      - alert: BlindwallFeedStale
        expr: time() - blindwall_feed_last_success_timestamp_seconds > 86400
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: List {{ $labels.list }} has not been refreshed for a day.

      # A watcher that cannot read its lists from the servers goes on, but counts no rules.
      - alert: BlindwallWatcherStopped
        expr: >
          time() - blindwall_watch_last_round_timestamp_seconds > 300
          or (blindwall_watch_last_round_timestamp_seconds unless ignoring (list) blindwall_feed_rules)
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The watcher at {{ $labels.instance }} has stopped refreshing its lists.

      # A feed that is polled every few seconds should not have to be stale for a day.
      - alert: BlindwallFeedFailing
        expr: >
          increase(blindwall_feed_failures_total[15m]) > 2
          and time() - blindwall_feed_last_success_timestamp_seconds > 900
        labels: { severity: warning }
        annotations:
          summary: The watcher at {{ $labels.instance }} keeps failing to refresh list {{ $labels.list }}.

      # Without this, a dead gateway would only silence the other alerts.
      - alert: BlindwallDaemonDown
        expr: up{job=~"blindwall-(gateway|server)"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Prometheus cannot scrape {{ $labels.job }} at {{ $labels.instance }}.
