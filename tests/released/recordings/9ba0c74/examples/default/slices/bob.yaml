# yaml-language-server: $schema=../schema/slice.schema.json
# Bob tries out an HTTP load balancer on the web traffic of the users who opted in.
contact: bob@example.edu
controller: tcp:127.0.0.1:6701
priority: 100 # above production, which keeps the rest of these users' traffic
flowspace:
  - name: opted-in-users
    allow:
      tcp_port: 80
      ip: # to opt a user in, add an address and save
        - 10.0.0.5
        - 10.0.1.0/24
limits:
  flows: 1000
  messages_per_second: 200
  new_flows_per_second: 100
