import { matchText } from '@flowprism/proxy/api';
import type { OptInView } from '@flowprism/proxy/api';
import { get, search, send, slicePath } from '../data/api.ts';
import type { PageProps } from '../data/context.ts';
import { useAction, useLoaded } from '../data/hooks.ts';
import { Badge, Card, Empty, Form, Loaded, Notice, Table } from '../parts/basics.tsx';

export function OptIn({ me, slice }: PageProps) {
  const offers = useLoaded(() => get<OptInView[]>('/opt-ins', { slice }), [slice]);
  const { done, error, run } = useAction();
  const change = (name: string, address: string, join: boolean) =>
    run(async () => {
      const path = `${slicePath(name)}/opt-ins`;
      await (join ? send('POST', path, { address }) : send('DELETE', path + search({ address })));
      offers.reload();
      return `${address} is now ${join ? 'in' : 'out of'} ${name}.`;
    });

  const offerCard = ({ slice: name, description, contact, match, open, addresses }: OptInView) => (
    <Card key={name} title={name} tools={<span class="hint">{contact}</span>}>
      <p>
        {description} It gets{' '}
        {match ? (
          <>
            the traffic that matches <code>{matchText(match)}</code>
          </>
        ) : (
          'all traffic'
        )}
        , from and to each address that is in.
      </p>
      <Table
        rows={[
          ...new Set([...(open ? (me.addresses ?? []) : []).map((each) => each.toLowerCase()), ...addresses]),
        ]}
        empty="No address is in."
        columns={{
          Address: (address) => <code>{address}</code>,
          State: (address) =>
            addresses.includes(address) ? <Badge kind="good">in</Badge> : <Badge>out</Badge>,
          ...(me.role !== 'owner' && {
            'Change#': (address: string) => (
              <button onClick={() => change(name, address, !addresses.includes(address))}>
                {addresses.includes(address) ? 'Opt out' : 'Opt in'}
              </button>
            ),
          }),
        }}
      />
      {open && (me.role === 'admin' || me.addresses?.some((each) => each.includes('/'))) && (
        <Form action="Add" submit={({ address }) => change(name, address!, true)}>
          <label>
            Address
            <input name="address" required placeholder="10.0.0.7" />
          </label>
        </Form>
      )}
    </Card>
  );
  return (
    <div class="stack narrow">
      <Notice kind="error">{error}</Notice>
      <Notice kind="good">{done}</Notice>
      <Loaded from={offers}>
        {(all) =>
          all.length > 0 ? (
            all.map(offerCard)
          ) : (
            <Card title="Opt-in">
              <Empty>
                No slice accepts opt-in. One does when its file has an <code>opt_in</code> section.
              </Empty>
            </Card>
          )
        }
      </Loaded>
    </div>
  );
}
