/** Redraws docs/console.png from the hybrid example: `node --import tsx tests/console/screenshot.ts [FOLDER]`. A folder gets every page. */
import { readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { Lab, ProxyProcess, startTestController } from '@flowprism/lab';
import { parse } from 'yaml';
import { FLOWPRISM } from '../support/index.ts';
import { launch, signIn } from './browser.ts';

const example = (name: string) => readFileSync(`examples/hybrid/${name}.yaml`, 'utf8');
const [folder] = process.argv.slice(2);
const controller = await startTestController('--max-idle=3');
const limits = 'limits: { flows: 30, messages_per_second: 50, new_flows_per_second: 25 }\n';
const guest = `${example('slices/guest').replace(/tcp:\S+/, controller.target)}${limits}opt_in: { match: { tcp_port: 80 } }\n`;
const proxy = await new ProxyProcess({
  program: FLOWPRISM,
  slices: { campus: example('slices/hybrid'), research: guest },
}).start();
const lab = await Lab.up({ ...parse(example('lab')), controller: proxy.target });
const browser = await launch();
try {
  for (const name of ['h1', 'h3', 'h4', 'h5'])
    await lab.host(name).reaches(lab.host('h2'), { timeoutMs: 90_000 });
  const { page, trouble } = await signIn(browser, proxy, proxy.token, {
    viewport: { width: 1360, height: 800 },
  });
  for (let round = 0; round < 12; round++) {
    await lab.host('g1').reaches(lab.host('g2'));
    for (let i = 0; i < round % 5; i++)
      await proxy
        .ofctl(
          'research',
          7,
          'add-flow',
          `hard_timeout=20,tcp,tp_dst=${8000 + 5 * round + i},actions=output:3`,
        )
        .catch(() => {});
    await sleep(2000);
  }
  await proxy.ofctl('research', 7, 'add-flow', 'tcp,tp_dst=80,actions=output:1').catch(() => {});
  await sleep(3000);
  await page.screenshot({ path: 'docs/console.png', fullPage: true });
  for (const name of folder
    ? ['flows', 'events', 'explain', 'routers', 'opt-in', 'slices?slice=research']
    : []) {
    await page.goto(`${proxy.url}/#/${name}`);
    await sleep(2000);
    if (name === 'flows') await page.getByLabel('As installed').check();
    if (name === 'explain') await page.getByRole('button', { name: 'Explain' }).click();
    if (name.startsWith('slices'))
      await page.getByLabel('Slice file', { exact: true }).fill(guest.replace('priority', 'prority'));
    await sleep(2000);
    await page.screenshot({ path: `${folder}/${name.split('?')[0]}.png` });
  }
  if (trouble.length > 0) throw new Error(trouble.join('\n'));
} finally {
  await Promise.all([browser.close(), lab.down(), proxy.stop(), controller.daemon.stop()]);
}
