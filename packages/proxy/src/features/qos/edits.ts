/** SLAs live in the slice's file, so a change through the API lasts, and reaches every node of a cluster. */
import { defaultSlaName, type SlaDocument } from '@flowprism/hybrid';
import type { SliceData } from '../../admin/documents/documents.ts';
import { defineEdit } from '../../admin/documents/edit.ts';
import { ApiError } from '../../admin/http/api-error.ts';

/** Gives whether the SLA is new. */
export const PUT_SLA = defineEdit(
  'put an SLA',
  (draft, { slice, sla }: { slice: string; sla: SlaDocument & { name: string } }) =>
    draft.edit(slice, (data) => {
      const slas = slasIn(data);
      const place = placeOf(sla.name, slas);
      slas[place < 0 ? slas.length : place] = sla;
      return place < 0;
    }),
);

export const DELETE_SLA = defineEdit(
  'delete an SLA',
  (draft, { slice, name }: { slice: string; name: string }) =>
    draft.edit(slice, (data) => {
      const slas = slasIn(data);
      const place = placeOf(name, slas);
      if (place < 0) throw new ApiError(404, `there is no SLA ${name}`);
      // An unnamed SLA is known by its place, which is about to change.
      for (let i = place + 1; i < slas.length; i++) slas[i] = { name: defaultSlaName(i), ...slas[i] };
      slas.splice(place, 1);
    }),
);

/** The file may be newer than the policy, and so have any shape. */
function slasIn(data: SliceData): SlaDocument[] {
  const section = (parent: SliceData, key: string): SliceData => {
    const value = (parent[key] ??= {});
    return typeof value === 'object' && !Array.isArray(value) ? (value as SliceData) : misshapen();
  };
  const slas: unknown = (section(section(data, 'hybrid'), 'qos').slas ??= []);
  return Array.isArray(slas) && slas.every(Boolean) ? (slas as SlaDocument[]) : misshapen();
}

function misshapen(): never {
  throw new ApiError(409, "hybrid.qos.slas in the slice's file is not a list of SLAs; mend the file first");
}

function placeOf(name: string, slas: readonly SlaDocument[]): number {
  return slas.findIndex((sla, i) => String(sla.name ?? defaultSlaName(i)) === name);
}
