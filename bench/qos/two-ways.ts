/**
 * Two OpenFlow switches joined by a link and by a legacy way, each of 10 Mbit/s.
 *
 *     h1, h3 - s1 ------------ s2 - h2, h4
 *               \- b1 - wire -/
 */
import { join } from 'node:path';
import { eventually, type Lab, type LabSpec } from '@flowprism/lab';

export const TWO_WAYS: LabSpec = {
  switches: { s1: null, s2: { openflow: '1.0' } },
  bridges: { b1: {}, wire: { protocol: 'none' } },
  hosts: { h1: null, h2: null, h3: null, h4: null },
  links: [
    { between: ['s1:1', 's2:1'], rate: '10Mbit' },
    { between: ['s1:2', 'b1'], rate: '10Mbit' },
    ['b1', 'wire:1'],
    { between: ['wire:2', 's2:2'], rate: '10Mbit' },
    ['h1', 's1:3'],
    ['h2', 's2:3'],
    ['h3', 's1:4'],
    ['h4', 's2:4'],
  ],
};

export const VIDEO = {
  name: 'video',
  match: 'ip,nw_src=10.0.0.1,nw_dst=10.0.0.2',
  delay: '20ms',
  loss: '2%',
  bandwidth: '4Mbit',
};

/** h3 and h4 have no SLA, and keep to the link. */
export function twoWaysSlice(qos: object) {
  const paths = [{ from: '10.0.0.3', to: '10.0.0.4', via: [{ switch: 1, out: 1 }] }];
  return {
    controller: 'hybrid',
    flowspace: [{ allow: 'all' }],
    hybrid: { paths, qos: { link_rate: '10Mbit', ...qos } },
  };
}

/**
 * Builds a delay line inside the bridge `wire`, and returns the switch that puts it into the legacy way or
 * takes it out. It is made of VDE's wirefilter, since not every kernel has netem.
 */
export async function addDelayLine(lab: Lab, delayMs: number): Promise<(on: boolean) => Promise<void>> {
  const wire = lab.node('wire');
  const socket = join(lab.dir, 'vde');
  await wire.batch('ip', [
    'link add name br1 up type bridge',
    ...['near', 'far'].map((tap) => `tuntap add dev ${tap} mode tap`),
    'link set dev near master br0 up',
    'link set dev far master br1 up',
  ]);
  // Both run for as long as their standard input is open.
  wire.spawn(['vde_switch', '--hub', '--tap', 'far', '--sock', socket]);
  await eventually('the hub to listen', () => wire.run(['ls', join(socket, 'ctl')]));
  const filter = wire.spawn(['wirefilter', '-v', `${socket}:tap://near`, '-d', String(delayMs)]);
  await filter.until('the delay line', async () =>
    (await wire.run(['ip', 'link', 'show', 'near'])).includes('LOWER_UP'),
  );
  return (on) => wire.batch('ip', [`link set dev wire-eth2 master ${on ? 'br1' : 'br0'}`]);
}
