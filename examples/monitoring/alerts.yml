# Prometheus alert rules. They take ratewall's scrape job to be named "ratewall".
groups:
  - name: ratewall
    rules:
      - alert: RatewallDown
        expr: up{job="ratewall"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer. Nothing crosses while ratewall is down."

      - alert: RatewallWorkerBusy
        expr: rate(ratewall_worker_busy_seconds_total[5m]) / rate(ratewall_worker_elapsed_seconds_total[5m]) > 0.8
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Core {{ $labels.core }} is {{ $value | humanizePercentage }} busy. Add to the list that it is in: dataplane.cores or proxy_cores."

      - alert: RatewallLosingPackets
        expr: rate(ratewall_packets_dropped_total{reason=~"tx_full|handoff_full|no_buffer|inspection_full"}[5m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Packets are dropped for lack of room ({{ $labels.reason }}), and not by a limit."

      - alert: RatewallTableNearlyFull
        expr: ratewall_table_entries / ratewall_table_capacity > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The table is {{ $value | humanizePercentage }} full. Raise dataplane.max_{{ $labels.table }}."

      # A limit that everyone shares turns good clients away too. Limits on single clients are expected to bite.
      - alert: RatewallSharedLimitExceeded
        expr: >
          rate(ratewall_limit_exceeded_total[5m]) / rate(ratewall_limit_matched_total[5m]) > 0.05
          and on (job, instance, limit) ratewall_limit_enforced{scope=~"global|service"} == 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value | humanizePercentage }} of the traffic is over {{ $labels.limit }}."

      - alert: RatewallServerDown
        expr: ratewall_server_state{state="down"} == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.server }} of {{ $labels.service }} fails its health check."

      - alert: RatewallServiceDown
        expr: sum by (job, instance, service) (ratewall_server_state{state="up"}) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No server of {{ $labels.service }} is up."

      - alert: RatewallScriptFailing
        expr: rate(ratewall_script_failures_total[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "A script fails, so its requests pass unlimited."

      # If your certificates last under three weeks, shorten the 14 days.
      - alert: RatewallCertificateExpiring
        expr: ratewall_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.file }} has under 14 days left. Renew it, and reload."

      - alert: RatewallCertificateExpired
        expr: ratewall_certificate_expiry_timestamp_seconds < time()
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.file }} has expired. Renew it, and reload."

      - alert: RatewallClusterAlone
        expr: ratewall_cluster_connected == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot reach Redis, and keeps to its share of each limit."
