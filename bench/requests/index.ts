import type { Bench } from '../harness/index.ts';
import { priorities } from './priorities.ts';
import { rates } from './rates.ts';
import { scaling } from './scaling.ts';

export const about = `Each kind of flow-mod, on tables that grow. Parts: rates, scaling, priorities.
  --only=flat10,flat13,pipeline,direct,baseline   subjects
  --kinds=add,...  --searches=dump-mac,...  --orders=random,...   cases of each part
  --rules=N  --rounds=N  --priorities=N
  --baseline=PATH/dist/cli.js  --other=NAME,HOST:PORT,CONTROLLER_PORT`;

export default async function (bench: Bench): Promise<void> {
  await bench.parts({
    rates: () => rates(bench),
    scaling: () => scaling(bench),
    priorities: () => priorities(bench),
  });
}
