# Two switches in a row. Each has one host of either slice.
name: two-slices
switches:
  s1: { dpid: 1 }
  s2: { dpid: 2 }
hosts:
  h1: 10.0.1.1/24
  h2: 10.0.1.2/24
  h3: 10.0.2.1/24
  h4: 10.0.2.2/24
links:
  - [h1, s1:1]
  - [h3, s1:2]
  - [h2, s2:1]
  - [h4, s2:2]
  - [s1:3, s2:3]
