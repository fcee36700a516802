/** Frames that `buildFrame` does not make, each with the key that it must give. */
import * as of from '../src/index.ts';

const hex = (text) => Buffer.from(text.replaceAll(' ', ''), 'hex');
const ethernet = (rest) => hex(`000000000000 000000000000 ${rest}`);
const UDP = '0001 0002 0008 0000';
const ipv4 = (fragment) =>
  of.buildIpv4({ src: 0, dst: 0, proto: 17, fragment, payload: hex(UDP) }).toString('hex');
const ipv6 = (proto, payload) =>
  `86dd ${of.buildIpv6({ src: 0n, dst: 0n, proto, payload: hex(payload) }).toString('hex')}`;
const SOLICIT = `8700 0000 00000000 ${'00'.repeat(15)}01`;

export const ODD_FRAMES: [name: string, frame: Buffer, key: string, whole: boolean][] = [
  ['two tags', `88a8 6005 8100 0006 0800 ${ipv4(0)}`, 'dl_type=0x8100,dl_vlan=5,dl_vlan_pcp=3', true],
  ['a priority tag with DEI', '8100 3000 1234', 'dl_type=0x1234,dl_vlan=0,dl_vlan_pcp=1', true],
  ['a cut tag', '8100 0005', 'dl_type=0x8100', false],
  ['802.3', '0026 424203 0000000000', 'dl_type=0x05ff', true],
  ['SNAP', `0024 aaaa03 000000 0800 ${ipv4(0)}`, 'udp,tp_src=1,tp_dst=2', true],
  ['SNAP of a vendor', '0024 aaaa03 00000c 2000', 'dl_type=0x05ff', true],
  [
    'IPv4 options',
    `0800 4600 0020 0000 0000 4011 0000 00000000 00000000 01010101 ${UDP}`,
    'udp,tp_src=1,tp_dst=2',
    true,
  ],
  ['a first fragment', `0800 ${ipv4(0x2000)}`, 'udp', true],
  ['a later fragment', `0800 ${ipv4(1)}`, 'udp', true],
  ['a cut IPv4 packet', `0800 ${ipv4(0).slice(0, -2)}`, 'ip', false],
  ['ports in the padding', `0800 4500 0014 0000 0000 4011 0000 00000000 00000000 ${UDP}`, 'udp', false],
  ['ARP for another protocol', `0806 0001 0801 0604 0001 ${'11'.repeat(20)}`, 'arp', false],
  [
    'IPv6 options',
    ipv6(0, `3c00 000000000000 3300 000000000000 1101 ${'00'.repeat(10)} ${UDP}`),
    'udp6,tp_src=1,tp_dst=2,ipv6_exthdr=0x4c',
    true,
  ],
  [
    'an atomic IPv6 fragment',
    ipv6(44, `1100 0000 00000000 ${UDP}`),
    'udp6,tp_src=1,tp_dst=2,ipv6_exthdr=0x10',
    true,
  ],
  ['a first IPv6 fragment', ipv6(44, `1100 0001 00000000 ${UDP}`), 'udp6,ipv6_exthdr=0x10', true],
  ['a later IPv6 fragment', ipv6(44, `1100 0008 00000000 ${UDP}`), 'ipv6,nw_proto=44,ipv6_exthdr=0x10', true],
  ['a cut IPv6 option', ipv6(0, '1101 000000000000'), 'ipv6', false],
  [
    'a solicitation',
    ipv6(58, `${SOLICIT} 0e01 000000000000 0101 000000000002`),
    'icmp6,icmpv6_type=135,nd_target=::1,nd_sll=00:00:00:00:00:02',
    true,
  ],
  [
    'a doubled link-layer option',
    ipv6(58, `${SOLICIT} 0101 000000000002 0101 000000000003`),
    'icmp6,icmpv6_type=135',
    false,
  ],
].map(([name, rest, key, whole]) => [name, ethernet(rest), key, whole]);
