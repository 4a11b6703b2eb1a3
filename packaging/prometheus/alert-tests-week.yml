# As alert-tests.yml, for what takes a week to show. Samples are half an hour apart.

rule_files: [blindwall-alerts.yml]
evaluation_interval: 30m

tests:
  - name: a slow sweep differs from last week, unlike a weekly peak, a quiet site or a new gateway
    interval: 30m
    input_series:
      # 20 addresses a second, and from hour 172 another 100.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-1",vault="main"}
        values: 0+36000x343 12384000+216000x16
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-1",vault="main"}
        values: 1000x360
      # 20 a second, but 200 in hours 4 to 12 of each week.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-2",vault="main"}
        values: 0+36000x7 288000+360000x15 6048000+36000x319 17568000+360000x16
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-2",vault="main"}
        values: 1000x360
      # From 2 a second to 30.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-3",vault="main"}
        values: 0+3600x343 1238400+54000x16
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-3",vault="main"}
        values: 1000x360
      # Enrolled in hour 150.
      - series: blindwall_budget_spent_addresses_total{instance="s1",client="gateway-4",vault="main"}
        values: _x300 0+360000x60
      - series: blindwall_budget_addresses_per_second{instance="s1",client="gateway-4",vault="main"}
        values: 1000x360
    alert_rule_test:
      - { alertname: BlindwallBudgetUseUnusual, eval_time: 173h, exp_alerts: [] }
      - alertname: BlindwallBudgetUseUnusual
        eval_time: 176h
        exp_alerts:
          - exp_labels: { severity: warning, client: gateway-1, vault: main }
            exp_annotations:
              summary: The key of gateway-1 asks over four times as much as a week ago.
      - { alertname: BlindwallBudgetUseHigh, eval_time: 176h, exp_alerts: [] }
