/** How a thousand switches divide among three nodes, through a crash, a return and a drain. */
import { eventually } from '@flowprism/lab';
import type { Bench, Row } from '../harness/index.ts';
import { Fleet, PATIENCE } from './fleet.ts';

export function spread(bench: Bench): Promise<void> {
  return Fleet.run(bench, async (fleet) => {
    const { nodes, responder } = fleet;
    const size = bench.quick ? 200 : 1_000;
    const rows: Row[] = [];
    const step = async (name: string, work: () => Promise<unknown>) => {
      const started = performance.now();
      await work();
      await fleet.served();
      const seconds = (performance.now() - started) / 1000;
      const loads = await fleet.loads();
      rows.push({
        Until: name,
        Seconds: seconds,
        ...Object.fromEntries(nodes.map((node, index) => [node.name, loads[index]])),
      });
    };
    const even = (among: number) =>
      eventually(
        'an even spread',
        async () => {
          const loads = (await fleet.loads()).slice(0, among);
          const total = loads.reduce((sum, load) => sum + load);
          return (
            total === size && Math.max(...loads) - Math.min(...loads) <= Math.max(1, (0.01 * size) / among)
          );
        },
        { ...PATIENCE, intervalMs: 500 },
      );
    const protectedAgain = () =>
      eventually(
        'every journal to have a standby',
        async () => {
          const unprotected = await Promise.all(
            nodes.map((node) => node.metric('flowprism_cluster_switches_unreplicated')),
          );
          return (
            unprotected.every((count) => count === 0) &&
            nodes.every((node) => fleet.connections.get(node)!.size === size)
          );
        },
        PATIENCE,
      );

    await step('all have connected and are served', () => fleet.grow(size));
    await step('they are even', () => even(3));
    await protectedAgain();
    await step('n3 is killed, and all are served again', async () => {
      await nodes[2]!.kill();
      await eventually('the controller to lose switches', () => responder.sockets.size < size);
    });
    await step('n3 has started again, and they are even', () => nodes[2]!.start().then(() => even(3)));
    await protectedAgain();
    await step('n3 is drained', () => nodes[2]!.command('drain', 'n3'));
    bench.table(`${size.toLocaleString('en-US')} emulated switches, each connected to three nodes`, rows);
  });
}
