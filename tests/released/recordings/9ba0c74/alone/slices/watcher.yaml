topology:
  - switch: '00:00:00:00:00:00:00:01'
  - switch: 0x2
  - switch: 3
flowspace:
  - read-only: { ipv4_src: 10.0.3.0/24 }
