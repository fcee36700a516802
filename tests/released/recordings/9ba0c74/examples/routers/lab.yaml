# Four FRR routers in a ring, each with a host. Their agents join a proxy on the default port:
#   flowprism serve --slices examples/routers/slices
#   sudo flowprism lab up examples/routers/lab.yaml
name: routers
routers:
  r1: &router { ospf: true, proxy: 'tcp:127.0.0.1:6653', sampling: 10 }
  r2: *router
  r3: *router
  r4: *router
hosts:
  h1: { ip: 10.0.1.10/24, gateway: 10.0.1.1 }
  h2: { ip: 10.0.2.10/24, gateway: 10.0.2.1 }
  h3: { ip: 10.0.3.10/24, gateway: 10.0.3.1 }
  h4: { ip: 10.0.4.10/24, gateway: 10.0.4.1 }
links:
  - { between: [h1, r1:1], addresses: { r1: 10.0.1.1/24 } }
  - { between: [h2, r2:1], addresses: { r2: 10.0.2.1/24 } }
  - { between: [h3, r3:1], addresses: { r3: 10.0.3.1/24 } }
  - { between: [h4, r4:1], addresses: { r4: 10.0.4.1/24 } }
  - { between: [r1:2, r2:3], addresses: { r1: 10.1.2.1/24, r2: 10.1.2.2/24 } }
  - { between: [r2:2, r3:3], addresses: { r2: 10.2.3.2/24, r3: 10.2.3.3/24 } }
  - { between: [r3:2, r4:3], addresses: { r3: 10.3.4.3/24, r4: 10.3.4.4/24 } }
  - { between: [r4:2, r1:3], addresses: { r4: 10.4.1.4/24, r1: 10.4.1.1/24 } }
