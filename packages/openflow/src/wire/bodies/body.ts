import type { Message } from '../../model/messages.ts';
import type { Layout } from '../bytes/layout.ts';

/** What follows a message's header. */
export type Body<M> = Omit<M, 'type' | 'xid'>;

/** The member of a union whose `Tag` can be `Value`. */
export type Tagged<Union, Tag extends keyof Union, Value> = Union extends unknown
  ? Value extends Union[Tag]
    ? Union
    : never
  : never;

/** The messages of one version: the number and the layout of each. */
export type MessageTable = {
  readonly [Type in Message['type']]?: readonly [number, Layout<Body<Tagged<Message, 'type', Type>>>];
};
