controller: hybrid
topology:
  - switch: 0x4
  - switch: 0x5
  - switch: 0x6
flowspace:
  - allow: all
hybrid:
  paths:
    - { name: filed, from: 10.9.0.1, to: 10.9.0.2, match: 'udp,tp_dst=53' }
  qos:
    link_rate: 100Mbit
    slas:
      - { name: voice, match: 'udp,tp_dst=5060', delay: 20ms, loss: 1% }
  routers:
    routes:
      - { router: r1, prefix: 192.0.2.0/24, via: 10.8.0.2, distance: 10 }
