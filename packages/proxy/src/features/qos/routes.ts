import { type Qos, SLA_SCHEMA, type SlaDocument } from '@flowprism/hybrid';
import type { Api } from '../../admin/api.ts';
import { noSuchSlice } from '../../admin/documents/documents.ts';
import { ApiError, badField } from '../../admin/http/api-error.ts';
import { SLICE } from '../../admin/http/schemas.ts';
import { isHybrid } from '../hybrid/slices.ts';
import type { HybridSlices } from '../hybrid/slices.ts';
import { DELETE_SLA, PUT_SLA } from './edits.ts';
import { qosMetrics } from './metrics.ts';
import { QOS_STATUS } from './schemas.ts';

interface SlaCall {
  params: { name: string };
  query: { slice?: string };
}

export function qosRoutes({ route, proxy, documents, metrics }: Api, hybrid: HybridSlices): void {
  metrics.add(qosMetrics(hybrid));

  /** The slice may go unnamed while only one is hybrid. */
  function hybridSlice(given: string | undefined): string {
    const names = proxy.policy.slices.filter(isHybrid).map(({ name }) => name);
    if (given === undefined && names.length > 1) badField('slice', `name one of ${names.join(', ')}`);
    if (given !== undefined && !proxy.policy.slice(given)) noSuchSlice(given);
    const name = given ?? names[0];
    if (name !== undefined && names.includes(name)) return name;
    throw new ApiError(404, 'QoS routing needs an enabled slice with controller: hybrid');
  }

  route<Pick<SlaCall, 'query'>>({
    method: 'GET',
    path: '/qos',
    summary: "A hybrid slice's SLAs, the state of their flows, and the measured links",
    roles: ['owner'],
    query: { slice: SLICE },
    response: QOS_STATUS,
    handle: ({ query }) => {
      const slice = hybridSlice(query.slice);
      const qos = hybrid.get(slice)?.extension<Qos>('qos');
      if (!qos) throw new ApiError(503, `the controller of the slice ${slice} does not run on this node`);
      return { slice, ...qos.snapshot() };
    },
  });

  route<SlaCall & { body: SlaDocument }>({
    method: 'PUT',
    path: '/qos/slas/:name',
    summary: "Add an SLA to the slice's file, or replace it",
    query: { slice: SLICE },
    body: SLA_SCHEMA,
    response: SLA_SCHEMA,
    handle: async ({ caller, params: { name }, query, body, reply }) => {
      if ((body.name ?? name) !== name) badField('name', `must be ${name}, as in the address`);
      const sla = { name, ...body };
      if (await documents.write(PUT_SLA, { slice: hybridSlice(query.slice), sla }, caller))
        void reply.code(201);
      return sla;
    },
  });

  route<SlaCall>({
    method: 'DELETE',
    path: '/qos/slas/:name',
    summary: "Remove an SLA from the slice's file. Its flows return to the spanning tree",
    query: { slice: SLICE },
    handle: async ({ caller, params: { name }, query }) => {
      await documents.write(DELETE_SLA, { slice: hybridSlice(query.slice), name }, caller);
    },
  });
}
