# Hosts h3 and h4, and the same link. Its controller is ovs-testcontroller, on OpenFlow 1.0.
controller: tcp:127.0.0.1:6702
topology:
  - switch: all
    ports: [2, 3]
flowspace:
  - allow: { nw_src: 10.0.2.0/24, nw_dst: 10.0.2.0/24 }
