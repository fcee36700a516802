priority: 300
topology:
  - { switch: 1, ports: [1, 3] }
  - { switch: 2, ports: [1, 3] }
  - { switch: 3, ports: [1-3] }
flowspace:
  - allow: { vlan_vid: 100-101 }
