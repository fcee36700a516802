export const DEFAULT_CONFIG = 'flowprism.yaml';
export const DEFAULT_STATE = '.flowprism';
export const DEFAULT_ADMIN = { host: '127.0.0.1', port: 9653 };
