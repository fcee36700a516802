"""An os-ken application that shares no version with the proxy."""

from os_ken.base.app_manager import OSKenApp
from os_ken.ofproto import ofproto_v1_4


class Only14(OSKenApp):
    OFP_VERSIONS = [ofproto_v1_4.OFP_VERSION]
