# yaml-language-server: $schema=../schema/slice.schema.json
# Sees every packet-in, flow and counter, and can change nothing.
contact: alice@example.edu
controller: tcp:127.0.0.1:6703
flowspace:
  - read-only: all
