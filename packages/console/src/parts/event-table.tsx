import { describeEvent } from '@flowprism/proxy/api';
import type { ApiEvent } from '@flowprism/proxy/api';
import { short } from '../data/context.ts';
import { Badge, Table } from './basics.tsx';

export function EventTable({ events, empty }: { events: readonly ApiEvent[]; empty: string }) {
  const isBad = ({ type, valid }: ApiEvent) => type === 'refusal' || type === 'alarm' || valid === false;
  return (
    <Table
      rows={events}
      empty={empty}
      columns={{
        Time: ({ time }) => <time dateTime={time}>{new Date(time!).toTimeString().slice(0, 8)}</time>,
        Kind: (event) => <Badge kind={isBad(event) ? 'error' : undefined}>{event.type}</Badge>,
        Slice: ({ slice }) => slice,
        Switch: ({ dpid }) => dpid && short(dpid),
        What: (event) => {
          const [first, ...rest] = describeEvent(event).split('\n');
          return (
            <>
              <code>{first}</code>
              {rest.map((line) => (
                <div class="reason">{line}</div>
              ))}
            </>
          );
        },
      }}
    />
  );
}
