/** What a well-behaved guest might send: random, valid on a private switch, and with one defined outcome. */
import * as of from '@flowprism/openflow';
import { type Dice, LINK_FIELDS, type Packet, PORTS, randomPacket, VALUES } from './packets.ts';

const { EthType, FlowCommand, FlowFlag, GroupType, IpProto, Match, ModCommand, OF10, OF13, output, Port } =
  of;

export interface Setting {
  dice: Dice;
  version: of.Version;
  /** How many tables to use. */
  tables: number;
  /** How often to use what a 1.0 switch lacks, from 0 to 1. */
  modern: number;
  ports: number[];
  /** Whether a packet may go to the controller after a rewrite. A 1.0 switch cannot say which rule sent it. */
  mayPuntRewritten: boolean;
  /** A packet of the guest's, most of the time. */
  ownPacket(): Packet;
  /** The rules that are or may soon be in its tables. */
  rules: (of.FlowIdentity & { cookie: bigint })[];
}

const IDS = [1, 2, 3];
const set = (field, value) => ({ type: 'setField', field, value: BigInt(value) });
const modern = (setting, chance) => setting.version === OF13 && setting.dice.chance(chance * setting.modern);

export function randomMatch(setting: Setting, tableId = 0, packet = setting.ownPacket()): of.Match {
  const { dice, version } = setting;
  const detail = dice.pick([0.3, 1, 1, 1.5]);
  let match = Match.ALL;
  const fix = (name, chance, masks = []) => {
    if (!(name in packet) || !of.hasPrerequisites(match, name) || !dice.chance(chance * detail)) return;
    match = match.with(name, packet[name], masks.length > 0 ? dice.pick(masks) : undefined);
  };
  const odd = (...masks) => (modern(setting, 0.25) ? masks : []);
  fix('in_port', 0.25);
  fix('eth_src', 0.15, odd(0xff0000000000));
  fix('eth_dst', 0.2, odd(0x010000000000));
  fix('vlan_vid', 0.3, packet.vlan_vid ? odd(0x1000, 0x1ffe) : []);
  fix('vlan_pcp', 0.2);
  fix('eth_type', 0.6);
  for (const name of ['ipv4_src', 'ipv4_dst', 'arp_spa', 'arp_tpa']) {
    fix(name, 0.3, [0xffffffff, 0xffffff00, 0xffff0000, 0xff000000, ...odd(0xff0000ff)]);
  }
  if (version === OF13) fix('ipv6_dst', 0.3 * setting.modern, [-1n, -1n << 80n]);
  fix('arp_op', 0.3);
  fix('ip_dscp', 0.1);
  fix('ip_proto', 0.55);
  for (const name of ['tcp_src', 'tcp_dst', 'udp_src', 'udp_dst']) fix(name, 0.3, odd(0xfffe));
  fix('icmpv4_type', 0.3);
  return tableId > 0 && dice.chance(0.3) ? match.with('metadata', dice.below(4), 3) : match;
}

function randomOutput({ dice, ports }: Setting): of.Action {
  const physical = ports.filter((port) => port < Port.MAX);
  if (dice.chance(0.55)) return output(dice.pick(dice.chance(0.97) ? physical : PORTS));
  return output(
    dice.pick([Port.FLOOD, Port.FLOOD, Port.ALL, Port.IN_PORT, Port.CONTROLLER, Port.CONTROLLER]),
  );
}

/** The rewrites that the match makes valid. In 1.0 the VLAN actions need no tag. */
function rewrites(setting: Setting, match: of.Match, tagged: boolean): of.Action[][] {
  const { dice, version } = setting;
  const value = (name) => dice.pick(VALUES[name]);
  const fields = ['eth_src', 'eth_dst', 'ipv4_src', 'ipv4_dst', 'ip_dscp'];
  if (version === OF13)
    fields.push('tcp_src', 'tcp_dst', 'udp_src', ...(modern(setting, 1) ? ['arp_tpa', 'ipv6_dst'] : []));
  const choices = fields
    .filter((name) => of.hasPrerequisites(match, name))
    .map((name) => [set(name, value(name))]);
  if (version === OF10) {
    if ([IpProto.TCP, IpProto.UDP].includes(match.exact('ip_proto'))) {
      choices.push([{ type: dice.pick(['setTpSrc', 'setTpDst']), value: value('tcp_dst') }]);
    }
    choices.push([{ type: 'setVlanVid', value: value('vlan_vid') & 0xfff }]);
    choices.push([dice.pick([{ type: 'popVlan' }, { type: 'setVlanPcp', value: value('vlan_pcp') }])]);
  } else if (tagged) {
    choices.push(
      [{ type: 'popVlan' }],
      [set('vlan_vid', value('vlan_vid'))],
      [set('vlan_pcp', value('vlan_pcp'))],
    );
  } else if (match.exact('vlan_vid') === 0) {
    choices.push([{ type: 'pushVlan', ethType: EthType.VLAN }, set('vlan_vid', value('vlan_vid'))]);
  }
  if (of.hasPrerequisites(match, 'ip_proto') && modern(setting, 0.3)) choices.push([{ type: 'decNwTtl' }]);
  return choices;
}

