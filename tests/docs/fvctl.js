// FlowVisor's fvctl needs Python 2, and no registry offers it. This makes its calls for the commands that the manual shows.
import { readFileSync } from 'node:fs';
import { parseArgs } from 'node:util';

const { values, positionals } = parseArgs({
  options: { 'passwd-file': { type: 'string', short: 'f' }, password: { type: 'string' } },
  allowPositionals: true,
});
const pairs = (text) => text.split(',').map((pair) => pair.split('='));
const PARAMETERS = {
  'add-slice': (name, url, contact) => ({
    'slice-name': name,
    'controller-url': url,
    'admin-contact': contact,
    password: values.password,
  }),
  'add-flowspace': (name, dpid, priority, match, slices) => [
    {
      name,
      dpid,
      priority: Number(priority),
      match: Object.fromEntries(pairs(match)),
      'slice-action': pairs(slices).map(([slice, bits]) => ({
        'slice-name': slice,
        permission: Number(bits),
      })),
    },
  ],
};

const [method, ...args] = positionals;
const password = readFileSync(values['passwd-file'], 'utf8').trim();
const response = await fetch('https://localhost:8081', {
  method: 'POST',
  headers: { authorization: `Basic ${btoa(`fvadmin:${password}`)}`, 'content-type': 'application/json' },
  body: JSON.stringify({ id: 'fvctl', jsonrpc: '2.0', method, params: PARAMETERS[method](...args) }),
});
const { error, result } = await response.json();
console.log(error ?? result);
process.exitCode = error ? 1 : 0;
