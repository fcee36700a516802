import { useState } from 'preact/hooks';
import type { EntryView, FlowView, SwitchView } from '@flowprism/proxy/api';
import { search, send } from '../data/api.ts';
import { colourOf, short } from '../data/context.ts';
import type { PageProps } from '../data/context.ts';
import { useApi, useLoaded } from '../data/hooks.ts';
import { Card, Loaded, Swatch, Table } from '../parts/basics.tsx';

const LIMIT = 500;

/** Lets a line break after a comma, and not inside a field. */
const breakable = (text: string) =>
  text.split(/(?<=[, ])/).map((part) => <span class="unbroken">{part}</span>);

export function Flows({ slice, slices }: PageProps) {
  const [dpid, setDpid] = useState('');
  const [words, setWords] = useState('');
  const [installed, setInstalled] = useState(false);
  const switches = useApi<SwitchView[]>('/switches', { slice }, 10_000);
  const flows = useLoaded(async () => {
    const response = await send('GET', `/flows${search({ slice, switch: dpid, limit: LIMIT })}`);
    return {
      rows: (await response.json()) as FlowView[],
      total: Number(response.headers.get('x-total-count')),
    };
  }, [slice, dpid]);
  const entryText = ({ table, priority, match, actions }: EntryView) =>
    `table=${table} priority=${priority} ${match} actions=${actions}`;

  const tools = (
    <div class="tools">
      <input
        type="search"
        aria-label="Filter"
        placeholder="Filter: tp_dst=80"
        value={words}
        onInput={(event) => setWords(event.currentTarget.value)}
      />
      <select aria-label="Switch" value={dpid} onChange={(event) => setDpid(event.currentTarget.value)}>
        <option value="">All switches</option>
        {switches.data?.map((each) => (
          <option value={each.dpid}>{short(each.dpid)}</option>
        ))}
      </select>
      <label class="inline">
        <input
          type="checkbox"
          checked={installed}
          onChange={(event) => setInstalled(event.currentTarget.checked)}
        />
        As installed
      </label>
    </div>
  );
  return (
    <Card title="Flows" tools={tools}>
      <Loaded from={flows}>
        {({ rows, total }) => (
          <>
            <Table
              rows={rows.filter((row) => entryText(row).includes(words.trim()))}
              empty={rows.length > 0 ? 'No flow fits the filter.' : 'No controller has written a flow here.'}
              columns={{
                Slice: (row) => <Swatch colour={colourOf(slices, row.slice)}>{row.slice}</Swatch>,
                Switch: (row) => short(row.dpid),
                'Table#': (row) => row.table,
                'Priority#': (row) => row.priority,
                Match: (row) => (
                  <>
                    <code>{breakable(row.match)}</code>
                    {installed &&
                      row.installed.map((entry) => (
                        <code class="installed">{breakable(entryText(entry))}</code>
                      ))}
                  </>
                ),
                Actions: (row) => <code>{breakable(row.actions)}</code>,
                'Entries#': (row) => row.installed.length,
                'Packets#': (row) => row.packets?.toLocaleString() ?? 'unknown',
                'Bytes#': (row) => row.bytes?.toLocaleString() ?? 'unknown',
              }}
            />
            {total > rows.length && (
              <p class="hint">
                These are {rows.length} of {total.toLocaleString()} rules. Choose a slice or a switch, or use{' '}
                <code>flowprism flows</code>.
              </p>
            )}
          </>
        )}
      </Loaded>
    </Card>
  );
}
