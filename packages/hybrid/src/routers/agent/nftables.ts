/**
 * Flow_Mods as nftables rules. OpenFlow table n is the chain `tn` of the table `inet flowprism`, and
 * `t0` is hooked into forwarding: the router's own traffic, such as OSPF and this agent's, is never
 * filtered. A packet that no rule matches is permitted. Scripts are spelt from numbers alone.
 */
import {
  ALL_TABLES,
  EthType,
  FIELDS,
  FlowCommand,
  FlowFlag,
  formatValue,
  OpenFlowError,
} from '@flowprism/openflow';
import type { Counts, FieldName, FlowMod, FlowStats, Match } from '@flowprism/openflow';
import { verdictOf } from '../protocol/acl.ts';
import type { Verdict } from '../protocol/acl.ts';
import { run } from './programs.ts';

export const NFT_TABLE = 'inet flowprism';
const MAX_RULES = 100_000;

interface Rule {
  readonly mod: FlowMod;
  readonly verdict: Verdict;
  /** Names its counter, which outlives the rewriting of its chain. */
  readonly serial: number;
}

type Chain = Map<string, Rule>;

/** `ip` at the start stands for `ip6` in an IPv6 rule. */
const EXPRESSIONS: Readonly<Partial<Record<FieldName, string>>> = {
  in_port: 'meta iif',
  eth_src: 'ether saddr',
  eth_dst: 'ether daddr',
  ip_proto: 'meta l4proto',
  ip_dscp: 'ip dscp',
  ip_ecn: 'ip ecn',
  ipv4_src: 'ip saddr',
  ipv4_dst: 'ip daddr',
  ipv6_src: 'ip saddr',
  ipv6_dst: 'ip daddr',
  tcp_src: 'tcp sport',
  tcp_dst: 'tcp dport',
  udp_src: 'udp sport',
  udp_dst: 'udp dport',
  sctp_src: 'sctp sport',
  sctp_dst: 'sctp dport',
  icmpv4_type: 'icmp type',
  icmpv4_code: 'icmp code',
  icmpv6_type: 'icmpv6 type',
  icmpv6_code: 'icmpv6 code',
};

function condition(match: Match, field: FieldName, ip: string): string {
  if (field === 'eth_type') return `meta nfproto ${ip === 'ip' ? 'ipv4' : 'ipv6'}`;
  const { value, mask } = match.get(field)!;
  const spell = (bits: bigint) =>
    field === 'in_port' || FIELDS[field].bits < 32 ? String(bits) : formatValue(field, bits);
  const masking = mask === FIELDS[field].ones ? '' : ` & ${spell(mask)}`;
  return `${EXPRESSIONS[field]!.replace(/^ip /, `${ip} `)}${masking} == ${spell(value)}`;
}

function statements({ mod: { match }, verdict, serial }: Rule): string {
  const ip = match.exact('eth_type') === EthType.IPV6 ? 'ip6' : 'ip';
  const words = [...match.fields().map((field) => condition(match, field, ip)), `counter name c${serial}`];
  if (verdict.kind === 'permit' && verdict.dscp !== undefined) words.push(`${ip} dscp set ${verdict.dscp}`);
  words.push(
    verdict.kind === 'goto' ? `goto t${verdict.table}` : verdict.kind === 'drop' ? 'drop' : 'accept',
  );
  return words.join(' ');
}

export class Nftables {
  private chains = new Map<number, Chain>();
  private serial = 0;

  /** One answer for each mod: undefined, or why it was refused. */
  async apply(mods: readonly FlowMod[]): Promise<(OpenFlowError | undefined)[]> {
    const edited = new Map<number, Chain>();
    const answers = mods.map((mod) => {
      try {
        return void this.edit(mod, edited);
      } catch (error) {
        if (error instanceof OpenFlowError) return error;
        throw error;
      }
    });
    try {
      if (edited.size > 0) await run('nft', ['-f', '-'], this.script(edited));
      this.chains = new Map([...this.chains, ...edited]);
      return answers;
    } catch (error) {
      // The transaction changed nothing. Halving finds the mod at fault, unless nft cannot work at all.
      const refusal = new OpenFlowError('flowModFailed.unknown', (error as Error).message.split('\n')[0]!);
      if (mods.length === 1 || /PATH|not permitted/.test(refusal.message)) return mods.map(() => refusal);
      const half = mods.length >> 1;
      return [...(await this.apply(mods.slice(0, half))), ...(await this.apply(mods.slice(half)))];
    }
  }

