// What to trust and what to present, as podman and Docker keep it in certs.d.

import { X509Certificate } from 'node:crypto';
import { readdir, readFile } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { createSecureContext, rootCertificates, type SecureContext } from 'node:tls';
import { ifExists } from '../../../common/errors.js';
import { quote } from '../../../common/text.js';
import { decodeTextFile } from '../../../common/text-file.js';
import type { RegistrySettings } from '../options.js';
import { invalidCredentials } from '../options.js';

const PEM = /-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----/g;

/** Node ignores what it cannot parse, and the failure would then be blamed on the registry. */
function certificatesIn(bytes: Buffer, what: string): string[] {
  const isDer = bytes[0] === 0x30 && (bytes[1] as number) > 0x80;
  const found = isDer
    ? [bytes]
    : (decodeTextFile(bytes, what, 'INVALID_CREDENTIALS').replace(/\r\n?/g, '\n').match(PEM) ?? ['']);
  try {
    return found.map((each) => new X509Certificate(each).toString());
  } catch {
    throw invalidCredentials(`${what} is not a certificate in PEM or DER`);
  }
}

async function filesFor(host: string, certDir: string | undefined): Promise<string[]> {
  if (certDir !== undefined) return (await readdir(certDir)).sort().map((name) => join(certDir, name));
  for (const parent of [join(homedir(), '.config/containers'), '/etc/containers', '/etc/docker']) {
    const directory = join(parent, 'certs.d', host);
    const names = await ifExists(readdir(directory)).catch((error) =>
      error.code === 'EACCES' ? undefined : Promise.reject(error),
    );
    if (names) return names.sort().map((name) => join(directory, name));
  }
  return [];
}

/** For the registry itself, and for the hosts that it sends us to. Undefined where Node's default will do. */
export async function secureContexts(
  host: string,
  { ca, certDir }: RegistrySettings,
): Promise<Record<'own' | 'other', SecureContext | undefined>> {
  const files = await filesFor(host, certDir);
  const trusted = ca.flatMap((text) => certificatesIn(Buffer.from(text), 'options.ca'));
  for (const path of files.filter((each) => each.endsWith('.crt')))
    trusted.push(...certificatesIn(await readFile(path), quote(path)));
  const client = files.find((path) => path.endsWith('.cert'));
  if (trusted.length === 0 && !client) return { own: undefined, other: undefined };

  // Naming any certificate replaces all that Node would have trusted.
  const extra = await readFile(process.env.NODE_EXTRA_CA_CERTS ?? '', 'latin1').catch(() => '');
  const trust =
    trusted.length > 0 ? { ca: [...new Set([...trusted, ...rootCertificates, ...(extra.match(PEM) ?? [])])] } : {};
  const other = createSecureContext(trust);
  if (!client) return { own: other, other };
  const keyPath = client.replace(/cert$/, 'key');
  const cert = certificatesIn(await readFile(client), quote(client)).join('');
  const key = decodeTextFile(await readFile(keyPath), quote(keyPath), 'INVALID_CREDENTIALS');
  try {
    return { own: createSecureContext({ ...trust, cert, key }), other };
  } catch {
    throw invalidCredentials(`${quote(keyPath)} is not the unencrypted key, in PEM, of ${quote(client)}`);
  }
}
