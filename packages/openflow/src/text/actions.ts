/** Actions and instructions in the syntax of `ovs-ofctl`. */
import type { FieldName } from '../match/fields.ts';
import type { Action, Instructions } from '../model/actions.ts';
import { Port } from '../model/constants.ts';
import { formatHex, formatPort } from './addresses.ts';
import { formatValue } from './matches.ts';

const SET_FIELD_NAMES: Partial<Record<FieldName, string>> = {
  ipv4_src: 'ip_src',
  ipv4_dst: 'ip_dst',
  icmpv4_type: 'icmp_type',
  icmpv4_code: 'icmp_code',
  ipv6_flabel: 'ipv6_label',
  ipv6_nd_target: 'nd_target',
  ipv6_nd_sll: 'nd_sll',
  ipv6_nd_tll: 'nd_tll',
};

const snakeCase = (name: string) => name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

function formatAction(action: Action): string {
  switch (action.type) {
    case 'output':
      if (action.port === Port.CONTROLLER) return `CONTROLLER:${action.maxLen}`;
      return action.port > Port.MAX ? formatPort(action.port) : `output:${action.port}`;
    case 'setField':
      return `set_field:${formatValue(action.field, action.value)}->${SET_FIELD_NAMES[action.field] ?? action.field}`;
    case 'group':
      return `group:${action.groupId}`;
    case 'setQueue':
      return `set_queue:${action.queueId}`;
    case 'enqueue':
      return `enqueue:${formatPort(action.port)}:${action.queueId}`;
    case 'pushVlan':
    case 'pushMpls':
    case 'pushPbb':
    case 'popMpls':
      return `${snakeCase(action.type)}:${formatHex(action.ethType, 4)}`;
    case 'setMplsTtl':
      return `set_mpls_ttl(${action.ttl})`;
    case 'setNwTtl':
      return `mod_nw_ttl:${action.ttl}`;
    case 'decNwTtl':
      return 'dec_ttl';
    case 'setVlanVid':
    case 'setVlanPcp':
    case 'setTpSrc':
    case 'setTpDst':
      return `${snakeCase(action.type).replace('set', 'mod')}:${action.value}`;
    case 'experimenter':
      return `experimenter:${formatHex(action.experimenter)}`;
    default:
      return snakeCase(action.type);
  }
}

export function formatActions(actions: readonly Action[]): string {
  return actions.map(formatAction).join(',') || 'drop';
}

export function formatInstructions({ meter, apply, clear, write, metadata, goto }: Instructions): string {
  const parts: string[] = [];
  if (meter !== undefined) parts.push(`meter:${meter}`);
  if (apply?.length) parts.push(formatActions(apply));
  if (clear) parts.push('clear_actions');
  if (write) parts.push(`write_actions(${formatActions(write)})`);
  if (metadata) parts.push(`write_metadata:${formatHex(metadata.value)}/${formatHex(metadata.mask)}`);
  if (goto !== undefined) parts.push(`goto_table:${goto}`);
  return parts.join(',') || 'drop';
}
