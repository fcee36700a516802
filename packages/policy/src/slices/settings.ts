import { basename } from 'node:path';
import { excerpt } from '../files/fault.ts';
import { PortSet } from '../flowspace/port-set.ts';
import { parseController } from '../values/controller.ts';
import { parsePortRanges } from '../values/ports.ts';
import { parseRate } from '../values/rate.ts';
import type { CheckedDocument } from './checked-document.ts';
import { FORMAT_VERSION } from './schema.ts';
import type { ControllerAddress, Limits, Rate, Slice } from './slice.ts';

type Scalar = string | number;

interface WrittenLimits {
  flows?: number;
  groups?: number;
  meters?: number;
  messages_per_second?: number;
  new_flows_per_second?: number;
  bandwidth?: { min?: Scalar; max?: Scalar; dscp?: number };
}

/** A name becomes a folder, a part of a URL and a metric label. */
export function isSliceName(name: string): boolean {
  return /^[A-Za-z\d][\w.-]{0,63}$/.test(name);
}

/** All that a slice file says beside its flowspace. */
export function readSettings(document: CheckedDocument): Omit<Slice, 'flowspace' | 'document'> {
  const version = document.get<number>('version') ?? FORMAT_VERSION;
  if (version !== FORMAT_VERSION) {
    const remedy = `write version: ${FORMAT_VERSION}, or upgrade flowprism`;
    document.fault(['version'], `this release does not read version ${version} of the format; ${remedy}`);
  }
  const keyAt = (...path: string[]) => document.yaml.locate(path, 'key');
  return {
    name: readName(document),
    ...defined({ contact: document.get<string>('contact') }),
    enabled: document.get<boolean>('enabled') ?? true,
    controllers: readControllers(document),
    priority: document.get<number>('priority') ?? 0,
    topology: readTopology(document),
    limits: readLimits(document),
    rewrites: document.get<Slice['rewrites']>('rewrites') ?? 'inside',
    onDisconnect: document.get<Slice['onDisconnect']>('on_disconnect') ?? 'keep',
    at: document.yaml.locate([]),
    lines: {
      topology: keyAt('topology'),
      flowspace: keyAt('flowspace'),
      rewrites: keyAt('rewrites'),
      flows: keyAt('limits', 'flows'),
      groups: keyAt('limits', 'groups'),
      meters: keyAt('limits', 'meters'),
    },
  };
}

function readName(document: CheckedDocument): string {
  const written = document.get<string>('name');
  const name = written ?? basename(document.yaml.file).replace(/\.ya?ml$/i, '');
  if (!isSliceName(name)) {
    const rule = 'up to 64 letters, digits, dots, hyphens and underscores, starting with a letter or digit';
    const remedy = written === undefined ? `rename the file or add a name: of ${rule}` : `use ${rule}`;
    document.fault(['name'], `${excerpt(name)} cannot be a slice's name; ${remedy}`);
  }
  return name;
}

function readControllers(document: CheckedDocument): ControllerAddress[] {
  const written = document.get<string | string[] | null>('controller') ?? [];
  if (typeof written === 'string' && written.toLowerCase() === 'none') return [];
  const texts = [written].flat();
  const addresses = new Map<string, ControllerAddress>();
  for (const [i, text] of texts.entries()) {
    const path = ['controller', i];
    const address = document.attempt(path, () => parseController(text));
    if (!address) continue;
    const id = JSON.stringify(address);
    if (addresses.has(id))
      document.fault(path, `the controller ${excerpt(text)} is listed twice; remove one`);
    else if (address.kind === 'hybrid' && texts.length > 1) {
      document.fault(path, 'hybrid cannot share a slice with other controllers; give it a slice of its own');
    }
    addresses.set(id, address);
  }
  return [...addresses.values()];
}

function readTopology(document: CheckedDocument): Slice['topology'] {
  const written = document.get<string | { switch: Scalar; ports?: Scalar | Scalar[] }[]>('topology') ?? 'all';
  if (typeof written === 'string') {
    if (written.toLowerCase() !== 'all') {
      document.fault(['topology'], 'topology must be all or a list; write [{ switch: 0x1, ports: [1, 2] }]');
    }
    return [{ switch: 'all', ports: PortSet.ALL }];
  }
  return written.map((part, i) => {
    const ranges = [part.ports ?? 'all']
      .flat()
      .flatMap(
        (port, j) => document.attempt(['topology', i, 'ports', j], () => parsePortRanges(String(port))) ?? [],
      );
    const dpid = document.switchAt(['topology', i, 'switch'], part.switch);
    part.switch = String(part.switch);
    const ports = PortSet.ofRanges(ranges);
    return { switch: dpid, ports: ports.isAll ? PortSet.ALL : ports };
  });
}

function readLimits(document: CheckedDocument): Limits {
  const { flows, groups, meters, bandwidth, ...rates } = document.get<WrittenLimits>('limits') ?? {};
  const [min, max] = (['min', 'max'] as const).map((key) => {
    const text = bandwidth?.[key];
    const rate = text === undefined ? undefined : parseRate(text);
    if (text !== undefined && !rate) {
      const forms = 'a share above 0% and up to 100%, or bits a second such as 100Mbit';
      document.fault(['limits', 'bandwidth', key], `${excerpt(text)} is not a bandwidth; write ${forms}`);
    }
    return rate;
  });
  if (min && max && 'percent' in min === 'percent' in max && amountOf(min) > amountOf(max)) {
    document.fault(['limits', 'bandwidth', 'min'], 'the minimum bandwidth is above the maximum; lower it');
  }
  return defined({
    flows,
    groups,
    meters,
    messagesPerSecond: rates.messages_per_second,
    newFlowsPerSecond: rates.new_flows_per_second,
    bandwidth: bandwidth && defined({ min, max, dscp: bandwidth.dscp }),
  });
}

function amountOf(rate: Rate): number {
  return 'percent' in rate ? rate.percent : rate.bitsPerSecond;
}

function defined<T extends object>(object: T): Partial<T> {
  return Object.fromEntries(Object.entries(object).filter(([, value]) => value !== undefined)) as Partial<T>;
}
