import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { median } from '../../bench/harness/index.ts';
import { stream, transfer } from '../../bench/qos/iperf.ts';
import { flowsBecome, qosOf } from '../../bench/qos/testbed.ts';
import { addDelayLine, TWO_WAYS, twoWaysSlice, VIDEO } from '../../bench/qos/two-ways.ts';
import { eventually, needs, startLab, startProxy } from '../support/index.ts';

const cliOf = (proxy) => (words) => proxy.cli(...words.split(' '), '--state', proxy.stateDir);

t.test("the API and the command line edit the SLAs in the slice's file", async (t) => {
  const text =
    '# mine\ncontroller: hybrid\nflowspace: [{ allow: all }]\nhybrid:\n  qos:\n    slas:\n      - { loss: 1% }\n      - { delay: 9ms }\n';
  const proxy = await startProxy(t, {
    slices: { hybrid: text, plain: { flowspace: [{ 'read-only': 'all' }] } },
  });
  const put = async (name, body) => {
    const response = await proxy.api(`/api/v1/qos/slas/${name}`, 'PUT', body);
    return { status: response.status, ...(await response.json()) };
  };
  t.match(await put('voice', { match: 'udp', delay: '30ms' }), { status: 201, name: 'voice' });
  t.match(await put('voice', { match: 'udp', delay: '20ms' }), { status: 200 });
  t.match(await put('voice', { delay: 20 }), { status: 422, error: /write it with its unit/ });
  t.match(await put('voice', { jitter: '1ms' }), { status: 400, field: 'jitter' });
  t.match(await put('voice?slice=plain', { delay: '1ms' }), { status: 404, error: /controller: hybrid/ });

  const cli = cliOf(proxy);
  t.match(await cli('qos remove sla-1'), { code: 0 });
  t.match(await cli('qos remove sla-1'), { code: 1, stderr: /no SLA sla-1/ });
  t.match((await cli('qos slas')).stdout, /\nsla-2 .* 9ms .*\nvoice +udp .* 20ms/);
  t.match(readFileSync(join(proxy.slicesDir, 'hybrid.yaml'), 'utf8'), /^# mine[^]*name: voice/);
});

t.test(
  'a flow leaves a congested way and a slow one, and bandwidth is booked',
  needs('lab', 'iperf3', 'vde-switch', 'wirefilter'),
  async (t) => {
    const slice = twoWaysSlice({
      slas: [{ ...VIDEO, delay: '40ms', loss: undefined }],
      interval_ms: 250,
      hold_ms: 500,
    });
    const proxy = await startProxy(t, { slices: { hybrid: slice } });
    const lab = await startLab(t, { ...TWO_WAYS, controller: proxy.target });
    const [h1, h2, h3, h4] = ['h1', 'h2', 'h3', 'h4'].map((name) => lab.host(name));
    const [LINK, LEGACY] = [2, 3];
    const videoIsMetOn = (switches) =>
      flowsBecome(
        proxy,
        `video to meet its SLA over ${switches} switches`,
        ([video]) => video?.state === 'met' && video.through.length === switches,
      );
    // A busy machine may spoil one measurement, but not all of them.
    const pingIsFast = () =>
      eventually('ping to confirm the delay', async () => {
        const { timesMs } = await h1.ping(h2, { count: 5, intervalMs: 20 });
        return timesMs.length === 5 && median(timesMs) < 80;
      });

    const slow = await addDelayLine(lab, 100);
    await slow(true);
    await lab.converged();
    await eventually('the delay line to be measured', async () => {
      const legacy = (await qosOf(proxy)).links.filter((link) => link.legacy);
      return legacy.length === 2 && legacy.every(({ delayMs }) => delayMs > 90 && delayMs < 120);
    });
    t.same((await qosOf(proxy)).flows, [], 'there is no flow before its first packet');
    h1.spawn(['ping', '-q', '-i', '0.2', '-c', '1400', h2.ip]);
    t.match(await videoIsMetOn(LINK), [{ from: h1.ip, to: h2.ip, booked: 4e6 }]);

    await slow(false);
    await h3.reaches(h4);
    const rival = await stream(h3, h4, 12);
    await videoIsMetOn(LEGACY);
    await eventually('iperf3 to confirm the bandwidth', async () => {
      const { mbit, lostPercent } = await transfer(h1, h2, 1, 4);
      return mbit > 3.6 && lostPercent < 2;
    });
    t.ok((await lab.link('s1', 'b1').counters()).txBytes > 400_000, 'the stream took the legacy way');

    await rival.stop();
    await slow(true);
    await videoIsMetOn(LINK);
    await pingIsFast();

    // The link has 6 Mbit/s left, and the legacy way is too slow.
    await eventually('the legacy way to be idle', async () =>
      (await qosOf(proxy)).links.every(
        ({ legacy, state, free }) => !legacy || (state === 'up' && free > 9e6),
      ),
    );
    const cli = cliOf(proxy);
    await cli(`qos set bulk --from ${h3.ip} --to ${h2.ip} --bandwidth 7Mbit --delay 40ms`);
    const [, bulk] = await flowsBecome(proxy, 'bulk to miss', ([, bulk]) => bulk?.state === 'missed');
    t.match(bulk, { missed: { 0: 'delay', length: 1 }, through: { length: LEGACY }, booked: 7e6 });
    t.match((await cli('qos flows')).stdout, /\nbulk .* missed delay /);
    t.ok(await proxy.metric('flowprism_qos_flows_missing', { requirement: 'delay' }));
    await proxy.api('/api/v1/qos/slas/video', 'DELETE');
    await flowsBecome(
      proxy,
      'bulk to get what video had booked',
      (flows) => flows.length === 1 && flows[0].state === 'met',
    );

    await lab.link('s1', 's2').down();
    await flowsBecome(proxy, 'bulk to leave the failed link', ([bulk]) => bulk.through.length === LEGACY);
    await h3.reaches(h2);
  },
);

t.test(
  'two SLAs between hosts on legacy switches share their ports, and change them together',
  needs('lab'),
  async (t) => {
    const slas = [
      { name: 'rest', bandwidth: '1Mbit' },
      { name: 'ping', match: 'icmp', delay: '1s' },
    ];
    const slice = {
      controller: 'hybrid',
      flowspace: [{ allow: 'all' }],
      hybrid: { qos: { slas, interval_ms: 250 } },
    };
    const proxy = await startProxy(t, { slices: { hybrid: slice } });
    const lab = await startLab(t, {
      controller: proxy.target,
      switches: { s1: { openflow: '1.0' }, s2: null, s3: null },
      bridges: { b1: { protocol: 'rstp' } },
      hosts: { h1: null, h2: null },
      links: ['h1 b1', 'b1 s1', 'b1 s2', 's1 s3', 's2 s3', 's3 h2'].map((link) => link.split(' ')),
    });
    const [h1, h2] = [lab.host('h1'), lab.host('h2')];
    const states = (flows) =>
      flows
        .map(({ sla, state }) => `${sla} ${state}`)
        .sort()
        .join();

    // The narrower flow comes first: its path then draws in all of h1's packets for h2.
    h1.spawn(['ping', '-q', '-i', '0.2', '-c', '1400', h2.ip]);
    await flowsBecome(proxy, 'the first flow', ([flow]) => flow?.state === 'met' && flow.rate > 0);
    h1.spawn(['bash', '-c', `for i in $(seq 1400); do echo >/dev/udp/${h2.ip}/9; sleep 0.2; done`]);
    const before = await flowsBecome(
      proxy,
      'both flows',
      (flows) => states(flows) === 'ping met,rest met' && flows.every(({ rate }) => rate > 0),
    );
    const entry = before[0].through[1];
    t.equal(before[1].through[1], entry);

    await lab.link('b1', entry === lab.switch('s1').dpid ? 's1' : 's2').down();
    const after = await flowsBecome(
      proxy,
      'both to move',
      (flows) => states(flows) === 'ping met,rest met' && flows.every(({ through }) => through[1] !== entry),
    );
    t.ok(
      after.every(({ moves }) => moves > 0),
      'neither lost its path on the way',
    );
    await h1.reaches(h2);
  },
);
