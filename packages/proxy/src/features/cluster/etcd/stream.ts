import type { IDuplexStream } from 'etcd3';

export interface Stream<Request> {
  write(request: Request): void;
  close(): void;
}

/** A gRPC stream that can be written to while it opens. `lost` is called once at most, and never after `close`. */
export function openStream<Request, Response>(
  opening: Promise<IDuplexStream<Request, Response>>,
  receive: (response: Response) => void,
  lost: () => void,
): Stream<Request> {
  let open = true;
  const use = (work: (stream: IDuplexStream<Request, Response>) => void) =>
    void opening.then(work).catch(fail);
  const close = () => {
    open = false;
    use((stream) => stream.cancel());
  };
  const fail = () => {
    if (!open) return;
    close();
    lost();
  };
  use((stream) => {
    stream.on('data', (response) => open && receive(response));
    stream.on('error', fail).on('end', fail);
  });
  return { write: (request) => use((stream) => open && stream.write(request)), close };
}
