# A learning switch with its own subnet, on the same switches and the link between them.
controller: tcp:127.0.0.1:6701
priority: 100
topology:
  - { switch: 0x6, ports: [3, 4] }
  - { switch: 0x7, ports: [3, 5] }
flowspace:
  - allow: { ip: 10.9.0.0/24 }
