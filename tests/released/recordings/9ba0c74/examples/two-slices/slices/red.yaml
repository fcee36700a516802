# Hosts h1 and h2, and the link between the switches. Its controller is os-ken, on OpenFlow 1.3.
controller: tcp:127.0.0.1:6701
topology:
  - switch: all
    ports: [1, 3]
flowspace:
  - allow: { nw_src: 10.0.1.0/24, nw_dst: 10.0.1.0/24 }
