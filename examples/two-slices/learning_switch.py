"""An OpenFlow 1.3 learning switch for os-ken. It knows nothing of slices, and prints each packet that it is shown."""

from os_ken.base.app_manager import OSKenApp
from os_ken.controller import ofp_event
from os_ken.controller.handler import CONFIG_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from os_ken.lib.packet import arp, ether_types, ethernet, ipv4, packet
from os_ken.ofproto import ofproto_v1_3 as ofp
from os_ken.ofproto import ofproto_v1_3_parser as parser


def install(switch, priority, match, actions):
    apply = parser.OFPInstructionActions(ofp.OFPIT_APPLY_ACTIONS, actions)
    switch.send_msg(parser.OFPFlowMod(switch, priority=priority, match=match, instructions=[apply]))


def describe(frame):
    if header := frame.get_protocol(arp.arp):
        return f"arp {header.src_ip} > {header.dst_ip}"
    if header := frame.get_protocol(ipv4.ipv4):
        return f"ip {header.src} > {header.dst}"
    return "other"


class LearningSwitch(OSKenApp):
    OFP_VERSIONS = [ofp.OFP_VERSION]

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        self.port_of = {}

    @set_ev_cls(ofp_event.EventOFPSwitchFeatures, CONFIG_DISPATCHER)
    def on_switch(self, event):
        to_controller = parser.OFPActionOutput(ofp.OFPP_CONTROLLER, ofp.OFPCML_NO_BUFFER)
        install(event.msg.datapath, 0, parser.OFPMatch(), [to_controller])
        print(f"switch {event.msg.datapath_id} connected")

    @set_ev_cls(ofp_event.EventOFPErrorMsg, [CONFIG_DISPATCHER, MAIN_DISPATCHER])
    def on_error(self, event):
        print(f"error type {event.msg.type} code {event.msg.code}")

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def on_packet(self, event):
        switch, in_port = event.msg.datapath, event.msg.match["in_port"]
        frame = packet.Packet(event.msg.data)
        link = frame.get_protocol(ethernet.ethernet)
        if link.ethertype == ether_types.ETH_TYPE_LLDP:
            return
        print(f"switch {switch.id} port {in_port}: {describe(frame)}")

        self.port_of[switch.id, link.src] = in_port
        out_port = self.port_of.get((switch.id, link.dst), ofp.OFPP_FLOOD)
        actions = [parser.OFPActionOutput(out_port)]
        if out_port != ofp.OFPP_FLOOD:
            install(switch, 1, parser.OFPMatch(in_port=in_port, eth_src=link.src, eth_dst=link.dst), actions)
        switch.send_msg(parser.OFPPacketOut(switch, ofp.OFP_NO_BUFFER, in_port, actions, event.msg.data))
