import { IncomingMessage } from 'node:http';

const wanted = new WeakSet<IncomingMessage>();

/**
 * Node hands every request with an Upgrade header to the `upgrade` listener. Java's client and `curl --http2`
 * offer h2c on plain requests, and those must be answered as if they had not.
 */
export class WebSocketOnlyRequest extends IncomingMessage {
  get upgrade(): boolean {
    return wanted.has(this) && this.headers.upgrade?.toLowerCase() === 'websocket';
  }

  set upgrade(offered: boolean) {
    if (offered) wanted.add(this);
    else wanted.delete(this);
  }
}
