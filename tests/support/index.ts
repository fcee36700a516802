export { eventually } from '@flowprism/lab';
export { FLOWPRISM, startLab, startOvs, startProxy } from './fixtures.ts';
export { needs } from './needs.ts';
