export { serve } from './serve.ts';
export type { Service } from './serve.ts';
