/** The entry of the policy thread, with every job that it can be given. */
import { parentPort } from 'node:worker_threads';
import { FOLDER_JOBS } from '../admin/documents/folder-shelf.ts';
import { SLICE_EDITS } from '../admin/documents/slice-edits.ts';
import { OPT_IN, OPT_OUT } from '../admin/opt-in/edits.ts';
import { CHANGE_RECORD, LOAD_RECORD, READ_RECORD } from '../features/cluster/records/record-jobs.ts';
import { LIMIT_FLOWS } from '../features/flowvisor/methods/config.ts';
import { FLOWSPACE_JOBS } from '../features/flowvisor/methods/flowspace.ts';
import { SLICE_JOBS } from '../features/flowvisor/methods/slices.ts';
import { DELETE_SLA, PUT_SLA } from '../features/qos/edits.ts';
import { LOAD_FOLDER } from '../runtime/policy/folder-source.ts';
import { serveJobs } from '../runtime/policy/serve-jobs.ts';
import { LOAD_FILES } from '../runtime/policy/source.ts';

serveJobs(parentPort!, [
  ...[LOAD_FILES, LOAD_FOLDER, ...FOLDER_JOBS],
  ...[LOAD_RECORD, READ_RECORD, CHANGE_RECORD],
  ...[...SLICE_EDITS, OPT_IN, OPT_OUT, PUT_SLA, DELETE_SLA],
  ...[...SLICE_JOBS, ...FLOWSPACE_JOBS, LIMIT_FLOWS],
]);
