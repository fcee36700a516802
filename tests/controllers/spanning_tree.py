"""Runs os-ken's spanning tree, which is Ryu's, with short timers. It prints each state that a port enters."""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller.handler import MAIN_DISPATCHER, set_ev_cls
from os_ken.lib import stplib
from os_ken.ofproto import ofproto_v1_3

STATES = {stplib.PORT_STATE_BLOCK: "blocks", stplib.PORT_STATE_FORWARD: "forwards"}


class SpanningTree(OSKenApp):
    OFP_VERSIONS = [ofproto_v1_3.OFP_VERSION]
    _CONTEXTS = {"stplib": stplib.Stp}

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        timers = {"hello_time": 1, "fwd_delay": 2}
        kwargs["stplib"].set_config({dpid: {"bridge": {"priority": dpid << 12, **timers}} for dpid in (1, 2, 3)})

    @set_ev_cls(stplib.EventPortStateChange, MAIN_DISPATCHER)
    def on_state(self, event):
        print(f"port {event.dp.id}:{event.port_no} {STATES.get(event.port_state, 'waits')}")
