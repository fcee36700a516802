# Three hosts of le1 reach h2 by three different ways. h5 has no path, and stays on the spanning tree.
controller: hybrid
flowspace:
  - allow: all
hybrid:
  paths:
    # Through both OpenFlow switches and the legacy region between them.
    - name: region
      from: 10.0.0.1
      to: 10.0.0.2
      via:
        - { switch: 0x7, in: 1, out: 2 }
        - 0x6
    # Through one OpenFlow switch, which touches le1 and le5.
    - name: shortcut
      from: 10.0.0.3
      to: 10.0.0.2
      via: [0x7]
    # Over the link between the OpenFlow switches, by label.
    - name: link
      from: 10.0.0.4
      to: 10.0.0.2
      via: [0x7, 0x6]
