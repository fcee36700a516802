import { excerpt, mapInSteps, parseController, sortInSteps } from '@flowprism/policy';
import type { SliceData } from '../../admin/documents/documents.ts';
import { joined } from '../../admin/turns.ts';
import { finish } from '../../engine/work.ts';
import type { Work } from '../../engine/work.ts';
import { dealFlowspace } from './import/flowspace.ts';
import { FlowVisorModel, UNLIMITED } from './import/model.ts';
import type { FvRule, FvSlice, Warning } from './import/model.ts';
import { describeRule, readRule, writeRule } from './import/slice-rules.ts';
import type { FileRule } from './import/slice-rules.ts';
import { FlowVisorError } from './import/values.ts';

/** The slice files' data, seen as FlowVisor's slices and flowspace. Rules that it did not make are foreign. */
export class SliceSet {
  readonly model: FlowVisorModel;

  constructor(
    readonly files: Map<string, SliceData>,
    rules = finish(flowVisorRules(files)),
  ) {
    this.model = new FlowVisorModel(
      Array.from(files, ([name, data]) => sliceOf(name, data)),
      rules,
    );
  }

  file(name: string): SliceData {
    const data = this.files.get(name);
    if (!data) throw new FlowVisorError(`there is no slice named ${excerpt(name)}; add it first`);
    return data;
  }

  foreignRules() {
    return finish(this.foreignRulesInSteps());
  }

  *foreignRulesInSteps() {
    const lists = [];
    for (const [name, data] of this.files)
      lists.push(
        yield* mapInSteps(rulesIn(data), (written) =>
          isForeign(written, name) ? describeRule(written, name, priorityOf(data)) : undefined,
        ),
      );
    return joined(lists);
  }

  /** Whether there was any. */
  removeForeignRules(ruleName: string): boolean {
    let found = false;
    for (const [name, data] of this.files) {
      const kept = rulesIn(data).filter((rule) => rule.name !== ruleName || !isForeign(rule, name));
      if (kept.length < rulesIn(data).length) [data.flowspace, found] = [kept, true];
    }
    return found;
  }

  /** Brings the files' rules in line with the model's, and their ties with which slices are enabled. */
  settle(): Warning[] {
    const slices = Array.from(this.files, ([name, data]) => sliceOf(name, data));
    const warnings: Warning[] = [];
    for (const [name, dealt] of dealFlowspace(new FlowVisorModel(slices, this.model.rules), warnings)) {
      const data = this.file(name);
      const ours = dealt.map((rule) => writeRule(rule, name, priorityOf(data)));
      const rules = rulesIn(data);
      const foreign = rules.map((rule) => isForeign(rule, name));
      if (JSON.stringify(ours) === JSON.stringify(rules.filter((_, i) => !foreign[i]))) continue;
      // Foreign rules that came before one of ours stay ahead, and so do deny rules at the top.
      const top = [...rules, {}].findIndex((rule) => !('deny' in rule));
      const split = foreign.includes(false) ? foreign.lastIndexOf(false) : top;
      const part = (ahead: boolean) => rules.filter((_, i) => foreign[i] && i < split === ahead);
      data.flowspace = [...part(true), ...ours, ...part(false)];
    }
    return warnings;
  }
}

/** The rules that FlowVisor made, each put together from the slices that have a part of it. */
export function* flowVisorRules(files: ReadonlyMap<string, SliceData>): Work<FvRule[]> {
  const shared = new Map<string, { rule: FvRule; place: number }[]>();
  for (const [name, data] of files) {
    for (const written of rulesIn(data)) {
      yield;
      const part = readRule(written, name, priorityOf(data));
      if (!part) continue;
      // Parts of one rule that were edited by hand have gone their own ways.
      const key = JSON.stringify({ ...part.rule, actions: undefined });
      if (!shared.get(key)?.push(part)) shared.set(key, [part]);
    }
  }
  const rules = yield* mapInSteps(shared.values(), (parts) => {
    const actions = parts.sort((a, b) => a.place - b.place).flatMap(({ rule }) => rule.actions);
    return { ...parts[0]!.rule, actions };
  });
  return yield* sortInSteps(rules, (a, b) => a.id - b.id);
}

/** Its first controller; the host is empty when there is none that is reached over the network. */
export function controllerIn(data: SliceData): { kind: string; host: string; port: number } {
  const [first] = [data.controller ?? []].flat();
  const address = /^(?:tcp|ssl):/i.test(String(first)) ? parseController(String(first)) : undefined;
  return address && 'host' in address ? address : { kind: 'tcp', host: '', port: 0 };
}

function sliceOf(name: string, data: SliceData): FvSlice {
  const limits = (data.limits ?? {}) as Record<string, unknown>;
  const { host, port } = controllerIn(data);
  return {
    name,
    host,
    port,
    contact: String(data.contact ?? ''),
    enabled: !/^(?:false|no|off)$/i.test(String(data.enabled)),
    dropPolicy: 'exact',
    receivesLldp: false,
    flowLimit: Number(limits.flows ?? UNLIMITED),
    switchFlowLimits: {},
    rateLimit: Number(limits.messages_per_second ?? UNLIMITED),
  };
}

function isForeign(rule: FileRule, slice: string): boolean {
  return rule.flowvisor !== 'derived' && !readRule(rule, slice, 0);
}

function rulesIn({ flowspace }: SliceData): FileRule[] {
  const isSound = Array.isArray(flowspace) && flowspace.every((rule) => typeof rule === 'object' && rule);
  if (!isSound)
    throw new FlowVisorError('a slice file has no list of rules; run flowprism check, and mend it');
  return flowspace as FileRule[];
}

function priorityOf(data: SliceData): number {
  return Number(data.priority ?? 0);
}
