# Two legacy regions and two OpenFlow switches, after figure 11 of the Magneto paper.
#
#   h1 h3 h4 h5 ── le1 ═════ 10 Mbit/s ═════ le5 ── h2
#                   │      ┌──────────────────┤
#                   1      4                  2
#                   s7 ────┘ 3 ─────────── 3 s6
#                   2                         1
#                   │                         │
#                  le2 ───────────────────── le4
#                   └───────── le3 ┄ blocked ┄┘
#
# g1 on s7 and g2 on s6 belong to a guest slice.
switches:
  s6: { dpid: 6 }
  s7: { dpid: 7 }
bridges:
  le1: { priority: 4096 }
  le2: { priority: 4096 }
  le3: { priority: 8192 }
  le4:
  le5:
hosts:
  h1:
  h2:
  h3:
  h4:
  h5:
  g1: 10.9.0.1/24
  g2: 10.9.0.2/24
links:
  - [h1, le1]
  - [h3, le1]
  - [h4, le1]
  - [h5, le1]
  - [h2, le5]
  - { between: [le1, le5], rate: 10Mbit }
  - [le2, le4]
  - [le2, le3]
  - [le3, le4]
  - { between: ['s7:1', le1] }
  - { between: ['s7:2', le2], rate: 10Mbit }
  - ['s7:3', 's6:3']
  - ['s7:4', le5]
  - ['s6:1', le4]
  - ['s6:2', le5]
  - [g1, 's7:5']
  - [g2, 's6:4']
