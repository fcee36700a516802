/** The `tls` section: it names files, and the listeners and dialers get their contents. */
import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { createSecureContext } from 'node:tls';
import type { Path } from '@flowprism/policy';

/** A feature that listens adds its own key. */
export const TLS_USES = ['admin', 'switches', 'guests'] as const;
type Part = 'cert' | 'key' | 'ca';
export type TlsFiles = Partial<Record<Part, string>> & { verify_name?: boolean };
export type TlsMaterial = Partial<Record<Part, Buffer>> & { checkServerIdentity?: () => undefined };

/** Reads the files and tries them together, so that a bad one is found at its line and not at a handshake. */
export function readTls(
  { verify_name: verifyName = true, ...files }: TlsFiles,
  locate: (file: string) => string,
  fault: (path: Path, message: string) => void,
): TlsMaterial {
  const material: TlsMaterial = verifyName ? {} : { checkServerIdentity: () => undefined };
  if (!verifyName && !files.ca)
    fault(['verify_name'], 'without the name, only an authority of your own proves anything; add ca');
  let sound = true;
  for (const [part, file] of Object.entries(files) as [Part, string][]) {
    try {
      material[part] = readFileSync(locate(file));
      if (part !== 'key') new X509Certificate(material[part]);
    } catch (error) {
      const unread = `cannot read ${locate(file)}: ${(error as NodeJS.ErrnoException).code}; check the path and its permissions`;
      fault([part], material[part] ? `${file} is not a certificate; give one in PEM format` : unread);
      sound = false;
    }
  }
  if (!files.cert !== !files.key) fault([], 'cert and key go together; give both');
  try {
    if (sound) createSecureContext(material);
  } catch (error) {
    fault(['key'], `the key is not this certificate's unencrypted PEM key: ${(error as Error).message}`);
  }
  return material;
}

/** A SHA-256 fingerprint, as `openssl x509 -fingerprint -sha256` prints it, in the form that Node does. */
export function parseFingerprint(text: string): string | undefined {
  const digits = text.replace(/^sha-?256(?: fingerprint=|:)|[:\s]/gi, '').toUpperCase();
  return /^[\dA-F]{64}$/.test(digits) ? digits.match(/../g)!.join(':') : undefined;
}
