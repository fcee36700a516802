"""Prints the links that os-ken's own topology discovery finds. Run with --observe-links."""

from os_ken.base.app_manager import OSKenApp, require_app
from os_ken.controller.handler import set_ev_cls
from os_ken.topology import event

require_app("os_ken.topology.switches")


class Links(OSKenApp):
    @set_ev_cls(event.EventLinkAdd)
    def on_link(self, added):
        src, dst = added.link.src, added.link.dst
        print(f"link {src.dpid}:{src.port_no}>{dst.dpid}:{dst.port_no}")
