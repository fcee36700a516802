/** What a slice has on a router, counting the changes that the router has not answered yet. */
export class Ledger<Entry> {
  /** As it will be if every change succeeds. Quotas and deletes go by this. */
  readonly entries = new Map<string, Entry>();
  private readonly unsettled = new Map<string, { changes: number; confirmed: Entry | undefined }>();

  /** Records a change; no entry means a delete. Call the result with the router's answer, in order. */
  change(key: string, entry: Entry | undefined): (succeeded: boolean) => void {
    const state = this.unsettled.get(key) ?? { changes: 0, confirmed: this.entries.get(key) };
    this.unsettled.set(key, state);
    state.changes++;
    this.put(key, entry);
    return (succeeded) => {
      if (succeeded) state.confirmed = entry;
      if (--state.changes > 0) return;
      this.unsettled.delete(key);
      this.put(key, state.confirmed);
    };
  }

  private put(key: string, entry: Entry | undefined): void {
    if (entry === undefined) this.entries.delete(key);
    else this.entries.set(key, entry);
  }
}
