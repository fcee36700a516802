/** Matches as parts of whole messages. */
import { FIELDS } from '../../match/fields.ts';
import { Match } from '../../match/match.ts';
import { OpenFlowError } from '../../model/errors.ts';
import type { FlowIdentity } from '../../model/stats.ts';
import { formatMatch } from '../../text/matches.ts';
import type { Layout } from '../bytes/layout.ts';
import type { Reader } from '../bytes/reader.ts';
import {
  fitsMatch10,
  MATCH10_LENGTH,
  icmpExcess10,
  readMatch10,
  writeIcmpExcess10,
  writeMatch10,
} from './match10.ts';
import { fitsMatch13, match13Length, readMatch13, readReportedMatch13, writeMatch13 } from './match13.ts';

// prettier-ignore
const FIELDS10: ReadonlySet<string> = new Set<keyof typeof FIELDS>([
  'in_port', 'eth_dst', 'eth_src', 'eth_type', 'vlan_vid', 'vlan_pcp', 'ip_dscp', 'ip_proto', 'ipv4_src', 'ipv4_dst',
  'tcp_src', 'tcp_dst', 'udp_src', 'udp_dst', 'sctp_src', 'sctp_dst', 'icmpv4_type', 'icmpv4_code', 'arp_op',
  'arp_spa', 'arp_tpa', 'icmpv6_type', 'icmpv6_code',
]);

function notIn10(match: Match): OpenFlowError {
  const fields = match.fields();
  let fault: 'badField' | 'badMask' | 'badValue' = 'badValue';
  if (fields.some((name) => match.get(name)!.mask !== FIELDS[name].ones)) fault = 'badMask';
  if (fields.some((name) => !FIELDS10.has(name))) fault = 'badField';
  return new OpenFlowError(`badMatch.${fault}`, `OpenFlow 1.0 cannot say the match ${formatMatch(match)}`);
}

export const match10: Layout<Pick<FlowIdentity, 'match' | 'exact' | 'icmpExcess'>> = {
  read(reader) {
    const match = new Match();
    const at = reader.skip(MATCH10_LENGTH);
    const read = readMatch10(reader.view, at, match) ? { match, exact: true } : { match };
    const icmpExcess = icmpExcess10(reader.view, at, match);
    return icmpExcess === 0 ? read : { icmpExcess, ...read };
  },
  write(writer, { match, exact = false, icmpExcess }) {
    if (!fitsMatch10(match)) throw notIn10(match);
    const at = writer.claim(MATCH10_LENGTH);
    writeMatch10(writer.view, at, match, exact);
    if (icmpExcess) writeIcmpExcess10(writer.view, at, match, icmpExcess);
  },
};

export const match13: Layout<Match> = {
  read(reader) {
    const match = new Match();
    reader.at = readMatch13(reader.view, reader.at, reader.end, match);
    return match;
  },
  write(writer, match) {
    if (!fitsMatch13(match)) {
      throw new OpenFlowError(
        'badMatch.badMask',
        `OpenFlow 1.3 cannot say the masks of ${formatMatch(match)}`,
      );
    }
    writer.claim(writeMatch13(writer.view, writer.at, match) - writer.at);
  },
};

export function readReported13(reader: Reader): { readonly match: Match; readonly opaque?: true } {
  const match = new Match();
  const opaque = readReportedMatch13(reader.view, reader.at, reader.end, match);
  reader.skip(match13Length(reader.view, reader.at));
  return opaque ? { match, opaque } : { match };
}
