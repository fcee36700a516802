import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import t from 'tap';
import { fileOf, issue } from '../admin/rig.ts';
import { eventually, needs, startLab, startProxy } from '../support/index.ts';
import { holdBack, launch, signIn } from './browser.ts';

const MARKUP = '<img src=x onerror=alert(1)>';
const BOB = `# Bob's experiment
contact: "${MARKUP}"
priority: 100
topology: [{ switch: 0x1, ports: [1, 2] }]
flowspace:
  - allow: { udp_port: 53 }
opt_in: { description: "${MARKUP}", match: { tcp_port: 80 } }
`;

await t.test('the console, in Chromium, on a live lab', needs('lab', 'chromium'), async (t) => {
  const campus = { controller: 'hybrid', flowspace: [{ allow: 'all' }] };
  const [proxy, browser] = await Promise.all([startProxy(t, { slices: { bob: BOB, campus } }), launch()]);
  t.teardown(() => browser.close());
  const { page, trouble } = await signIn(browser, proxy, 'not-the-token');
  const go = async (name: string) => {
    const link = page.getByRole('navigation', { name: 'Pages' }).getByRole('link', { name });
    await link.press('Enter');
    await link.and(page.locator('[aria-current=page]')).waitFor();
  };
  const sees = (text: string | RegExp, where = page) => where.getByText(text).first().waitFor();

  await t.resolves(sees(/token is unknown/), 'a wrong token is explained');
  await page.getByLabel('Token').fill(proxy.token);
  await page.keyboard.press('Enter');
  await t.resolves(sees(/No switch is connected/), 'the empty state');

  const lab = await startLab(t, {
    controller: proxy.target,
    switches: { s1: null, s2: null },
    hosts: { h1: null, h2: null, h3: null },
    links: [
      ['h1', 's1:1'],
      ['h2', 's1:2'],
      ['s1:3', 's2:1'],
      ['h3', 's2:2'],
    ],
  });
  const [h1, h2, h3] = ['h1', 'h2', 'h3'].map((name) => lab.host(name));
  await Promise.all([h1.reaches(h2), h1.reaches(h3)]);
  await t.resolves(
    page.getByRole('img', { name: /OpenFlow switches: 2,.*hosts: 3, links: 4/ }).waitFor(),
    'the topology',
  );

  await t.rejects(proxy.ofctl('bob', 1, 'add-flow', 'actions=output:3'));
  await t.resolves(sees(/port 3 is not in the slice.*bob\.yaml/), 'a refusal arrives live');
  await proxy.ofctl('bob', 1, 'add-flow', 'priority=71,in_port=1,actions=output:2');
  await proxy.ofctl('bob', 1, 'add-flow', 'priority=72,in_port=2,actions=output:1');
  const packets = async () =>
    Number(
      await page
        .getByRole('row', { name: /bob.* 71 / })
        .getByRole('cell')
        .nth(7)
        .textContent(),
    );
  await go('Flows');
  t.equal(await packets(), 0, "the pings are not bob's yet");

  await go('Slices');
  const editor = page.getByLabel('Slice file', { exact: true });
  await eventually("bob's file", async () => (await editor.inputValue()) === BOB);
  await editor.fill(BOB.replace('udp_port: 53', 'ip_prot: 1'));
  t.match(
    await page.locator('.mark[data-line="6"]').textContent(),
    /did you mean ip_proto/,
    'the fault is on its line',
  );
  await page.getByRole('button', { name: 'Line 6' }).press('Enter');
  for (let i = 0; i < 'ip_prot'.length; i++) await page.keyboard.press('ArrowRight');
  await page.keyboard.type('o');
  await page
    .getByRole('region', { name: 'If you save' })
    .getByRole('row', { name: /^campus bob/ })
    .first()
    .waitFor();
  t.equal(fileOf(proxy, 'bob'), BOB, 'nothing is written before it is saved');
  await page.keyboard.press('Control+s');
  await sees('Saved.');
  const mended = BOB.replace('udp_port: 53', 'ip_proto: 1');
  t.equal(fileOf(proxy, 'bob'), mended);

  await go('Flows');
  await eventually(
    "the pings to count on bob's rule",
    async () => (await h1.reaches(h2), (await packets()) > 0),
  );
  const releaseSwitches = await holdBack(page, '**/api/v1/switches');
  await go('Who owns?');
  await page.getByLabel('Switch').focus();
  releaseSwitches();
  await page.locator('datalist option').first().waitFor({ state: 'attached' });
  await page.keyboard.type('0x2');
  t.equal(await page.getByLabel('Switch').inputValue(), '0x2', 'a late answer adds nothing to what is typed');
  await page.getByLabel('Packet', { exact: true }).fill('in_port=1,icmp');
  await page.keyboard.press('Enter');
  await t.resolves(sees('campus owns it.'), "the other switch is not bob's");
  await page.getByLabel('Switch').clear();
  await page.keyboard.press('Enter');
  await t.resolves(
    sees('bob owns it.'),
    'the traffic has moved on the first switch, which need not be named',
  );

  await go('Slices');
  await eventually("bob's file", async () => (await editor.inputValue()) === mended);
  proxy.writeSlice('bob', `${mended}# theirs\n`);
  const releaseFile = await holdBack(page, '**/api/v1/slices/bob');
  await page.getByRole('button', { name: 'Reload' }).press('Enter');
  await editor.fill(`${mended}# mine\n`);
  const read = page.waitForEvent('requestfinished', (request) => request.url().endsWith('/slices/bob'));
  releaseFile();
  await read;
  await sees(/has changed since you read it/);
  t.equal(await editor.inputValue(), `${mended}# mine\n`, 'a late file does not replace what is typed');
  const refused = page.waitForResponse((response) => response.url().endsWith('/slices/bob'));
  await page.keyboard.press('Control+s');
  t.equal((await refused).status(), 412);
  t.equal(fileOf(proxy, 'bob'), `${mended}# theirs\n`, "a stale edit does not overwrite someone else's");

  const user = await signIn(
    browser,
    proxy,
    (await issue(proxy, { name: MARKUP, role: 'user', addresses: ['10.0.0.2'] })).token,
  );
  await user.page.getByRole('button', { name: 'Opt in' }).press('Enter');
  await sees('10.0.0.2 is now in bob.', user.page);
  await user.page.getByRole('button', { name: 'Opt out' }).waitFor();
  t.same(
    await user.page.locator('button:focus').allTextContents(),
    ['Opt out'],
    'the keyboard keeps its place',
  );
  t.match(fileOf(proxy, 'bob'), /opt-in 10\.0\.0\.2/);
  t.same(
    [await user.page.getByText(MARKUP).count(), await user.page.locator('img[src=x]').count()],
    [3, 0],
    'markup stays text',
  );

  const owner = await signIn(browser, proxy, (await issue(proxy, { role: 'owner', slice: 'bob' })).token);
  await owner.page.getByRole('img', { name: /OpenFlow switches: 1,.*hosts: 0/ }).waitFor();
  t.notMatch(await owner.page.locator('body').textContent(), /campus/, 'an owner sees its own slice');
  t.equal(await owner.page.getByRole('alert').count(), 0);
  await Promise.all([user.page.close(), owner.page.close()]);

  const other = createServer((_request, response) => response.end('another origin')).listen(0, '127.0.0.1');
  t.teardown(() => other.close().closeAllConnections());
  await once(other, 'listening');
  const foreign = await browser.newPage();
  await foreign.goto(`http://127.0.0.1:${(other.address() as AddressInfo).port}`);
  const opened = await foreign.evaluate(`new Promise((done) => Object.assign(
    new WebSocket('ws://${proxy.admin}/api/v1/events', ['flowprism', 'bearer.${proxy.token}']),
    { onopen: () => done(true), onerror: () => done(false) }))`);
  t.equal(opened, false, 'a page of another origin gets no stream, even with the token');
  await foreign.close();

  proxy.writeSlice('bob', `${mended}controller: ${proxy.target}\n`);
  await t.resolves(sees(/Alarm: the controller address of slice bob/), 'an alarm');

  await proxy.kill();
  await t.resolves(sees(/does not answer/), 'the error state');
  t.same([...trouble, ...user.trouble, ...owner.trouble], []);
});
