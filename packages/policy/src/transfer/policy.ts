/**
 * Takes a policy to another thread. Each slice and each ownership list travels as one parcel, under a key that
 * follows from its content, and only if the receiver lacks it. So what did not change keeps its objects there.
 */
import { createHash } from 'node:crypto';
import type { SourceFile } from '../files/source.ts';
import { PortSet } from '../flowspace/port-set.ts';
import type { PortRanges } from '../flowspace/port-set.ts';
import type { Ownership, Share } from '../ownership/ownership.ts';
import { SwitchOwnership } from '../ownership/switch-ownership.ts';
import type { PackedOwnership, Part } from '../ownership/switch-ownership.ts';
import { Policy } from '../policy.ts';
import { deepFreeze } from '../slices/checked-document.ts';
import type { Dpid, Slice } from '../slices/slice.ts';
import type { Steps } from '../steps.ts';
import { packRules, unpackRules } from './packed-rules.ts';
import type { PackedRules } from './packed-rules.ts';
import { asBuffer, unwrap, wrap } from './parcel.ts';
import type { Parcel } from './parcel.ts';

interface SliceContent {
  readonly bytes: Uint8Array;
  readonly settings: Omit<Slice, 'topology' | 'flowspace' | 'document'>;
  readonly topology: readonly { readonly switch: Dpid | 'all'; readonly ports: PortRanges }[];
  /** As JSON, without the rules. */
  readonly document: string;
  readonly rules: PackedRules;
}

interface PartContent extends Omit<Part, 'share'> {
  readonly share: Omit<Share, 'slice' | 'ports'> & { readonly slice: string; readonly ports: PortRanges };
}

interface OwnershipContent extends PackedOwnership {
  readonly parts: readonly Parcel<PartContent>[];
}

export interface PackedPolicy {
  /** By key, in the order of the files. Without a parcel where the receiver has it. */
  readonly slices: ReadonlyMap<string, Parcel<SliceContent> | undefined>;
  readonly ownerships: ReadonlyMap<string, Parcel<OwnershipContent> | undefined>;
  readonly named: ReadonlyMap<Dpid, string>;
  readonly others: string;
}

interface Index {
  readonly slices: Map<string, { readonly slice: Slice; readonly source: SourceFile }>;
  readonly ownerships: Map<string, Ownership>;
}

const keys = new WeakMap<Slice | Ownership, string>();

/** The keys of what a receiver that has this policy need not be sent. */
export function heldParts(policy: Policy): string[] {
  const { slices, ownerships } = indexOf(policy);
  return [...slices.keys(), ...ownerships.keys()];
}

/** Each parcel has its memory to itself, so it can be transferred. */
export function packPolicy(policy: Policy, held: readonly string[] = []): PackedPolicy {
  const { slices, ownerships } = indexOf(policy);
  const known = new Set(held);
  const packAll = <Item, Content>(items: Map<string, Item>, pack: (item: Item) => Content) =>
    new Map(Array.from(items, ([key, item]) => [key, known.has(key) ? undefined : wrap(pack(item))]));
  return {
    slices: packAll(slices, ({ slice, source }) => packSlice(slice, source)),
    ownerships: packAll(ownerships, packOwnership),
    named: new Map(Array.from(policy.named, ([dpid, ownership]) => [dpid, keys.get(ownership)!])),
    others: keys.get(policy.others)!,
  };
}

/** `previous` is the policy whose `heldParts` the packer was given. */
export function* unpackPolicy(packed: PackedPolicy, previous: Policy): Steps<Policy> {
  const held = indexOf(previous);
  const sources: SourceFile[] = [];
  const slices = new Map<string, Slice>();
  for (const [key, parcel] of packed.slices) {
    const { slice, source } = parcel ? yield* unpackSlice(unwrap(parcel)) : held.slices.get(key)!;
    keys.set(slice, key);
    slices.set(slice.name, slice);
    sources.push(source);
    yield;
  }
  const ownerships = new Map<string, Ownership>();
  for (const [key, parcel] of packed.ownerships) {
    const ownership = parcel ? yield* unpackOwnership(unwrap(parcel), slices) : held.ownerships.get(key)!;
    keys.set(ownership, key);
    ownerships.set(key, ownership);
  }
  const byName = [...slices.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
  const named = new Map(Array.from(packed.named, ([dpid, key]) => [dpid, ownerships.get(key)!]));
  return new Policy(sources, byName, named, ownerships.get(packed.others)!);
}

function indexOf(policy: Policy): Index {
  const keyOf = (part: Slice | Ownership, content: () => (string | Buffer)[]) => {
    if (!keys.has(part)) {
      const hash = content().reduce((all, piece) => all.update(piece).update('\0'), createHash('sha256'));
      keys.set(part, hash.digest('base64'));
    }
    return keys.get(part)!;
  };
  const byFile = new Map(policy.slices.map((slice) => [slice.at.file, slice]));
  const index: Index = { slices: new Map(), ownerships: new Map() };
  for (const source of policy.sources) {
    const slice = byFile.get(source.file)!;
    index.slices.set(
      keyOf(slice, () => [source.file, source.bytes]),
      { slice, source },
    );
  }
  for (const ownership of new Set([policy.others, ...policy.named.values()])) {
    const { parts } = ownership as SwitchOwnership;
    index.ownerships.set(
      keyOf(ownership, () => parts.flatMap(({ share, standing }) => [keys.get(share.slice)!, standing])),
      ownership,
    );
  }
  return index;
}

function packSlice(
  { topology, flowspace, document, ...settings }: Slice,
  { bytes }: SourceFile,
): SliceContent {
  return {
    bytes,
    settings,
    topology: topology.map((part) => ({ ...part, ports: part.ports.ranges() })),
    document: JSON.stringify({ ...document, flowspace: [] }),
    rules: packRules(flowspace),
  };
}

function* unpackSlice({ bytes, settings, rules, ...content }: SliceContent) {
  const { file } = settings.at;
  const flowspace = yield* unpackRules(file, rules);
  const topology = content.topology.map((part) => ({ ...part, ports: PortSet.ofRanges(part.ports) }));
  let written: unknown;
  const document = Object.defineProperty(
    { ...deepFreeze(JSON.parse(content.document) as object) },
    'flowspace',
    {
      get: () => (written ??= Object.freeze(flowspace.map((rule) => rule.written))),
    },
  ) as Slice['document'];
  const slice = { ...deepFreeze({ ...settings, topology }), flowspace, document: Object.freeze(document) };
  return { slice: Object.freeze(slice), source: { file, bytes: asBuffer(bytes) } };
}

function packOwnership(ownership: Ownership): OwnershipContent {
  const { packed, parts } = ownership as SwitchOwnership;
  const packPart = ({ share, ...rest }: Part): PartContent => ({
    ...rest,
    share: { ...share, slice: share.slice.name, ports: share.ports.ranges() },
  });
  return { ...packed, levels: ownership.levels(), parts: parts.map((part) => wrap(packPart(part))) };
}

function* unpackOwnership(content: OwnershipContent, slices: ReadonlyMap<string, Slice>): Steps<Ownership> {
  const parts: Part[] = [];
  for (const parcel of content.parts) {
    const { share, ...rest } = unwrap(parcel);
    const [slice, ports] = [slices.get(share.slice)!, PortSet.ofRanges(share.ports)];
    parts.push({ ...rest, share: { ...share, slice, ports } });
    yield;
  }
  return yield* SwitchOwnership.open(content, parts);
}
