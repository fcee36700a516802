# yaml-language-server: $schema=../schema/slice.schema.json
# Every packet that no experiment has claimed at a higher priority.
contact: alice@example.edu
controller: tcp:127.0.0.1:6702
flowspace:
  - allow: all
