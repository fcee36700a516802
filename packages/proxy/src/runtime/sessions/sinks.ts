import type { JournalSink } from '../../engine/journal/journal.ts';

/** The same journal, read already, and whether the switch has ever been served with it. */
export function preread(sink: JournalSink): { sink: JournalSink; used: boolean } {
  const stored = [...sink.takeStored()];
  return {
    used: stored.some((batch) => batch.length > 0),
    sink: {
      takeStored: () => stored.splice(0),
      get complete() {
        return sink.complete;
      },
      get wantsSnapshot() {
        return sink.wantsSnapshot;
      },
      append: sink.append.bind(sink),
      stage: sink.stage?.bind(sink),
      replace: sink.replace.bind(sink),
      close: sink.close.bind(sink),
    },
  };
}

/**
 * For a switch whose tables were never seen. A journal of it would pass for the whole truth at the next
 * connection, and condemn whatever else the switch holds; so nothing is stored.
 */
export function discarding(sink: JournalSink): JournalSink {
  return {
    takeStored: () => [],
    complete: false,
    wantsSnapshot: false,
    discards: true,
    append: () => {},
    stage: () => {},
    replace: () => {},
    close: sink.close.bind(sink),
  };
}
