groups:
  - name: flowprism
    rules:
      - alert: FlowprismDown
        expr: up{job="flowprism"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} does not answer. Installed flows keep forwarding; no new one is set up.'
      - alert: FlowprismConfigInvalid
        expr: flowprism_config_valid == 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: 'The slice files are not valid, so the last good policy is in force and a restart would fail. Run flowprism status.'
      - alert: FlowprismStateNotWritable
        expr: flowprism_state_writable == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: 'The state folder cannot be written. Is the disk full?'
      - alert: FlowprismAuditLogFailing
        expr: increase(flowprism_audit_failures_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "Changes are missing from the audit log. They are in the proxy's own log."
      - alert: FlowprismSwitchesLost
        expr: sum by (job) (flowprism_switches_connected) < sum by (job) (flowprism_switches_connected offset 15m)
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: 'Fewer switches are connected than 15 minutes ago.'
      - alert: FlowprismSwitchNotServed
        expr: flowprism_alarms{kind="not_served"} > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: 'A switch connects to {{ $labels.instance }}, but does not say what it is or what it holds. flowprism status says which.'
      - alert: FlowprismDuplicateDatapathId
        expr: flowprism_alarms{kind="duplicate_dpid"} > 0
        labels: { severity: critical }
        annotations:
          summary: 'Two switches have one datapath id, and the second is refused. flowprism status has both addresses.'
      - alert: FlowprismDialsItself
        expr: flowprism_alarms{kind="own_connection"} > 0
        labels: { severity: warning }
        annotations:
          summary: "A slice's controller address leads to the proxy's own switch port. flowprism status names the slice."
      - alert: FlowprismSwitchTamperedWith
        expr: increase(flowprism_switch_foreign_flows_removed_total[10m]) + increase(flowprism_switch_entries_restored_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: 'Someone writes to switch {{ $labels.dpid }} behind the proxy. flowprism events --type audit says what.'
      - alert: FlowprismControllerLost
        expr: max by (slice, dpid) (flowprism_slice_controllers_connected) == 0 and max by (slice, dpid) (max_over_time(flowprism_slice_controllers_connected[1h])) > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: 'Slice {{ $labels.slice }} has lost its controller on switch {{ $labels.dpid }}.'
      - alert: FlowprismLimitNotEnforced
        expr: flowprism_limit_unenforced > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Switch {{ $labels.dpid }} cannot enforce {{ $labels.limit }}. flowprism status says why.'
      - alert: FlowprismFlowQuotaNearlyFull
        expr: flowprism_slice_flows > ignoring (limit) 0.9 * flowprism_slice_limit{limit="flows"}
        for: 5m
        labels: { severity: info }
        annotations:
          summary: 'Slice {{ $labels.slice }} uses over 90% of its flows on switch {{ $labels.dpid }}.'
      - alert: FlowprismRequestsRefused
        expr: sum by (slice) (rate(flowprism_slice_refusals_total[5m])) > 1
        for: 10m
        labels: { severity: info }
        annotations:
          summary: 'Slice {{ $labels.slice }} keeps being refused. flowprism events {{ $labels.slice }} says why.'
      - alert: FlowprismPacketInsDropped
        expr: sum by (slice, reason) (rate(flowprism_slice_packet_ins_dropped_total{reason!="unheard"}[5m])) > 1
        for: 10m
        labels: { severity: info }
        annotations:
          summary: 'Slice {{ $labels.slice }} loses packet-ins ({{ $labels.reason }}).'
      - alert: FlowprismGuestDropped
        expr: increase(flowprism_slice_guests_dropped_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: 'A controller of slice {{ $labels.slice }} was dropped for flooding or for garbage.'
      - alert: FlowprismSwitchSlow
        expr: sum by (dpid) (rate(flowprism_slice_round_trip_seconds_total[5m])) / sum by (dpid) (rate(flowprism_slice_round_trips_total[5m])) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Switch {{ $labels.dpid }} takes over a second to confirm requests.'
      - alert: FlowprismOverloaded
        expr: flowprism_nodejs_eventloop_lag_p99_seconds > 0.25
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: 'Messages wait over 250 ms inside {{ $labels.instance }}. Divide the switches among more nodes.'
      - alert: FlowprismLoginFailures
        expr: increase(flowprism_api_login_failures_total[10m]) > 30
        labels: { severity: warning }
        annotations:
          summary: 'Someone keeps trying bad tokens at {{ $labels.instance }}.'
      - alert: FlowprismEtcdUnreachable
        expr: flowprism_cluster_etcd_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot reach etcd. Forwarding goes on; failover and policy changes wait.'
      - alert: FlowprismNodeUnreachable
        expr: flowprism_cluster_nodes_unreachable > 0
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} has no link to a node that is up. Is the peer port open?'
      - alert: FlowprismTakeoverWaiting
        expr: flowprism_cluster_takeovers_waiting > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: '{{ $labels.instance }} cannot serve switches until another node sends their journals. Its log names the node.'
      - alert: FlowprismSwitchesUnprotected
        expr: flowprism_cluster_switches_unreplicated > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: '{{ $labels.instance }} serves switches for which no other node stands by. Run flowprism nodes.'
