/* The slow, obvious model: a private switch's flow table, as a list that every request scans. */
import {
  ALL_TABLES,
  FlowCommand,
  FlowFlag,
  formatInstructions,
  formatMatch,
  Group,
  OF10,
  Port,
} from '@flowprism/openflow';

const { ADD, MODIFY, MODIFY_STRICT, DELETE, DELETE_STRICT } = FlowCommand;

const rank = ({ exact, priority }) => (exact ? Infinity : priority);
const actionsOf = ({ instructions: { apply = [], write = [] } }) => [...apply, ...write];

export const lineOf = (rule) =>
  `${rule.tableId} ${rule.priority} ${formatMatch(rule.match)} ${rule.cookie} ${rule.idleTimeout} ${formatInstructions(rule.instructions)}`;

export class PrivateTable {
  rules = [];

  /** Whether an add with this flag must be refused. */
  overlaps(mod) {
    const beside = (rule) => rule.tableId === mod.tableId && rank(rule) === rank(mod);
    const replaces = this.rules.some((rule) => beside(rule) && rule.match.equals(mod.match));
    return (
      mod.flags & FlowFlag.CHECK_OVERLAP &&
      !replaces &&
      this.rules.some((rule) => beside(rule) && rule.match.overlaps(mod.match))
    );
  }

  select(filter, strict = false) {
    return this.rules.filter(
      (rule) =>
        (filter.tableId === ALL_TABLES || filter.tableId === rule.tableId) &&
        (strict
          ? rank(rule) === rank(filter) && rule.match.equals(filter.match)
          : filter.match.covers(rule.match)) &&
        ((rule.cookie ^ filter.cookie) & filter.cookieMask) === 0n &&
        (filter.outPort === Port.ANY || actionsOf(rule).some(({ port }) => port === filter.outPort)) &&
        (filter.outGroup === Group.ANY || actionsOf(rule).some(({ groupId }) => groupId === filter.outGroup)),
    );
  }

  apply(mod, version) {
    const { command } = mod;
    const any = { ...mod, outPort: Port.ANY, outGroup: Group.ANY };
    if (command === DELETE || command === DELETE_STRICT)
      return this.#remove(this.select(mod, command === DELETE_STRICT));
    const changed =
      command === MODIFY || command === MODIFY_STRICT ? this.select(any, command === MODIFY_STRICT) : [];
    for (const rule of changed)
      Object.assign(rule, { instructions: mod.instructions }, version === OF10 && { cookie: mod.cookie });
    if (command !== ADD && (changed.length > 0 || version !== OF10)) return;
    this.#remove(this.select({ ...any, cookieMask: 0n }, true));
    this.rules.push({ ...mod });
  }

  /** The rules that may decide a packet's fate: several if they have one priority. */
  lookUp(key) {
    const hits = this.rules.filter((rule) => rule.tableId === 0 && rule.match.matches(key));
    return hits.filter((rule) => hits.every((other) => rank(other) <= rank(rule)));
  }

  #remove(doomed) {
    this.rules = this.rules.filter((rule) => !doomed.includes(rule));
  }
}
