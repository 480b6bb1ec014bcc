# promtool test rules alerts-test.yml
# Each alert has a series that must fire it, and one that must not.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="ratewall",instance="a"}', values: 0x15 }
      - { series: 'up{job="ratewall",instance="b"}', values: 1x15 }
      - { series: 'ratewall_worker_busy_seconds_total{core="2"}', values: 0+54x15 }
      - { series: 'ratewall_worker_elapsed_seconds_total{core="2"}', values: 0+60x15 }
      - { series: 'ratewall_worker_busy_seconds_total{core="3"}', values: 0+30x15 }
      - { series: 'ratewall_worker_elapsed_seconds_total{core="3"}', values: 0+60x15 }
      - { series: 'ratewall_packets_dropped_total{reason="tx_full"}', values: 0+600x15 }
      - { series: 'ratewall_packets_dropped_total{reason="proxied"}', values: 0+600x15 }
      - { series: 'ratewall_packets_dropped_total{reason="connection_rate"}', values: 0+600x15 }
      - { series: 'ratewall_table_entries{table="flows"}', values: 95x15 }
      - { series: 'ratewall_table_capacity{table="flows"}', values: 100x15 }
      - { series: 'ratewall_table_entries{table="keys"}', values: 50x15 }
      - { series: 'ratewall_table_capacity{table="keys"}', values: 100x15 }
      - { series: 'ratewall_limit_matched_total{limit="global.requests_per_second"}', values: 0+600x15 }
      - { series: 'ratewall_limit_exceeded_total{limit="global.requests_per_second"}', values: 0+150x15 }
      - { series: 'ratewall_limit_enforced{limit="global.requests_per_second",scope="global"}', values: 1x15 }
      - { series: 'ratewall_limit_matched_total{limit="client.requests_per_second"}', values: 0+600x15 }
      - { series: 'ratewall_limit_exceeded_total{limit="client.requests_per_second"}', values: 0+150x15 }
      - { series: 'ratewall_limit_enforced{limit="client.requests_per_second",scope="client"}', values: 1x15 }
      - { series: 'ratewall_server_state{service="web",server="192.0.2.1:80",state="down"}', values: 1x15 }
      - { series: 'ratewall_server_state{service="web",server="192.0.2.1:80",state="up"}', values: 0x15 }
      - { series: 'ratewall_server_state{service="web",server="192.0.2.2:80",state="down"}', values: 0x15 }
      - { series: 'ratewall_server_state{service="web",server="192.0.2.2:80",state="up"}', values: 1x15 }
      - { series: 'ratewall_server_state{service="dns",server="192.0.2.3:53",state="up"}', values: 0x15 }
      - { series: 'ratewall_script_failures_total{instance="a"}', values: 0+1x15 }
      - { series: 'ratewall_script_failures_total{instance="b"}', values: 7x15 }
      - { series: 'ratewall_cluster_connected{instance="a"}', values: 0x15 }
      - { series: 'ratewall_cluster_connected{instance="b"}', values: 1x15 }
      - { series: 'ratewall_certificate_expiry_timestamp_seconds{file="old.pem"}', values: 60x15 }
      - { series: 'ratewall_certificate_expiry_timestamp_seconds{file="soon.pem"}', values: 1123200x15 }
      - { series: 'ratewall_certificate_expiry_timestamp_seconds{file="new.pem"}', values: 1296000x15 }
    alert_rule_test:
      - alertname: RatewallDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, job: ratewall, instance: a }
            exp_annotations: { summary: "a does not answer. Nothing crosses while ratewall is down." }
      - alertname: RatewallWorkerBusy
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, core: "2" }
            exp_annotations: { summary: "Core 2 is 90% busy. Add to the list that it is in: dataplane.cores or proxy_cores." }
      - alertname: RatewallLosingPackets
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, reason: tx_full }
            exp_annotations: { summary: "Packets are dropped for lack of room (tx_full), and not by a limit." }
      - alertname: RatewallTableNearlyFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, table: flows }
            exp_annotations: { summary: "The table is 95% full. Raise dataplane.max_flows." }
      - alertname: RatewallSharedLimitExceeded
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, limit: global.requests_per_second }
            exp_annotations: { summary: "25% of the traffic is over global.requests_per_second." }
      - alertname: RatewallServerDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, service: web, server: "192.0.2.1:80", state: down }
            exp_annotations: { summary: "192.0.2.1:80 of web fails its health check." }
      - alertname: RatewallServiceDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, service: dns }
            exp_annotations: { summary: "No server of dns is up." }
      - alertname: RatewallScriptFailing
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "A script fails, so its requests pass unlimited." }
      - alertname: RatewallCertificateExpiring
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, file: old.pem }
            exp_annotations: { summary: "old.pem has under 14 days left. Renew it, and reload." }
          - exp_labels: { severity: warning, file: soon.pem }
            exp_annotations: { summary: "soon.pem has under 14 days left. Renew it, and reload." }
      - alertname: RatewallCertificateExpired
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical, file: old.pem }
            exp_annotations: { summary: "old.pem has expired. Renew it, and reload." }
      - alertname: RatewallClusterAlone
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "a cannot reach Redis, and keeps to its share of each limit." }
