// Bodies and answers that are too long to be read or written in one turn.
import t from 'tap';
import { startProxy } from '../support/index.ts';
import { clientOf, fileOf, issue } from './rig.ts';

t.setTimeout(120_000);

const flowspace = Array.from({ length: 2000 }, (_, i) => ({
  name: `règle ${i}`,
  allow: { dl_type: '0x0800', nw_src: `10.0.${i >> 8}.${i & 255}` },
  flowvisor: { id: i + 1, permission: 6 },
}));
const names = (rules) => rules.map(({ name }) => name).join();

await t.test('a slice of many rules', async (t) => {
  const proxy = await startProxy(t, { slices: {}, config: { flowvisor: '127.0.0.1:0' } });
  const admin = clientOf(proxy, proxy.token);
  const put = await admin('PUT', '/slices/big', { flowspace });
  t.equal(put.status, 201);
  t.ok(put.headers.get('etag'));
  t.ok(put.text === JSON.stringify({ name: 'big', flowspace }), 'comes back as it was sent');

  const listed = await admin('GET', '/flowspace');
  t.equal(listed.headers.get('transfer-encoding'), 'chunked');
  t.equal(listed.headers.get('content-type'), 'application/json; charset=utf-8');
  t.ok(names(listed.body) === names(flowspace));

  const yaml = await admin('GET', '/slices/big', undefined, { accept: 'application/yaml' });
  t.equal(yaml.headers.get('content-type'), 'application/yaml; charset=utf-8');
  t.ok(yaml.text === fileOf(proxy, 'big'));

  const [{ detail }] = (await admin('GET', '/audit')).body;
  t.equal(detail, `${JSON.stringify({ flowspace }).slice(0, 4096)}...`);

  const { flowvisor } = await proxy.logged(({ msg }) => msg === 'ready');
  const call = async (method) => {
    const headers = { authorization: `Basic ${btoa(`fvadmin:${proxy.token}`)}` };
    const body = JSON.stringify({ method, params: {} });
    return (await (await fetch(`http://${flowvisor}`, { method: 'POST', headers, body })).json()).result;
  };
  t.ok(names(await call('list-flowspace')) === names(flowspace));
  const saved = await call('save-config');
  t.ok(names(JSON.parse(saved).FlowSpaceRule) === names(flowspace));
  t.ok(saved === JSON.stringify(JSON.parse(saved), null, 2));
});

await t.test('tokens that are issued at once are all saved', async (t) => {
  const proxy = await startProxy(t, { slices: {} });
  const issued = await Promise.all(Array.from({ length: 20 }, () => issue(proxy, { role: 'admin' })));
  await proxy.restart();
  for (const { token, id } of issued) t.equal((await clientOf(proxy, token)('GET', '/me')).body.id, id);
});
