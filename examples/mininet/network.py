"""Attaches a Mininet network to flowprism, and pings between all its hosts.

Usage: sudo python3 network.py [PORT]
"""

import sys
from functools import partial

from mininet.net import Mininet
from mininet.node import OVSSwitch, RemoteController
from mininet.topo import LinearTopo

port = int(sys.argv[1]) if len(sys.argv) > 1 else 6653
net = Mininet(
    topo=LinearTopo(2),
    # The userspace datapath works without Open vSwitch's kernel module.
    switch=partial(OVSSwitch, datapath="user"),
    controller=partial(RemoteController, ip="127.0.0.1", port=port),
)
try:
    net.start()
    for host in net.hosts:
        # That datapath does not finish checksums: without this, ping works and TCP does not.
        host.cmd("ethtool -K", host.defaultIntf(), "tx off")
    # The first pings may come before the slice's controller has been dialled.
    if all(net.pingAll(timeout="2") > 0 for _ in range(10)):
        sys.exit("Some hosts do not reach each other. Is the slice's controller running?")
    print("All hosts reach each other.")
finally:
    net.stop()
