export { serve } from './cli/serve.ts';
export type { Service } from './cli/serve.ts';
