import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { removeSocket, socketName } from '../connections/socket-name.ts';

/**
 * Claims a state folder, and returns what releases it. The lock is a listening socket: the kernel ends it
 * with the process, so a crash leaves nothing to clear by hand and a reused process id fools nobody.
 */
export async function lockFolder(dir: string): Promise<() => void> {
  const { name, release } = socketName(join(dir, 'lock'));
  const server = createServer((socket) => socket.on('error', () => {}).end());
  const listen = () => once(server.listen(name), 'listening');
  try {
    await listen().catch(async (error: NodeJS.ErrnoException) => {
      if (error.code !== 'EADDRINUSE') throw error;
      if (await answers(name)) {
        throw new Error(
          `another flowprism is using the state folder ${dir}; stop it, or choose another with --state`,
        );
      }
      removeSocket(name);
      await listen();
    });
  } catch (error) {
    release();
    throw error;
  }
  return () => {
    server.close();
    release();
  };
}

async function answers(name: string): Promise<boolean> {
  const socket = connect(name);
  try {
    await once(socket, 'connect');
    return true;
  } catch (error) {
    // A holder that is too busy to accept is still there.
    return (error as NodeJS.ErrnoException).code === 'EAGAIN';
  } finally {
    socket.destroy();
  }
}
