import { Etcd3 } from 'etcd3';
import type { IOptions } from 'etcd3';
import type { EtcdSettings } from '../settings.ts';

type Policy = NonNullable<NonNullable<IOptions['faultHandling']>['global']>;

/** The library would retry blindly, and shun a member for seconds after it is back. `Etcd` decides both. */
const ONCE = { execute: (work: () => unknown) => Promise.resolve().then(work) } as unknown as Policy;
const LOGIN_MS = 3_000;

/** The connection to one member of etcd. */
export class Member {
  readonly url: string;
  /** When it last proved that it is in touch with etcd's leader; 0 after a failure. */
  heardAt = 0;
  readonly #settings: EtcdSettings;
  #client: Etcd3 | undefined;

  constructor(url: string, settings: EtcdSettings) {
    this.url = url;
    this.#settings = settings;
  }

  get client(): Etcd3 {
    const { tls, login } = this.#settings;
    return (this.#client ??= new Etcd3({
      hosts: this.url,
      credentials: tls && { rootCertificate: tls.ca, certChain: tls.cert, privateKey: tls.key },
      auth: login && { ...login, callOptions: () => ({ deadline: Date.now() + LOGIN_MS }) },
      faultHandling: { host: () => ONCE, global: ONCE },
      grpcOptions: {
        'grpc.enable_http_proxy': 0,
        'grpc.use_local_subchannel_pool': 1,
        'grpc.initial_reconnect_backoff_ms': 200,
        'grpc.max_reconnect_backoff_ms': 500,
        'grpc.max_receive_message_length': -1,
      },
    }));
  }

  /** Drops the connection: after a silent cut, TCP would take far longer to resume than a new one to open. */
  reset(): void {
    this.heardAt = 0;
    this.#client?.close();
    this.#client = undefined;
  }
}
