# The operator's slice. It drops spoofed packets on every router, and telnet from h1's subnet.
controller: hybrid
flowspace:
  - allow: all
hybrid:
  routers:
    source_validation: { mode: drop }
    acls:
      - { router: r1, match: 'tcp,nw_src=10.0.1.0/24,tp_dst=23', action: drop }
