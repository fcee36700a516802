export * from './match/fields.ts';
export * from './match/match.ts';
export * from './model/actions.ts';
export * from './model/constants.ts';
export type * from './model/messages.ts';
export type * from './model/stats.ts';
