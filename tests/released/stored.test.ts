/* What a release left in its state folder, in etcd and on the switches opens whole. */
import { readdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { attempt, type ProxyProcess, run } from '@flowprism/lab';
import { describe, type Message, ModCommand } from '@flowprism/openflow';
import t, { type Test } from 'tap';
import { eventually, FLOWPRISM, needs, ROOT } from '../support/index.ts';
import { releaseAt } from './release.ts';
import { JOURNALS, type Mode, part, recordings, reopen } from './stored/recording.ts';
import { playAgent } from './stored/router.ts';
import { call, fvctl, type Plan, type Site, type Tables, type View } from './stored/site.ts';
import { read } from './stored/wiretap.ts';

const today = releaseAt(ROOT);

/** Flat's entries beneath this priority are in its lowest band. Those above may move if the bands are widened. */
const TOP_OF_LOWEST_BAND = 4102;
/** The port on which a guest has set NO_RECV. */
const DEAF_PORT = 4;

function sees(t: Test, view: View, seen: View, when: string): void {
  t.strictSame(view.guests, seen.guests, `${when}, each guest reads back what it wrote`);
  t.strictSame(view.fates, seen.fates, `${when}, packets fare as with the release`);
}

function disturbs(message: Message, strategy: string, { meters }: Tables): boolean {
  switch (message.type) {
    case 'flowMod':
      if (strategy === 'flat') return message.priority < TOP_OF_LOWEST_BAND;
      // 9ba0c74 dropped the BPDUs of a NO_RECV port, and later releases mend their own entries for that port.
      return message.tableId > 0 || !describe(message).includes(`in_port=${DEAF_PORT},`);
    case 'meterMod': {
      // Open vSwitch lists a burst size that was never given, so a meter may be written again as it is.
      const same = new RegExp(`^meter=${message.meterId} .* rate=${message.bands[0]?.rate}$`);
      return message.command !== ModCommand.MODIFY || !meters.some((meter) => same.test(meter));
    }
    default:
      return message.type === 'groupMod' || message.type === 'portMod';
  }
}

/** The messages so far that changed what must stay as it is. */
function rewrites(site: Site, { switches }: Plan, entries: Record<number, Tables>): string[] {
  return switches.flatMap(({ dpid, strategy }) =>
    site.taps
      .get(dpid)
      .fromProxy.map(read)
      .filter((message) => disturbs(message, strategy, entries[dpid]))
      .map((message) => `switch ${dpid}: ${describe(message)}`),
  );
}

/** An answer without what each start makes anew. */
function lasting(path: string, body) {
  if (path === '/routers/rules') return body.map(({ id, ...rule }) => rule);
  if (path !== '/tokens') return body;
  return body.filter(({ id }) => id !== 'first').sort((a, b) => a.id.localeCompare(b.id));
}

async function answersAsBefore(
  t: Test,
  proxy: ProxyProcess,
  answers: Record<string, unknown>,
): Promise<void> {
  for (const [path, body] of Object.entries(answers))
    t.hasStrict(lasting(path, await call(proxy, path)), lasting(path, body), `GET ${path}`);
}

async function tokensWork(t: Test, proxy: ProxyProcess, kept: string): Promise<void> {
  const { tokens, expired, revoked, login } = part(kept, 'access');
  const whoIs = (token: string) =>
    fetch(`${proxy.url}/api/v1/me`, { headers: { authorization: `Bearer ${token}` } });
  const first = readFileSync(join(kept, 'state/admin.token'), 'utf8').trim();
  for (const { token, me } of [{ token: first, me: { id: 'first', role: 'admin' } }, ...tokens])
    t.hasStrict(await (await whoIs(token)).json(), me, 'a token has its grant');
  t.equal((await whoIs(expired)).status, 401, 'one that has expired since does not pass');
  t.equal((await whoIs(revoked)).status, 401, 'nor does one that was revoked');
  t.ok((await fvctl(proxy, login, 'list-version')).result, "a password for FlowVisor's API passes");
}

async function opensWhole(t: Test, folder: string, mode: Mode) {
  const [plan, kept] = [part(folder, 'plan'), join(folder, mode)];
  const opened = await reopen(t, today, folder, mode);
  const { site, proxy } = opened;
  sees(t, await site.view(), part(folder, 'seen-whole'), 'at first');
  t.strictSame(
    rewrites(site, plan, part(kept, 'entries')),
    [],
    "pipeline's entries and flat's lowest band are untouched",
  );
  await answersAsBefore(t, proxy, part(kept, 'answers'));
  await tokensWork(t, proxy, kept);

  await site.give(plan.afterwards);
  sees(t, await site.view(), part(folder, 'seen-afterwards'), 'after changes to the old rules');
  t.hasStrict(
    await site.carrying('asked', 1),
    { origin: 'api', selected: 1 },
    'the hybrid slice has its path',
  );
  t.notMatch(proxy.output, /internal error|is torn|is damaged|cannot be read|is not a journal/);
  return opened;
}

for (const folder of recordings()) {
  const name = basename(folder);

  t.test(`the state folder of ${name}`, needs('ovs'), async (t) => {
    const { proxy } = await opensWhole(t, folder, 'alone');
    const identity = (state: string) => JSON.parse(readFileSync(join(state, 'state.json'), 'utf8'));
    const { secret, sliceIds } = identity(join(folder, 'alone/state'));
    t.hasStrict(
      identity(proxy.stateDir),
      { secret, sliceIds },
      'the key of the probes and the slice ids stay',
    );

    const { conversation, answers } = part(folder, 'router');
    const heard = playAgent(t, proxy.port, conversation);
    await eventually("the router's confirmation", async () => {
      const [rule] = await call(proxy, '/routers/rules');
      return rule?.state === 'installed';
    });
    await answersAsBefore(t, proxy, answers);
    for (const [kind, { request }] of Object.entries(conversation.turns))
      if (kind.startsWith('experimenter'))
        t.equal(heard.get(kind), request, `its agent gets the same ${kind}`);
  });

  t.test(`the cluster of ${name}`, needs('ovs', 'etcd'), async (t) => {
    const { proxy, addNode } = await opensWhole(t, folder, 'cluster');
    const spare = await addNode('spare').start();
    t.equal(spare.token, proxy.token, 'a new node gets the admin token from etcd');
    const node = await eventually('the new node', async () =>
      (await call(proxy, '/nodes')).find((node) => node.name === 'spare'),
    );
    t.equal(node.drained, true, 'a drained node stays so');
  });

  t.test(`the entries of ${name}, without their journals`, needs('ovs'), async (t) => {
    const plan = part(folder, 'plan');
    const { site } = await reopen(t, today, folder, 'alone', JOURNALS);
    const [view, seen] = [await site.view(), part(folder, 'seen-without-journals')];
    for (const { slice, dpid } of plan.guests) {
      // On flat a priority is then made up from the entry's place in its band. The packets show their order.
      const isFlat = plan.switches.some((each) => each.dpid === dpid && each.strategy === 'flat');
      const tables = ({ guests }: View) => {
        const { flows, ...rest } = guests[`${slice} on ${dpid}`];
        return {
          ...rest,
          flows: isFlat ? flows.map((flow) => flow.replace(/priority=\d+,?/, '').trim()).sort() : flows,
        };
      };
      t.strictSame(tables(view), tables(seen), `${slice} on ${dpid} reads back its entries`);
    }
    // Where the release itself changed a packet's fate for lack of the journal, keeping it is right too.
    const allowed = [seen, part(folder, 'seen-whole')];
    const strays = Object.entries(view.fates).filter(([packet, fates]) =>
      fates
        .split(' | ')
        .some((fate, at) => allowed.every((each) => each.fates[packet].split(' | ')[at] !== fate)),
    );
    t.strictSame(strays, [], 'packets fare as before');
  });

  t.test(`the slice files and lab files that ${name} shipped`, async (t) => {
    for (const example of readdirSync(join(folder, 'examples'))) {
      const checked = await attempt([...FLOWPRISM, 'check', `examples/${example}/slices`], { cwd: folder });
      t.hasStrict(checked, { code: 0 }, example);
    }
    for (const [file, network] of Object.entries(part(folder, 'labs'))) {
      const planned = await run([...FLOWPRISM, 'lab', 'up', file, '--dry-run', '--json'], { cwd: folder });
      t.hasStrict(JSON.parse(planned), network, file);
    }
  });
}