export function randomActions(setting: Setting, match: of.Match, groups = IDS): of.Action[] {
  const { dice } = setting;
  let tagged = of.hasPrerequisites(match, 'vlan_pcp');
  const actions = [];
  for (let outputs = dice.pick([0, 1, 1, 1, 1, 1, 1, 2, 2, 3]); outputs > 0; outputs--) {
    while (dice.chance(0.25)) {
      const rewrite = dice.pick(rewrites(setting, match, tagged));
      if (/^(push|pop)Vlan$/.test(rewrite[0].type)) tagged = rewrite[0].type === 'pushVlan';
      actions.push(...rewrite);
    }
    const toGroup = groups.length > 0 && modern(setting, 0.15);
    actions.push(toGroup ? { type: 'group', groupId: dice.pick(groups) } : randomOutput(setting));
  }
  const isFirst = (index) => actions.slice(0, index).every(({ type }) => type === 'output');
  return actions.filter(
    ({ port }, index) => port !== Port.CONTROLLER || setting.mayPuntRewritten || isFirst(index),
  );
}

function randomInstructions(setting: Setting, match: of.Match, tableId: number): of.Instructions {
  const { dice, tables } = setting;
  const instructions = { apply: randomActions(setting, match) };
  if (modern(setting, 0.04)) instructions.meter = dice.pick(IDS);
  if (modern(setting, 0.05)) instructions.clear = true;
  if (modern(setting, 0.15)) {
    instructions.write = [];
    if (dice.chance(0.4)) instructions.write.push(set('eth_dst', dice.pick(VALUES.eth_dst)));
    if (dice.chance(0.8))
      instructions.write.push(
        dice.chance(0.2) ? { type: 'group', groupId: dice.pick(IDS) } : randomOutput(setting),
      );
    if (!setting.mayPuntRewritten)
      instructions.write = instructions.write.filter(({ port }) => port !== Port.CONTROLLER);
    if (instructions.write.length === 0) delete instructions.write;
  }
  if (tableId + 1 < tables && dice.chance(0.4)) {
    instructions.goto = tableId + 1 + dice.below(tables - tableId - 1);
    if (dice.chance(0.4)) instructions.metadata = { value: BigInt(dice.below(4)), mask: 3n };
    if (dice.chance(0.5))
      instructions.apply = instructions.apply.filter(({ type }) => type !== 'output' && type !== 'group');
  }
  // The private bridge would abort on deleting a group that a rule uses twice.
  const used = new Set(instructions.write?.map(({ groupId }) => groupId));
  instructions.apply = instructions.apply.filter(
    ({ type, groupId }) => type !== 'group' || (!used.has(groupId) && used.add(groupId)),
  );
  return instructions;
}

/** A rule's place. In 1.0 the top priority is kept free, since Open vSwitch gives it to exact matches. */
function randomPlace(setting: Setting): of.FlowIdentity {
  const { dice, version, tables } = setting;
  const tableId = dice.chance(0.4) ? 0 : dice.below(tables);
  if (dice.chance(0.05)) return { tableId, priority: 0, match: Match.ALL };
  const packet = setting.ownPacket();
  if (version === OF10 && packet.eth_type === EthType.IPV4 && 'tcp_dst' in packet && dice.chance(0.2)) {
    const match = Object.entries(packet).reduce((all, [name, value]) => all.with(name, value), Match.ALL);
    return { tableId, priority: 5, match, exact: true };
  }
  const top = version === OF10 ? 0xfffe : 0xffff;
  const priority = dice.pick([
    dice.below(32),
    dice.below(32),
    0x8000 + dice.below(3),
    top - dice.below(2),
    dice.below(top),
  ]);
  // Some switches make an exact entry of this.
  const match =
    packet.vlan_vid && dice.chance(0.12)
      ? LINK_FIELDS.reduce((all, name) => all.with(name, packet[name]), Match.ALL)
      : randomMatch(setting, tableId, packet);
  // A broad rule on top would hide the rest of the table.
  return {
    tableId,
    priority: match.fields().length < 2 && dice.chance(0.85) ? dice.below(16) : priority,
    match,
  };
}

/** Cookies have random high bits, and a class in the low two for filters to select. */
const randomCookie = (dice) => (BigInt(dice.below(2 ** 32)) << 32n) | BigInt(dice.below(2 ** 32));

