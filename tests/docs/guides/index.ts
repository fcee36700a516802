import { isShell, PAGES, readPage } from '../page.ts';
import type { Guide } from '../reader.ts';
import {
  api,
  cluster,
  controllers,
  isolation,
  migration,
  plainGuide,
  slices,
  webConsole,
} from './administering.ts';
import { operations, readme } from './installing.ts';
import { hybrid, lab, planner, qos, researchers, routers } from './networks.ts';

/** Each group of pages has a test file, so that none of those runs for long. */
export const GUIDES = {
  readme: { 'README.md': readme },
  operations: { 'docs/operations.md': operations },
  lab: { 'docs/lab.md': lab, 'docs/researchers.md': researchers, 'docs/routers.md': routers },
  hybrid: { 'docs/hybrid.md': hybrid, 'docs/qos.md': qos, 'docs/planner.md': planner },
  others: {
    'docs/slices.md': slices,
    'docs/api.md': api,
    'docs/console.md': webConsole,
    'docs/isolation.md': isolation,
    'docs/controllers.md': controllers,
    'docs/cluster.md': cluster,
    'docs/migration.md': migration,
  } as Record<string, Guide>,
};

// A page that gains its first shell block is run from then on.
const guided = Object.values(GUIDES).flatMap(Object.keys);
for (const file of PAGES.filter((each) => !guided.includes(each))) {
  if ((await readPage(file)).blocks.some(isShell)) GUIDES.others[file] = plainGuide;
}
