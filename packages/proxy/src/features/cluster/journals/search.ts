import { setTimeout as sleep } from 'node:timers/promises';
import type { Dpid } from '@flowprism/policy';
import type { Parcel } from '../peers/link.ts';
import type { Peers } from '../peers/peers.ts';
import { comparePositions } from './position.ts';
import type { Position } from './position.ts';
import { Topic } from './replicated-sink.ts';

const ROUND_MS = 100;
/** After this a silent node is named in the log, and done without if it may be. Rounds stop while this process does. */
const PATIENT_ROUNDS = 50;
/** After this a question is put again. */
const CALL_MS = 60_000;

export interface Search {
  readonly dpid: Dpid;
  readonly nodes: readonly string[];
  own(): Position;
  /** Whether the search cannot end without this node's answer, while the node is up. */
  needs(node: string): boolean;
  wanted(): boolean;
  warn(node: string, message: string): void;
}

/** The latest copy of a journal on a node that is up; undefined if none is later than this node's own. */
export async function fetchLatest(
  peers: Peers,
  search: Search,
): Promise<{ position: Position; records: Buffer } | undefined> {
  const ask = (node: string, topic: string, needed: () => boolean) =>
    insist(peers, search, node, topic, needed);
  const answers = await Promise.all(
    search.nodes.map(async (node) => {
      const answer = await ask(node, Topic.POSITION, () => search.needs(node));
      return answer ? [{ node, position: answer.value }] : [];
    }),
  );
  for (const { node, position } of answers.flat().sort((a, b) => comparePositions(b.position, a.position))) {
    if (comparePositions(position, search.own()) <= 0) break;
    const fetched = await ask(node, Topic.FETCH, () => true);
    if (fetched) return { position: fetched.value, records: fetched.body };
  }
  return undefined;
}

/** Asks until the node answers, leaves the cluster, or may be done without. */
async function insist(
  peers: Peers,
  { dpid, wanted, warn }: Search,
  node: string,
  topic: string,
  needed: () => boolean,
): Promise<Parcel<Position> | undefined> {
  let answer: Parcel<Position> | undefined;
  let asking = false;
  let wake = () => {};
  const heard = (parcel: Parcel<Position>) => ((answer = parcel), wake());
  for (let round = 0; !answer && wanted() && peers.others.includes(node); round++) {
    if (round >= PATIENT_ROUNDS && !needed()) {
      warn(node, "a node does not say whether it has a later journal; going on with the others' copies");
      break;
    }
    if (round >= PATIENT_ROUNDS)
      warn(
        node,
        "a take-over waits for a node's copy of the journal; let the nodes reach each other, or stop that one",
      );
    if (!asking) peers.call<Position>(node, topic, dpid, CALL_MS).then(heard, () => (asking = false));
    asking = true;
    await new Promise<void>((resolve) => void sleep(ROUND_MS).then((wake = resolve)));
  }
  return answer;
}
