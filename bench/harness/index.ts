export { Bench, type Row } from './bench.ts';
export { mean, median, percentile } from './statistics.ts';
