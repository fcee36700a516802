"""Prints, as JSON, what os-ken's parser makes of each hexadecimal message on standard input."""
import json
import sys

from os_ken.ofproto import ofproto_parser, ofproto_protocol, ofproto_v1_3


def leaves(value, name=None):
    """Each number and text in a parsed message, as name=value."""
    if isinstance(value, (bytes, bytearray)):
        yield f"{name}={value.split(bytes(1))[0].decode(errors='replace')}"
    elif isinstance(value, (int, str)):
        yield f"{name}={value}"
    elif hasattr(value, "_asdict"):
        yield from leaves(value._asdict())
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from leaves(item, key if isinstance(key, str) else name)
    elif isinstance(value, (list, tuple)):
        for item in value:
            yield from leaves(item, name)
    elif hasattr(value, "__dict__"):
        yield from leaves({key: item for key, item in vars(value).items() if key not in ("datapath", "buf")})
        if hasattr(value, "_fields2"):
            yield from leaves(dict(value.items()))


for line in sys.stdin:
    data = bytes.fromhex(line)
    version, kind, length, xid = ofproto_parser.header(data)
    message = ofproto_parser.msg(ofproto_protocol.ProtocolDesc(version), version, kind, length, xid, data)
    found = list(leaves(message))
    if (version, kind) == (4, ofproto_v1_3.OFPT_ERROR):
        found.append("kind=" + ofproto_v1_3.ofp_error_code_to_str(message.type, message.code))
    print(json.dumps(found))
