import { Daemon } from './daemon.ts';
import { accepts, freePort } from './ports.ts';

/** A real controller, listening on 127.0.0.1. */
export interface Controller {
  /** What a slice or a switch takes as its controller. */
  target: string;
  daemon: Daemon;
}

async function listening(argv: (port: number) => string[]): Promise<Controller> {
  const port = await freePort();
  const daemon = new Daemon(argv(port), { env: { PYTHONUNBUFFERED: '1', PYTHONDONTWRITEBYTECODE: '1' } });
  try {
    // os-ken takes seconds to load even on an idle machine.
    await daemon.until(`a controller on port ${port}`, () => accepts(port), { timeoutMs: 90_000 });
  } catch (error) {
    await daemon.stop('SIGKILL');
    throw error;
  }
  return { target: `tcp:127.0.0.1:${port}`, daemon };
}

/** `args` are apps and options for `osken-manager`. */
export function startOsKen(...args: string[]): Promise<Controller> {
  return listening((port) => [
    'osken-manager',
    '--ofp-listen-host=127.0.0.1',
    `--ofp-tcp-listen-port=${port}`,
    ...args,
  ]);
}

/** Open vSwitch's learning switch. Its output shows each message that it sends or receives. */
export function startTestController(...args: string[]): Promise<Controller> {
  const quiet = ['--unixctl=none', '-vsyslog:off', '-vvconn:console:dbg'];
  return listening((port) => ['ovs-testcontroller', ...quiet, ...args, `ptcp:${port}:127.0.0.1`]);
}
