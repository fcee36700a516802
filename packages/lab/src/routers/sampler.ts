import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Host } from '../network/host.ts';
import type { Daemon } from '../processes/daemon.ts';

export const SFLOW_PORT = 6343;
const LOG_GROUP = 5;

/** An sFlow exporter: nftables picks one forwarded packet in `rate`, and pmacct sends it to the agent. */
export async function startSampler(router: Host, rate: number): Promise<Daemon> {
  const file = join(router.sandbox.dir, `${router.name}.uacctd.conf`);
  const settings = {
    plugins: 'sfprobe',
    uacctd_group: LOG_GROUP,
    uacctd_nl_size: 1 << 20,
    snaplen: 1600,
    uacctd_ext_sampling_rate: rate,
    sfprobe_receiver: `127.0.0.1:${SFLOW_PORT}`,
    sfprobe_agentip: '127.0.0.1',
  };
  writeFileSync(
    file,
    Object.entries(settings)
      .map(([key, value]) => `${key}: ${value}\n`)
      .join(''),
  );
  const exporter = router.spawn(['uacctd', '-f', file]);
  await exporter.waitFor(/Successfully connected Netlink NFLOG/);
  const chain = `type filter hook forward priority -10; numgen random mod ${rate} 0 log group ${LOG_GROUP};`;
  await router.run(['nft', `table inet sampling { chain sample { ${chain} }; }`]);
  return exporter;
}
