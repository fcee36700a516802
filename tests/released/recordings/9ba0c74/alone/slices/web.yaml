version: 1
priority: 100
topology:
  - switch: '00:00:00:00:00:00:00:01'
  - switch: 0x2
  - switch: 3
flowspace:
  - allow: 'tcp,tp_dst=80'
  - allow: { eth_type: 0x800, tcp_dst: 443 }
    priority: 200
limits:
  messages_per_second: 10000
  new_flows_per_second: 1000
