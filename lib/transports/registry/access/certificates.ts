// What to trust and what to present, as podman and Docker keep it in certs.d.

import { X509Certificate } from 'node:crypto';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createSecureContext, type SecureContext } from 'node:tls';
import { ifExists } from '../../../common/errors.js';
import { quote } from '../../../common/text.js';
import { decodeTextFile } from '../../../common/text-file.js';
import { dropInDirs } from '../../../sys/files/config-dirs.js';
import type { RegistrySettings } from '../options.js';
import { invalidCredentials } from '../options.js';
import { usualAuthorities } from './system-trust.js';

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
  const hosts = host === 'registry-1.docker.io' ? [host, 'docker.io'] : [host];
  const parents = [...dropInDirs('certs', ''), '/etc/docker/certs.d'];
  for (const directory of parents.flatMap((parent) => hosts.map((each) => join(parent, each)))) {
    const names = await ifExists(readdir(directory)).catch((error) =>
      error.code === 'EACCES' ? undefined : Promise.reject(error),
    );
    if (names) return names.sort().map((name) => join(directory, name));
  }
  return [];
}

/** Parsing some hundred authorities takes longer than a handshake, so the usual ones are parsed once. */
const usualContexts = new WeakMap<string[], SecureContext>();

/** As in Go, an intermediate authority may be trusted without its root. Saying so makes Node parse its own roots. */
const trusting = (ca: string[]) => ({ ca, allowPartialTrustChain: ca.length > 0 });

/** For the registry itself, and for the hosts that it sends us to. */
export async function secureContexts(
  host: string,
  { ca, certDir, tlsVerify }: RegistrySettings,
): Promise<Record<'own' | 'other', SecureContext>> {
  const files = await filesFor(host, certDir);
  const trusted = ca.flatMap((text) => certificatesIn(Buffer.from(text), 'options.ca'));
  for (const path of files.filter((each) => each.endsWith('.crt')))
    trusted.push(...certificatesIn(await readFile(path), quote(path)));
  const client = files.find((path) => path.endsWith('.cert'));
  const usual = tlsVerify ? await usualAuthorities() : [];
  // Naming any certificate replaces all that Node would have trusted.
  const trust = trusting([...trusted, ...usual]);
  const other = (trusted.length === 0 && usualContexts.get(usual)) || createSecureContext(trust);
  if (trusted.length === 0) usualContexts.set(usual, other);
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
