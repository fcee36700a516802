import type { Explanation, SwitchView } from '@flowprism/proxy/api';
import { useState } from 'preact/hooks';
import { colourOf, linkTo, short } from '../data/context.ts';
import type { PageProps } from '../data/context.ts';
import { useApi } from '../data/hooks.ts';
import { Badge, Card, Empty, Form, Loaded, Swatch, Table } from '../parts/basics.tsx';

const VERDICTS = {
  owner: 'owns it',
  outranked: 'allows it, at a lower priority',
  reader: 'may watch it',
  denied: 'denies it',
  'no-match': 'has no rule that matches',
  'outside-topology': 'lacks this switch or port',
  disabled: 'is disabled',
};

export function Explain({ slices }: PageProps) {
  const [question, ask] = useState<Record<string, string>>();
  const dpids = useApi<SwitchView[]>('/switches', {}, Infinity).data?.map(({ dpid }) => short(dpid));
  // It is only suggested: the list may come while the user is typing, and a value would join what they type.
  const first = dpids?.[0];
  return (
    <Card title="Who owns this packet?">
      <Form action="Explain" submit={(values) => ask({ ...values, switch: values.switch || first! })}>
        <label>
          Switch
          <input name="switch" list="switches" required={!first} size={20} placeholder={first ?? '0x1'} />
        </label>
        <datalist id="switches">
          {dpids?.map((dpid) => (
            <option value={dpid} />
          ))}
        </datalist>
        <label class="grow">
          Packet
          <input name="packet" required defaultValue="in_port=1,tcp,nw_src=10.0.0.5,tp_dst=80" />
        </label>
      </Form>
      {question ? (
        <Answer question={question} slices={slices} />
      ) : (
        <Empty>Write the packet as for ovs-ofctl. Fields that you leave out are zero.</Empty>
      )}
    </Card>
  );
}

function Answer({ question, slices }: { question: Record<string, string>; slices: readonly string[] }) {
  return (
    <Loaded from={useApi<Explanation>('/explain', question)}>
      {({ owner, slices: standings }) => (
        <>
          <p class="answer" role="status">
            {owner ? (
              <>
                <strong>{owner}</strong> owns it.
              </>
            ) : (
              'Nobody owns it, so it is dropped.'
            )}
          </p>
          <Table
            rows={standings}
            empty="There are no slices."
            columns={{
              Slice: ({ name }) => <Swatch colour={colourOf(slices, name)}>{name}</Swatch>,
              Verdict: ({ verdict }) => (
                <Badge kind={verdict === 'owner' ? 'good' : undefined}>{VERDICTS[verdict]}</Badge>
              ),
              'Priority#': ({ rule }) => rule?.priority,
              Rule: ({ name, rule }) =>
                rule && (
                  <a href={linkTo('slices', name)}>
                    line {rule.line}
                    {rule.name && ` (${rule.name})`}
                  </a>
                ),
            }}
          />
        </>
      )}
    </Loaded>
  );
}
