import { type Qos, QOS_FLOW_STATES, QOS_METRICS } from '@flowprism/hybrid';
import type { HybridSlices } from '../hybrid/slices.ts';
import type { Metric, Sample } from '../../admin/metrics/collectors.ts';

export function qosMetrics(slices: HybridSlices): Metric[] {
  const metric = (name: string, help: string, labels: string[], read: (qos: Qos) => Sample[]): Metric => ({
    name: `qos_${name}`,
    help,
    labels: ['slice', ...labels],
    read: () =>
      [...slices.all].flatMap(([slice, controller]) =>
        read(controller.extension<Qos>('qos')!).map(([own, value]): Sample => [{ slice, ...own }, value]),
      ),
  });
  return [
    metric('flows', 'Flows that have an SLA, by state.', ['state'], (qos) => {
      const flows = qos.flowStatuses();
      return QOS_FLOW_STATES.map((state) => [{ state }, flows.filter((flow) => flow.state === state).length]);
    }),
    metric('flows_missing', 'Flows whose path misses this requirement.', ['requirement'], (qos) => {
      const missed = qos.flowStatuses().flatMap((flow) => flow.missed);
      return QOS_METRICS.map((requirement) => [
        { requirement },
        missed.filter((each) => each === requirement).length,
      ]);
    }),
    metric('moves_total', 'Times that a flow has changed its path.', [], (qos) => [[{}, qos.counters.moves]]),
    metric('probes_total', 'Probes sent to measure delay and loss.', [], (qos) => [
      [{}, qos.counters.probes],
    ]),
    metric('turned_away_total', 'Packets of new flows that met a full flow table.', [], (qos) => [
      [{}, qos.counters.turnedAway],
    ]),
  ];
}
