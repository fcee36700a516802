import type { Dpid } from '@flowprism/policy';
import { ApiError } from '../../../admin/http/api-error.ts';
import type { FailureView, FlowQuery, NetworkView } from '../../../admin/view/view.ts';
import { joined, mapInTurns } from '../../../admin/turns.ts';
import type { Warnings } from '../../../engine/warnings.ts';
import type { Membership } from '../membership.ts';
import type { Peers } from '../peers/peers.ts';

/** Longer than a node waits for a switch's counters. A node that is gone is given up with its lease. */
const ANSWER_MS = 15_000;
const TRACES = 'traces';
const QUESTIONS = ['switches', 'usage', 'flows', 'links', 'failures', 'alarms', 'fail', 'mend'] as const;

type Question = (typeof QUESTIONS)[number] | 'losses';
/** A slice file, as it goes to another node. */
type SentFile = { file: string; base64: string };
type Result<Name extends Question> = Awaited<ReturnType<Required<NetworkView>[Name]>>;
type Argument<Name extends Question> = Parameters<Required<NetworkView>[Name]>[0];

/** The whole network: each question goes to every node. One that does not answer is left out. */
export class ClusterView implements NetworkView {
  readonly #local: NetworkView;
  readonly #membership: Membership;
  readonly #peers: Peers;
  readonly #warnings: Warnings;
  /** The slices that this node's clients trace, once for each client. */
  readonly #wanted: string[] = [];
  /** What ends the traces that each other node wants. */
  readonly #granted = new Map<string, (() => void)[]>();

  constructor(local: NetworkView, membership: Membership, peers: Peers, warnings: Warnings) {
    this.#local = local;
    this.#membership = membership;
    this.#peers = peers;
    this.#warnings = warnings;
    for (const name of QUESTIONS)
      peers.handle<never>(`view.${name}`, async ({ value }) => ({ value: await local[name]!(value) }));
    peers.handle<SentFile[]>('view.losses', async ({ value }) => ({
      value: await local.losses(
        value.map(({ file, base64 }) => ({ file, bytes: Buffer.from(base64, 'base64') })),
      ),
    }));
    peers.handle<string[]>(TRACES, ({ value }, from) => void this.#grant(from, value));
    peers.watch((node) => {
      if (!membership.directory.nodes.has(node)) this.#grant(node, []);
      this.#tellTraces();
    });
  }

  async switches(filter: Argument<'switches'> = {}) {
    // An older release lists them all.
    return merged(await this.#ask('switches', filter), (row, node) =>
      (filter.dpid ?? row.dpid) === row.dpid && this.#serves(node, row) ? { ...row, node } : undefined,
    );
  }

  async usage(filter: Argument<'usage'>) {
    return this.#current(await this.#ask('usage', filter));
  }

  async flows(query: FlowQuery) {
    return this.#current(await this.#ask('flows', query));
  }

  async losses(files: Argument<'losses'>) {
    const sent = await mapInTurns(files, ({ file, bytes }): SentFile => ({
      file,
      base64: bytes.toString('base64'),
    }));
    return this.#current(await this.#ask('losses', files, sent));
  }

  async links() {
    return distinct(await this.#ask('links', undefined));
  }

  async failures() {
    return distinct(await this.#ask('failures', undefined));
  }

  async alarms() {
    return distinct(await this.#ask('alarms', undefined));
  }

  async fail(failure: FailureView): Promise<void> {
    await this.#ask('fail', failure);
  }

  async mend(failure: FailureView): Promise<void> {
    await this.#ask('mend', failure);
  }

  trace(slice: string): () => void {
    const stop = this.#local.trace(slice);
    this.#wanted.push(slice);
    this.#tellTraces();
    return () => {
      stop();
      this.#wanted.splice(this.#wanted.indexOf(slice), 1);
      this.#tellTraces();
    };
  }

  async #ask<Name extends Question>(
    name: Name,
    argument: Argument<Name>,
    sent: unknown = argument,
  ): Promise<[string, Result<Name>][]> {
    const remote = this.#peers.others.map(async (node): Promise<[string, Result<Name>][]> => {
      try {
        return [[node, (await this.#peers.call<Result<Name>>(node, `view.${name}`, sent, ANSWER_MS)).value]];
      } catch (error) {
        // A dry run that left them out would promise that their flows are safe.
        if (name === 'losses')
          throw new ApiError(503, `node ${node} did not say which of its flows would go; try again`);
        const fields = { node, cause: (error as Error).message };
        this.#warnings.warn(`view ${node}`, fields, "the API's answer lacks a node's switches");
        return [];
      }
    });
    const [own, others] = await Promise.all([this.#local[name]!(argument as never), Promise.all(remote)]);
    return [[this.#membership.name, own as Result<Name>], ...others.flat()];
  }

  #current<Row extends { readonly dpid: Dpid }>(answers: [string, Row[]][]): Promise<Row[]> {
    return merged(answers, (row, node) => (this.#serves(node, row) ? row : undefined));
  }

  /** A node that has just lost a switch may still list it. */
  #serves(node: string, { dpid }: { readonly dpid: Dpid }): boolean {
    return (this.#membership.directory.owners.get(dpid)?.node ?? node) === node;
  }

  #tellTraces(): void {
    for (const node of this.#peers.others) this.#peers.link(node)?.notify(TRACES, [...new Set(this.#wanted)]);
  }

  #grant(node: string, slices: readonly string[]): void {
    const before = this.#granted.get(node) ?? [];
    this.#granted.set(
      node,
      slices.map((slice) => this.#local.trace(slice)),
    );
    for (const stop of before) stop();
  }
}

/** Leaves out the rows for which `change` gives undefined. */
async function merged<Row, Shown>(
  answers: [string, Row[]][],
  change: (row: Row, node: string) => Shown | undefined,
): Promise<Shown[]> {
  const lists = [];
  for (const [node, rows] of answers) lists.push(await mapInTurns(rows, (row) => change(row, node)));
  return joined(lists);
}

function distinct<Row>(answers: [string, Row[]][]): Promise<Row[]> {
  const seen = new Set<string>();
  return merged(answers, (row) => (seen.size < seen.add(JSON.stringify(row)).size ? row : undefined));
}
