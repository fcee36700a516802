import { useState } from 'preact/hooks';
import type { ApiEvent } from '@flowprism/proxy/api';
import type { PageProps } from '../data/context.ts';
import { useEvents } from '../data/hooks.ts';
import { Card, Loaded } from '../parts/basics.tsx';
import { EventTable } from '../parts/event-table.tsx';

export function Events({ slice }: PageProps) {
  const [trace, setTrace] = useState(false);
  const [frozen, freeze] = useState<ApiEvent[]>();
  const events = useEvents({ slice, trace: trace && slice !== undefined });
  const tools = (
    <div class="tools">
      <label class="inline">
        <input
          type="checkbox"
          disabled={!slice}
          checked={trace && !!slice}
          onChange={(event) => setTrace(event.currentTarget.checked)}
        />
        {slice ? 'Trace each message' : 'Choose a slice to trace its messages'}
      </label>
      <button onClick={() => freeze(frozen ? undefined : events.data)}>{frozen ? 'Resume' : 'Pause'}</button>
    </div>
  );
  return (
    <Card title="Events" tools={tools}>
      <Loaded from={events}>
        {(live) => (
          <EventTable
            events={(frozen ?? live).filter(({ type }) => type !== 'router.changed')}
            empty="Nothing has happened yet."
          />
        )}
      </Loaded>
    </Card>
  );
}
