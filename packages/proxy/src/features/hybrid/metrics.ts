import { PATH_STATES } from '@flowprism/hybrid';
import type { HybridController } from '@flowprism/hybrid';
import type { Metric, Sample } from '../../admin/metrics/collectors.ts';
import type { HybridSlices } from './slices.ts';

export function hybridMetrics(slices: HybridSlices): Metric[] {
  const each = (name: string, help: string, read: (controller: HybridController) => number): Metric => ({
    name: `hybrid_${name}`,
    help,
    labels: ['slice'],
    read: () => [...slices.all].map(([slice, controller]): Sample => [{ slice }, read(controller)]),
  });
  const segments = (kind: string) => (controller: HybridController) =>
    controller.topology.segments.filter((segment) => segment.kind === kind && segment.alive).length;
  return [
    {
      name: 'hybrid_paths',
      help: 'Paths, by state.',
      labels: ['slice', 'state'],
      read: () =>
        [...slices.all].flatMap(([slice, { paths }]) => {
          const states = paths.states();
          return PATH_STATES.map((state): Sample => [
            { slice, state },
            states.filter((one) => one === state).length,
          ]);
        }),
    },
    each('hosts', 'Hosts whose place is known.', ({ hosts }) => hosts.all().length),
    each('links', 'Working links between OpenFlow switches.', segments('link')),
    each('regions', 'Legacy regions.', segments('region')),
    each(
      'problems',
      'What needs attention; `flowprism paths topology` names each.',
      ({ problems }) => problems.length,
    ),
    each('path_moves_total', 'Times that a path has left a route.', ({ paths }) => paths.moves),
    each(
      'seeds_total',
      "Frames sent to set or restore a host's ARP entry, or as native seeds.",
      ({ paths }) => paths.seeder.seeds,
    ),
    each('frames_total', 'All frames sent: seeds, probes and answers.', ({ outbox }) => outbox.sent),
    each('flow_mods_total', 'Flow-mods sent.', ({ rules }) => rules.flowMods),
  ];
}
