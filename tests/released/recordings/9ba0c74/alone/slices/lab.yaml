name: lab
contact: netlab@example.edu
priority: 10
topology:
  - switch: '00:00:00:00:00:00:00:01'
  - switch: 0x2
  - switch: 3
flowspace:
  - deny: { ipv4_src: 10.0.1.99 } # the printer
  - allow: { ipv4_src: [10.0.1.0/24, 10.0.3.0/24] }
    name: benches
  - name: later
    allow:
      ipv4_src: 10.0.5.0/24
rewrites: anywhere
on_disconnect: keep