export function randomFilter(setting: Setting): Partial<of.FlowFilter> {
  const { dice, version, tables } = setting;
  const filter = {
    tableId: dice.chance(0.5) ? of.ALL_TABLES : dice.below(tables),
    match: randomMatch(setting),
  };
  if (dice.chance(0.25)) Object.assign(filter, { match: Match.ALL, outPort: randomOutput(setting).port });
  else if (modern(setting, 0.1)) Object.assign(filter, { match: Match.ALL, outGroup: dice.pick(IDS) });
  else if (version === OF13 && dice.chance(0.15))
    Object.assign(filter, { match: Match.ALL, cookie: BigInt(dice.below(4)), cookieMask: 3n });
  return filter;
}

export function randomFlowMod(setting: Setting, command?: number): of.FlowMod {
  const { dice, version, rules } = setting;
  const { ADD, MODIFY, MODIFY_STRICT, DELETE, DELETE_STRICT } = FlowCommand;
  command ??= dice.chance(0.65)
    ? ADD
    : dice.pick([MODIFY, MODIFY_STRICT, DELETE, DELETE_STRICT, DELETE_STRICT]);
  const known = rules.length > 0 && dice.chance(command === ADD ? 0.12 : 0.7) ? dice.pick(rules) : undefined;
  const { tableId, priority, match, exact } = known ?? randomPlace(setting);
  const place = { tableId, priority, match, exact, command };
  if (command === DELETE) return of.flowMod({ ...place, ...(!known && randomFilter(setting)), exact: false });
  if (command === DELETE_STRICT) return of.flowMod(place);

  const mod = {
    ...place,
    cookie: randomCookie(dice),
    flags: dice.chance(0.4) ? FlowFlag.SEND_FLOW_REM : 0,
    idleTimeout: dice.pick([0, 0, 0, 900]),
    hardTimeout: dice.pick([0, 0, 0, 1000]),
    instructions: randomInstructions(setting, match, tableId),
  };
  if (command !== ADD && version === OF13) {
    return of.flowMod(dice.chance(0.2) ? { ...mod, cookie: mod.cookie & 1n, cookieMask: 1n } : mod);
  }
  // This may add a rule. Which of two that overlap at one priority wins is undefined, so that must not happen.
  const rivals = rules.filter(
    (rule) => rule.tableId === tableId && rule.priority === priority && rule.match.overlaps(match),
  );
  if (rivals.some((rule) => !rule.match.equals(match) || !rule.exact !== !exact)) {
    if (
      command !== ADD ||
      dice.chance(0.8) ||
      rivals.some((rule) => rule.exact || exact || rule.match.equals(match))
    )
      return randomFlowMod(setting, command);
    mod.flags |= FlowFlag.CHECK_OVERLAP;
  }
  rules.push(mod);
  return of.flowMod(mod);
}

/** A select group has one bucket: the choice among several is the switch's own. A group chains only downwards. */
function randomGroupMod(setting: Setting): of.GroupMod {
  const { dice } = setting;
  const groupId = dice.pick(IDS);
  const command = dice.pick([0, 0, 0, 0, 1, 1, 2]);
  if (command === ModCommand.DELETE) {
    return {
      type: 'groupMod',
      xid: 0,
      command,
      groupType: 0,
      groupId: dice.chance(0.2) ? of.Group.ALL : groupId,
      buckets: [],
    };
  }
  const groupType = dice.pick(Object.values(GroupType));
  const single = groupType === GroupType.SELECT || groupType === GroupType.INDIRECT;
  const buckets = dice.several(1, single ? 1 : 3, () => ({
    weight: groupType === GroupType.SELECT ? 1 : 0,
    watchPort:
      groupType === GroupType.FAST_FAILOVER
        ? dice.pick(setting.ports.filter((port) => port < Port.MAX))
        : Port.ANY,
    watchGroup: of.Group.ANY,
    actions: [
      ...(dice.chance(0.3) ? [set('eth_src', dice.pick(VALUES.eth_src))] : []),
      groupId > 1 && dice.chance(0.1) ? { type: 'group', groupId: groupId - 1 } : randomOutput(setting),
    ],
  }));
  return { type: 'groupMod', xid: 0, command, groupType, groupId, buckets };
}

function randomMeterMod({ dice }: Setting): of.MeterMod {
  const command = dice.pick([0, 0, 0, 1, 2]);
  const bands =
    command === ModCommand.DELETE ? [] : [{ type: 'drop', rate: 1_000_000 + dice.below(9), burst: 0 }];
  return { type: 'meterMod', xid: 0, command, flags: of.MeterFlag.PKTPS, meterId: dice.pick(IDS), bands };
}

export function randomChange(setting: Setting): of.FlowMod | of.GroupMod | of.MeterMod {
  if (modern(setting, 0.12)) return randomGroupMod(setting);
  return modern(setting, 0.04) ? randomMeterMod(setting) : randomFlowMod(setting);
}

/** A packet that is likely to hit one of the rules. */
export function aimedPacket({ dice, rules, ownPacket }: Setting): Packet {
  return rules.length > 0 && dice.chance(0.6) ? randomPacket(dice, dice.pick(rules).match) : ownPacket();
}
