// The ceiling for a proxy in Node: it copies bytes between each switch and the controller, and reads none.
import { connect, createServer } from 'node:net';

const server = createServer({ noDelay: true }, (from) => {
  const to = connect({ host: '127.0.0.1', port: Number(process.argv[2]), noDelay: true });
  from.pipe(to).on('error', () => from.destroy());
  to.pipe(from).on('error', () => to.destroy());
});
server.listen({ host: '127.0.0.1', port: 0, backlog: 4096 }, () =>
  console.log(`port ${server.address().port}`),
);
