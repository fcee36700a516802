import { Match } from '../../match/match.ts';
import type { Instructions } from '../../model/actions.ts';
import { ALL_TABLES, FlowCommand, FlowFlag, Group, OF10, OF13 } from '../../model/constants.ts';
import type { Version } from '../../model/constants.ts';
import { decode } from '../decode.ts';
import { readMatch10 } from '../fields/match10.ts';
import { match13Length, readMatch13 } from '../fields/match13.ts';
import { port10To13 } from '../fields/ports.ts';
import { bytesIn, instructionsIn, NO_VIEW } from './bytes.ts';

/** Offsets in a flow-mod of each version. In both, the timeouts, the priority and the buffer id follow one another. */
export const FLOW_MOD_10 = {
  match: 8,
  cookie: 48,
  command: 56,
  timeouts: 58,
  outPort: 68,
  flags: 70,
  actions: 72,
};
export const FLOW_MOD_13 = { cookie: 8, table: 24, timeouts: 26, outPort: 36, flags: 44, match: 48 };

const EMERGENCY_10 = 4;
const MAX_FLAGS_10 = 2 * EMERGENCY_10 - 1;
const MAX_FLAGS_13 = 2 * FlowFlag.NO_BYT_COUNTS - 1;

/** A flow-mod, read where it lies. It is filled again for each message, and allocates nothing. */
export class FlowModView {
  view = NO_VIEW;
  start = 0;
  instructionsAt = 0;
  end = 0;
  version: Version = OF13;
  command = 0;
  tableId = 0;
  priority = 0;
  /** A 1.0 match with no wildcard. */
  exact = false;
  cookieHigh = 0;
  cookieLow = 0;
  idleTimeout = 0;
  hardTimeout = 0;
  /** As a signed integer, so that no buffer is -1. */
  bufferId = 0;
  flags = 0;
  readonly match = new Match();

  /** Throws as `decode` does, but does not look at the instructions. */
  read(view: DataView, start: number): this {
    const in10 = view.getUint8(start) === OF10;
    const whole = view.getUint16(start + 2) >= (in10 ? FLOW_MOD_10.actions : FLOW_MOD_13.match + 8);
    if (whole) this.readFixed(view, start);
    const flags = whole ? view.getUint16(start + (in10 ? FLOW_MOD_10.flags : FLOW_MOD_13.flags)) : Infinity;
    if (this.command > FlowCommand.DELETE_STRICT || flags > (in10 ? MAX_FLAGS_10 : MAX_FLAGS_13))
      decode(in10 ? OF10 : OF13, bytesIn(view, start));
    if (in10) readMatch10(view, start + FLOW_MOD_10.match, this.match);
    else readMatch13(view, start + FLOW_MOD_13.match, this.end, this.match);
    return this;
  }

  /** All but the match, of a message that is known to be valid. */
  readFixed(view: DataView, start: number): this {
    const in10 = view.getUint8(start) === OF10;
    const cookieAt = start + (in10 ? FLOW_MOD_10.cookie : FLOW_MOD_13.cookie);
    const timeoutsAt = start + (in10 ? FLOW_MOD_10.timeouts : FLOW_MOD_13.timeouts);
    this.view = view;
    this.start = start;
    this.end = start + view.getUint16(start + 2);
    this.cookieHigh = view.getInt32(cookieAt);
    this.cookieLow = view.getInt32(cookieAt + 4);
    this.idleTimeout = view.getUint16(timeoutsAt);
    this.hardTimeout = view.getUint16(timeoutsAt + 2);
    this.priority = view.getUint16(timeoutsAt + 4);
    this.bufferId = view.getInt32(timeoutsAt + 6);
    if (in10) {
      const flags = view.getUint16(start + FLOW_MOD_10.flags);
      this.version = OF10;
      this.command = view.getUint16(start + FLOW_MOD_10.command);
      this.tableId = this.command >= FlowCommand.DELETE ? ALL_TABLES : 0;
      this.exact = view.getInt32(start + FLOW_MOD_10.match) << 10 === 0;
      this.flags = flags & EMERGENCY_10 ? flags ^ EMERGENCY_10 ^ FlowFlag.EMERGENCY : flags;
      this.instructionsAt = start + FLOW_MOD_10.actions;
    } else {
      this.version = OF13;
      this.command = view.getUint8(start + FLOW_MOD_13.table + 1);
      this.tableId = view.getUint8(start + FLOW_MOD_13.table);
      this.exact = false;
      this.flags = view.getUint16(start + FLOW_MOD_13.flags);
      this.instructionsAt = start + FLOW_MOD_13.match + match13Length(view, start + FLOW_MOD_13.match);
    }
    return this;
  }

  get outPort(): number {
    if (this.version === OF10) return port10To13(this.view.getUint16(this.start + FLOW_MOD_10.outPort));
    return this.view.getUint32(this.start + FLOW_MOD_13.outPort);
  }

  get outGroup(): number {
    return this.version === OF10 ? Group.ANY : this.view.getUint32(this.start + FLOW_MOD_13.outPort + 4);
  }

  get cookieMaskHigh(): number {
    return this.version === OF10 ? 0 : this.view.getInt32(this.start + FLOW_MOD_13.cookie + 8);
  }

  get cookieMaskLow(): number {
    return this.version === OF10 ? 0 : this.view.getInt32(this.start + FLOW_MOD_13.cookie + 12);
  }

  /** Throws as `decode` does. */
  instructions(): Instructions {
    return instructionsIn(this.version, this.view, this.instructionsAt, this.end);
  }

  /** The message in memory of its own. */
  copy(): Buffer {
    return Buffer.from(bytesIn(this.view, this.start));
  }
}
