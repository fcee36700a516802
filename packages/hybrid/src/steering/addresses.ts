import { createHash } from 'node:crypto';
import type { PortId } from '../switches/ports.ts';

/** Unicast, locally administered, and clear of the 02 that virtual machines and containers favour. */
export const DEFAULT_PREFIX = 0x0e;

/**
 * Hands out the fictitious MAC addresses: magnets and labels. Each is a digest of what it stands for, so
 * a restarted controller finds the same ones on the wire. A digest that is taken is drawn again.
 */
export class Addresses {
  private readonly byKey = new Map<string, number>();
  private readonly byMac = new Map<number, string>();
  private readonly touched = new Set<string>();

  private slice = '';
  private prefix: Buffer = Buffer.from([DEFAULT_PREFIX]);

  /** `isReal` knows the addresses of hosts. */
  constructor(private readonly isReal: (mac: number) => boolean) {}

  /** Before the first address is drawn. `prefix` is one to three bytes. */
  begin(slice: string, prefix: Buffer): void {
    this.slice = slice;
    this.prefix = prefix;
  }

  /** Draws frames through a legacy region to this port. Every subpath that ends there shares it. */
  magnet(port: PortId): number {
    return this.named(`magnet ${port}`);
  }

  /** The sender of ARP probes on ports that lead straight to a host. */
  get locator(): number {
    return this.named('locator');
  }

  /** The address with which the bridge nearest to a host is found. */
  get sounder(): number {
    return this.named('sounder');
  }

  label(key: string): number {
    return this.named(`label ${key}`);
  }

  owns(mac: number): boolean {
    return this.byMac.has(mac);
  }

  /** The port whose magnet this is. */
  portOf(mac: number): PortId | undefined {
    const key = this.byMac.get(mac);
    return key?.startsWith('magnet ') ? key.slice('magnet '.length) : undefined;
  }

  /** Frees the labels that are not in use, and were not asked for since the last call. */
  collect(inUse: ReadonlySet<number>): void {
    for (const [mac, key] of this.byMac) {
      if (!key.startsWith('label ') || inUse.has(mac) || this.touched.has(key)) continue;
      this.byMac.delete(mac);
      this.byKey.delete(key);
    }
    this.touched.clear();
  }

  private named(key: string): number {
    this.touched.add(key);
    let mac = this.byKey.get(key);
    for (let draw = 0; mac === undefined; draw++) {
      const bytes = createHash('sha1').update(`${this.slice}\n${key}\n${draw}`).digest();
      this.prefix.copy(bytes);
      const candidate = bytes.readUIntBE(0, 6);
      if (this.byMac.has(candidate) || this.isReal(candidate)) continue;
      this.byKey.set(key, (mac = candidate));
      this.byMac.set(mac, key);
    }
    return mac;
  }
}
