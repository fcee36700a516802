# Flags replace the folders and the addresses.
version: 1
slices: ./slices
state: ./state
listen: 127.0.0.1:6653
admin: 9653
flowvisor: 127.0.0.1:0
strategy: auto
log_level: info
origins: [https://net.example.edu]
switches:
  - switch: all
    messages_per_second: 100000
    costs: { flow_mod: 2, stats: 4 }
    foreign_flows: remove
  - switch: '00:00:00:00:00:00:00:03'
    strategy: flat
    port_speed: 1Gbit
