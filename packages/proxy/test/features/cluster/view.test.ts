import t from 'tap';
import { ClusterView } from '../../../src/features/cluster/api/view.ts';

/** The view of node a, which asks node b through JSON. Each node has the switch of its own name. */
function twoNodes() {
  const handlers = new Map();
  const sent = [];
  const viewOf = (name) => {
    const local = {
      switches: async () => [{ dpid: name }],
      losses: async (files) => files.map(({ file, bytes }) => ({ dpid: name, file, text: String(bytes) })),
    };
    const peers = {
      others: ['b'],
      watch() {},
      handle: (topic, handler) => handlers.set(`${name} ${topic}`, handler),
      call(node, topic, value) {
        sent.push(JSON.parse(JSON.stringify(value)));
        return handlers.get(`${node} ${topic}`)({ value: sent.at(-1) });
      },
    };
    return new ClusterView(local, { name, directory: { owners: new Map() } }, peers, {});
  };
  viewOf('b');
  return { view: viewOf('a'), sent };
}

t.test("a dry run's files reach every node, in the form that earlier releases read", async (t) => {
  const { view, sent } = twoNodes();
  const losses = await view.losses([{ file: 'x.yaml', bytes: Buffer.from('é') }]);
  t.same(
    losses,
    ['a', 'b'].map((dpid) => ({ dpid, file: 'x.yaml', text: 'é' })),
  );
  t.same(sent, [[{ file: 'x.yaml', base64: 'w6k=' }]]);
});

t.test('one switch is found among nodes that list all of theirs', async (t) => {
  t.same(await twoNodes().view.switches({ dpid: 'b' }), [{ dpid: 'b', node: 'b' }]);
});
