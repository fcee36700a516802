import { spawnSync } from 'node:child_process';
import { hasProgram } from '@flowprism/lab';
import tools from '../../scripts/system-packages.json' with { type: 'json' };

/** A tool of scripts/system-packages.json, `root`, or `lab`: namespaces with Open vSwitch, hosts and ping. */
export type Need = keyof typeof tools | 'lab' | 'root';

const isRoot = process.getuid?.() === 0;

function lacking(need: Need): string[] {
  if (need === 'root') return isRoot ? [] : ['root'];
  if (need === 'lab') {
    const { status } = spawnSync('unshare', [isRoot ? '-nmpf' : '-Urnmpf', '--mount-proc', 'true']);
    const programs = (['ovs', 'ip', 'ethtool', 'ping'] as const).flatMap(lacking);
    return status === 0 ? programs : ['the right to make namespaces', ...programs];
  }
  if (!Object.hasOwn(tools, need)) throw new Error(`add ${need} to scripts/system-packages.json`);
  return hasProgram(tools[need].program) ? [] : [`the package ${tools[need].package}`];
}

/**
 * Options for a test: `t.test('name', needs('lab', 'iperf3'), ...)`.
 * Where something is absent the test is skipped with the reason; under CI it fails.
 */
export function needs(...wanted: Need[]): { skip?: string } {
  const absent = [...new Set(wanted.flatMap(lacking))];
  if (absent.length === 0) return {};
  const reason = `needs ${absent.join(', ')}`;
  if (process.env.CI) throw new Error(`no test may be skipped under CI, and this one ${reason}`);
  return { skip: reason };
}