  async stats(tableId: number): Promise<FlowStats[]> {
    const rules = [...this.chains].flatMap(([id, chain]) =>
      id === tableId || tableId === ALL_TABLES ? [...chain.values()] : [],
    );
    const counts = rules.length > 0 ? await readCounters() : undefined;
    return rules.map(({ mod, serial }) => ({
      ...mod,
      ...(counts?.get(`c${serial}`) ?? { packets: 0n, bytes: 0n }),
      durationSec: 0,
      durationNsec: 0,
    }));
  }

  /** Also what an earlier run left. A machine without nftables has nothing to withdraw. */
  async withdraw(): Promise<void> {
    this.chains = new Map();
    await run('nft', ['delete', 'table', ...NFT_TABLE.split(' ')]).catch(() => {});
  }

  /** Works on copies, which `edited` collects. */
  private edit(mod: FlowMod, edited: Map<number, Chain>): void {
    if (mod.tableId === ALL_TABLES) throw new OpenFlowError('flowModFailed.badTableId', 'name one table');
    const key = `${mod.priority} ${mod.match.id()}`;
    const verdict = mod.command === FlowCommand.ADD ? verdictOf(mod) : undefined;
    const chain = edited.get(mod.tableId) ?? new Map(this.chains.get(mod.tableId));
    if (verdict) {
      const serial = mod.flags & FlowFlag.RESET_COUNTS ? undefined : chain.get(key)?.serial;
      if (!chain.has(key) && chain.size >= MAX_RULES) {
        throw new OpenFlowError('flowModFailed.tableFull', `a table holds ${MAX_RULES} rules`);
      }
      chain.set(key, { mod, verdict, serial: serial ?? ++this.serial });
    } else if (mod.command === FlowCommand.DELETE_STRICT) {
      if (!chain.delete(key)) return;
    } else if (mod.command === FlowCommand.DELETE) {
      if (chain.size === 0) return;
      for (const [other, rule] of chain) if (mod.match.covers(rule.mod.match)) chain.delete(other);
    } else {
      throw new OpenFlowError('flowModFailed.badCommand', 'the agent takes adds and deletes');
    }
    edited.set(mod.tableId, chain);
  }

  private script(edited: Map<number, Chain>): string {
    const lines = [
      `add table ${NFT_TABLE}`,
      `add chain ${NFT_TABLE} t0 { type filter hook forward priority 0; }`,
    ];
    for (const [id, chain] of edited) {
      const rules = [...chain.values()].sort((a, b) => b.mod.priority - a.mod.priority);
      const targets = rules.flatMap(({ verdict }) => (verdict.kind === 'goto' ? verdict.table : []));
      for (const needed of new Set([id, ...targets])) lines.push(`add chain ${NFT_TABLE} t${needed}`);
      lines.push(`flush chain ${NFT_TABLE} t${id}`);
      for (const [key, { serial }] of this.chains.get(id) ?? []) {
        // Added first, so that the delete holds even if someone flushed the ruleset.
        const counter = `counter ${NFT_TABLE} c${serial}`;
        if (chain.get(key)?.serial !== serial) lines.push(`add ${counter}`, `delete ${counter}`);
      }
      for (const rule of rules) {
        lines.push(
          `add counter ${NFT_TABLE} c${rule.serial}`,
          `add rule ${NFT_TABLE} t${id} ${statements(rule)}`,
        );
      }
    }
    return `${lines.join('\n')}\n`;
  }
}

async function readCounters(): Promise<Map<string, Counts>> {
  const listing = await run('nft', ['-j', 'list', 'counters', 'table', ...NFT_TABLE.split(' ')]);
  const { nftables } = JSON.parse(listing.toString()) as {
    nftables: { counter?: { name: string; packets: number; bytes: number } }[];
  };
  const counters = nftables.flatMap(({ counter }) => counter ?? []);
  return new Map(
    counters.map(({ name, packets, bytes }) => [name, { packets: BigInt(packets), bytes: BigInt(bytes) }]),
  );
}
