import { bitsOf, prefixKey, prefixOf } from './prefix.ts';
import type { Address, Prefix } from './prefix.ts';

/** Values by prefix, with longest-prefix look-up: one hash table, probed once for each length in use. */
export class PrefixMap<Value> {
  private readonly entries = new Map<string, Value>();
  /** How many entries have each length, for each family. */
  private readonly lengths = { 32: new Uint32Array(33), 128: new Uint32Array(129) };

  get size(): number {
    return this.entries.size;
  }

  get(prefix: Prefix): Value | undefined {
    return this.entries.get(prefixKey(prefix));
  }

  set(prefix: Prefix, value: Value): void {
    const before = this.entries.size;
    this.entries.set(prefixKey(prefix), value);
    if (this.entries.size > before) this.lengths[bitsOf(prefix.address)][prefix.length]!++;
  }

  delete(prefix: Prefix): void {
    if (this.entries.delete(prefixKey(prefix))) this.lengths[bitsOf(prefix.address)][prefix.length]!--;
  }

  /** The value of the longest prefix that holds `address` and has at most `maxLength` bits. */
  longest(address: Address, maxLength: number = bitsOf(address)): Value | undefined {
    const lengths = this.lengths[bitsOf(address)];
    for (let length = maxLength; length >= 0; length--) {
      const value = lengths[length] === 0 ? undefined : this.get(prefixOf(address, length));
      if (value !== undefined) return value;
    }
    return undefined;
  }

  /** Live: it survives changes to the map, and reaches the entries added meanwhile. */
  values(): IterableIterator<Value> {
    return this.entries.values();
  }
}
