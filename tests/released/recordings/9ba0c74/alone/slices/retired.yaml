enabled: false
controller: [tcp:controller.invalid:6701, ssl:controller.invalid:6702]
flowspace:
  - allow: { vlan_vid: 200-299, mac: '02:00:00:00:00:00/ff:ff:ff:00:00:00' }
limits:
  bandwidth: { min: 30%, max: 100Mbit }
