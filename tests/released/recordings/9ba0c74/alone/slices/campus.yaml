topology:
  - switch: '00:00:00:00:00:00:00:01'
  - switch: 0x2
  - switch: 3
flowspace:
  - allow: all
limits: { flows: 1000, groups: 10, meters: 10 }
opt_in:
  description: The ordinary network.
