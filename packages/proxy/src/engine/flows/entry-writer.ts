/** The one place where a guest's rule becomes an entry: as bytes for the switch, or as data to compare. */
import {
  FLOW_MOD_10,
  FLOW_MOD_13,
  FlowCommand,
  FlowFlag,
  FlowModView,
  Match,
  MAX_MATCH13_LENGTH,
  MessageType13,
  OF10,
  OF13,
  writeMatch10,
  writeMatch13,
} from '@flowprism/openflow';
import type { Instructions } from '@flowprism/openflow';
import { writeWords } from '../actions/memo.ts';
import type { Datapath } from '../datapath/datapath.ts';
import { makeEntry, reportedAt } from '../strategies/entry.ts';
import type { Address, Entry } from '../strategies/entry.ts';
import { ID_WORD } from '../strategies/pipeline.ts';
import type { SlicePolicy } from '../strategies/slice-policy.ts';
import type { Strategy } from '../strategies/strategy.ts';
import type { Place } from '../tables/places.ts';
import type { Ref, RuleStore } from '../tables/rule-store.ts';
import { copyMatch, isVerbatim } from '../wire/verbatim-match.ts';

const { SEND_FLOW_REM, CHECK_OVERLAP, RESET_COUNTS, NO_PKT_COUNTS } = FlowFlag;
const NO_WORDS: readonly number[] = [];

const stored = new FlowModView();

/** Holds one entry at a time. */
export class EntryWriter implements Address {
  tableId = 0;
  priority = 0;
  match = Match.ALL;
  cookieHigh = 0;
  cookieLow = 0;
  idleTimeout = 0;
  hardTimeout = 0;
  flags = 0;
  generation = 0;
  /** The rule's own bytes say the entry's match in 1.3, but for the slice's id. */
  #copiesMatch = false;
  #rule = stored;
  readonly #room = new Match();
  readonly #datapath: Datapath;
  readonly #strategy: Strategy;
  readonly #flat: boolean;

  constructor(datapath: Datapath, strategy: Strategy) {
    this.#datapath = datapath;
    this.#strategy = strategy;
    this.#flat = strategy.name === 'flat';
  }

  /**
   * Takes up a rule's entry in a place whose slot is filled in. Unless `solitary`, the proxy tells when it is idle.
   * `known` is the rule, if the caller has read it.
   */
  load(
    policy: SlicePolicy,
    store: RuleStore,
    ref: Ref,
    place: Place,
    solitary: boolean,
    known?: FlowModView,
  ): this {
    const rule = (this.#rule = known ?? store.fields(ref, stored));
    const { idleTimeout, hardTimeout, flags, version } = rule;
    this.cookieHigh = rule.cookieHigh;
    this.cookieLow = rule.cookieLow;
    this.generation = store.generation(ref);
    this.#strategy.locate(policy, place, store.id(ref), this.generation, this, this.#room);
    this.#copiesMatch = place.whole && version === OF13;
    this.idleTimeout = solitary ? idleTimeout : 0;
    const age = hardTimeout === 0 ? 0 : Math.floor((this.#datapath.now - store.installedAt(ref)) / 1000);
    this.hardTimeout = hardTimeout === 0 ? 0 : Math.max(1, hardTimeout - Math.max(0, age));
    // The proxy must hear when such an entry goes, whether or not the guest asked to.
    const heard = this.#flat || idleTimeout + hardTimeout > 0 ? SEND_FLOW_REM : 0;
    const dropped = CHECK_OVERLAP | (solitary || idleTimeout === 0 ? 0 : NO_PKT_COUNTS);
    // In 1.0, replacing a rule clears its counters.
    const kept = (flags & ~dropped) | heard | (version === OF10 ? RESET_COUNTS : 0);
    this.flags = this.#datapath.outbox.version === OF10 ? kept & SEND_FLOW_REM : kept;
    return this;
  }

  /** Adds or modifies the entry. */
  write(command: number, flags: number, words: readonly number[], xid: number, bufferId = -1): void {
    const { outbox } = this.#datapath;
    const in10 = outbox.version === OF10;
    const at = outbox.reserve(
      (in10 ? FLOW_MOD_10.actions : FLOW_MOD_13.match + MAX_MATCH13_LENGTH) + 4 * words.length,
    );
    const { view } = outbox;
    const cookieAt = at + (in10 ? FLOW_MOD_10.cookie : FLOW_MOD_13.cookie);
    const timeoutsAt = at + (in10 ? FLOW_MOD_10.timeouts : FLOW_MOD_13.timeouts);
    view.setInt32(cookieAt, this.cookieHigh);
    view.setInt32(cookieAt + 4, this.cookieLow);
    view.setInt32(timeoutsAt, (this.idleTimeout << 16) | this.hardTimeout);
    view.setUint16(timeoutsAt + 4, this.priority);
    view.setInt32(timeoutsAt + 6, bufferId);
    const end = in10 ? this.#write10(view, at, command, flags) : this.#write13(view, at, command, flags);
    outbox.commit(MessageType13.FLOW_MOD, xid, writeWords(words, view, end));
  }

  delete(xid: number): void {
    this.cookieHigh = this.cookieLow = this.idleTimeout = this.hardTimeout = 0;
    this.write(FlowCommand.DELETE_STRICT, 0, NO_WORDS, xid);
  }

  entry(instructions: Instructions): Entry {
    const { idleTimeout, hardTimeout, flags, generation } = this;
    return makeEntry({ idleTimeout, hardTimeout, flags, generation, instructions, ...reportedAt(this) });
  }

  #write10(view: DataView, at: number, command: number, flags: number): number {
    writeMatch10(view, at + FLOW_MOD_10.match, this.match, false);
    view.setUint16(at + FLOW_MOD_10.command, command);
    // No output port, then the flags.
    view.setInt32(at + FLOW_MOD_10.outPort, (0xffff << 16) | (flags & SEND_FLOW_REM));
    return at + FLOW_MOD_10.actions;
  }

  #write13(view: DataView, at: number, command: number, flags: number): number {
    const { match } = this;
    const rule = this.#rule;
    view.setFloat64(at + FLOW_MOD_13.cookie + 8, 0);
    view.setUint16(at + FLOW_MOD_13.table, (this.tableId << 8) | command);
    view.setInt32(at + FLOW_MOD_13.outPort, -1);
    view.setInt32(at + FLOW_MOD_13.outPort + 4, -1);
    view.setInt32(at + FLOW_MOD_13.flags, flags << 16);
    const [from, to] = [rule.start + FLOW_MOD_13.match, at + FLOW_MOD_13.match];
    if (!this.#copiesMatch || !isVerbatim(rule.view, from)) return writeMatch13(view, to, match);
    return copyMatch(rule.view, from, view, to, match.valueAt(ID_WORD), match.maskAt(ID_WORD));
  }
}
