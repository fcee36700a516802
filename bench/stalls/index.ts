import { setTimeout as sleep } from 'node:timers/promises';
import { encode, FlowCommand, flowMod } from '@flowprism/openflow';
import type { Bench } from '../harness/index.ts';
import { SHAPES } from '../policy/shapes.ts';
import { dump, MATCHES, numbered, rule } from '../rig/rules.ts';
import { baselines, chosen, FLAT_10, FLOWPRISMS, PIPELINE } from '../rig/subjects.ts';
import { API, outcome, readRoutes } from './api-calls.ts';
import { Scene } from './scene.ts';

export const about = `How long another slice waits while the proxy does something large.
  --only=flat10,flat13,pipeline,baseline   subjects
  --during=load,opt-in,scrape,api,dump,delete   what is done
  --rules=N  --flowspace=N   the sizes of the guest's table and of the loaded slice
  --baseline=PATH/dist/cli.js`;

const STEPS = ['load', 'opt-in', 'scrape', 'api', 'dump', 'delete'];
const IDLE_MS = 3_000;
const RUN = 50_000;
/** Room on the switch for the proxy's own entries, and for the flow-mods of the bystander. */
const SPARE_ENTRIES = 200_000;
const USER = '172.31.0.7';
const VALUES = {
  name: 'large',
  slice: 'large',
  dpid: '1',
  switch: '1',
  packet: `in_port=1,tcp,nw_src=${USER}`,
};

const counted = (count: number) => count.toLocaleString('en-US');

export default async function (bench: Bench): Promise<void> {
  const rules = bench.number('rules', bench.quick ? 20_000 : 1_000_000);
  const flowspace = bench.number('flowspace', bench.quick ? 2_000 : 100_000);
  const steps = bench.list('during', STEPS) ?? STEPS;
  const any = (...names: string[]) => names.some((name) => steps.includes(name));
  const all = bench.list('only') ? [...FLOWPRISMS, ...baselines(bench, FLOWPRISMS)] : [FLAT_10, PIPELINE];

  for (const subject of chosen(bench, all)) {
    await Scene.play(bench, subject, 3 * rules + 12 * flowspace + SPARE_ENTRIES, async (scene) => {
      const { proxy } = scene;
      await scene.during('nothing', () => sleep(IDLE_MS));
      if (any('load', 'opt-in', 'scrape', 'api')) await load(scene, flowspace);
      if (any('scrape', 'api', 'dump', 'delete'))
        await scene.during(`adding ${counted(rules)} rules`, () => fill(scene, rules));
      if (any('opt-in')) {
        const path = `${API}/slices/large/opt-ins`;
        await scene.during('an opt-in', () => outcome(proxy.api(path, 'POST', { address: USER })));
        await scene.during('an opt-out', () => outcome(proxy.api(`${path}?address=${USER}`, 'DELETE')));
      }
      if (any('scrape')) await scene.during('a scrape', () => outcome(fetch(`${proxy.url}/metrics`)));
      for (const path of any('api') ? await readRoutes(proxy, VALUES) : [])
        await scene.during(`GET ${path.replace(API, '').replace(/\?(?!limit).*/, '')}`, () =>
          outcome(proxy.api(path)),
        );
      if (any('dump')) await scene.during('a dump of all rules', () => list(scene, rules));
      if (any('delete')) await scene.during('a deletion of all rules', () => empty(scene, rules));
      await scene.during('nothing', () => sleep(IDLE_MS));
    });
  }
}

async function load(scene: Scene, count: number): Promise<void> {
  const { proxy, subject } = scene;
  // Denies of sources among allows of targets stand on more levels than flat has bands.
  const shape = SHAPES.find(({ name }) => name === (subject.strategy === 'flat' ? 'holes' : 'denies'))!;
  const lines = Array.from({ length: count }, (_, index) => shape.line(index));
  const text = `priority: 1\nopt_in: {}\nflowspace:\n${lines.join('\n')}\n`;
  await scene.during(`a load of ${counted(count)} flowspace rules`, async () => {
    const earlier = proxy.logs.length;
    proxy.writeSlice('large', text);
    const verdict = () =>
      proxy.logs.slice(earlier).find(({ msg, level }) => msg === 'policy reloaded' || level === 'error');
    const { msg, level } = await proxy.daemon.until('the slice to load', verdict, { timeoutMs: 120_000 });
    if (level === 'error') throw new Error(`the slice did not load: ${msg}`);
  });
}

async function fill({ guest, subject }: Scene, rules: number): Promise<void> {
  for (let first = 0; first < rules; first += RUN)
    await guest.ask(
      numbered(subject.version, rule({ match: MATCHES.flow }), first, Math.min(RUN, rules - first)),
    );
}

async function list({ guest, subject }: Scene, rules: number): Promise<void> {
  await guest.ask(encode(subject.version, dump({})), 1);
  if (guest.listed !== rules) throw new Error(`the dump has ${guest.listed} of ${rules} rules`);
}

async function empty({ guest, subject, bystander }: Scene, rules: number): Promise<void> {
  const before = await bystander.call('counts');
  await guest.ask(encode(subject.version, flowMod({ command: FlowCommand.DELETE })));
  const removed = (await bystander.call('counts')).removed - before.removed;
  if (removed < rules) throw new Error(`the switch lost only ${removed} of ${rules} rules`);
}
