# Scrapes a Blindwall cluster. Use it whole, or add its rule file and jobs to your own.
#
# The targets are those of `blindwall init DIR --servers 4`, all on one machine. For other machines,
# set `metrics` in each daemon's configuration to an address on your management network, and list
# those here. The alerts and the dashboard rely on the names of the first two jobs.

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - blindwall-alerts.yml

scrape_configs:
  - job_name: blindwall-gateway
    static_configs:
      - targets:
          - 127.0.0.1:9480

  - job_name: blindwall-server
    static_configs:
      - targets:
          - 127.0.0.1:9461
          - 127.0.0.1:9462
          - 127.0.0.1:9463
          - 127.0.0.1:9464

  # The node exporter of the machine that runs `blindwall sync`, which serves the `metrics_file` of
  # admin.toml. Leave this out if you scrape that exporter already.
  - job_name: blindwall-admin
    static_configs:
      - targets:
          - 127.0.0.1:9100
