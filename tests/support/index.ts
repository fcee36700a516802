export { eventually } from '@flowprism/lab';
export { connectGuest, FLOWPRISM, startController, startLab, startOvs, startProxy } from './fixtures.ts';
export { needs } from './needs.ts';
export { copySources, npm, ROOT } from './sources.ts';
