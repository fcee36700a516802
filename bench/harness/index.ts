export { Bench, type Row } from './bench.ts';
export { cpuSeconds, residentBytes, threadSeconds } from './process-usage.ts';
export { mean, median, percentile } from './statistics.ts';
