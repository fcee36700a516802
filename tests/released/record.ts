/* Records a release that is checked out and built elsewhere. docs/proof.md says when. */
import { join } from 'node:path';
import { inScope, releaseAt } from './release.ts';
import { recordStored } from './stored/record.ts';
import { RECORDINGS } from './stored/recording.ts';
import { AT_REST, RUNNING } from './surface/areas.ts';
import { startBusyProxy } from './surface/service.ts';

const [what, root, name] = process.argv.slice(2);

if (what === 'stored' && root && name) {
  await recordStored(root, join(RECORDINGS, name));
} else if (what === 'surface' && root) {
  const release = releaseAt(root);
  for (const [area, read] of Object.entries(AT_REST)) (await read(release)).record(area);
  await inScope(async (scope) => {
    const proxy = await startBusyProxy(scope, release);
    for (const [area, read] of Object.entries(RUNNING)) (await read(proxy, release)).record(area);
  });
} else {
  console.error('Usage: node --import=tsx tests/released/record.ts surface CHECKOUT | stored CHECKOUT NAME');
  process.exitCode = 2;
}
