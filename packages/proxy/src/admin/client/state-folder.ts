import { existsSync } from 'node:fs';
import { DEFAULT_CONFIG, DEFAULT_STATE } from '../../runtime/config/defaults.ts';

/** Where `serve`, started here, keeps its state. It reads that one key, since a client may not read the key files. */
export async function defaultStateFolder(): Promise<string> {
  if (!existsSync(DEFAULT_CONFIG)) return DEFAULT_STATE;
  const { readSourceFile, readYaml } = await import('@flowprism/policy');
  return String(
    readYaml<{ state?: unknown } | null>(readSourceFile(DEFAULT_CONFIG)).value?.state ?? DEFAULT_STATE,
  );
}
