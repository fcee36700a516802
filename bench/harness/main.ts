import { Bench } from './bench.ts';

const [name, ...args] = process.argv.slice(2) as [string, ...string[]];
const suite = (await import(`../${name}/index.ts`)) as {
  about?: string;
  default(bench: Bench): Promise<void>;
};
const bench = new Bench(name, args);

if (suite.about) bench.progress(suite.about);
if (args.includes('--help')) process.exit(0);
try {
  await suite.default(bench);
  bench.finish();
} catch (error) {
  console.error(error);
  // Labs and daemons end with this process.
  process.exit(1);
}
