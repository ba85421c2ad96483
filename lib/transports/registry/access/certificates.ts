// What to trust and what to present, as podman and Docker keep it in certs.d.

import { constants, X509Certificate } from 'node:crypto';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { createSecureContext, type SecureContext, type SecureContextOptions } from 'node:tls';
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

const trusting = (ca: string[]): SecureContextOptions => ({
  ca,
  // As in Go, an intermediate authority may be trusted without its root. Saying so makes Node parse its own roots.
  allowPartialTrustChain: ca.length > 0,
  // Go does not insist on secure renegotiation (RFC 5746), which some proxies that inspect TLS lack.
  secureOptions: constants.SSL_OP_LEGACY_SERVER_CONNECT,
});

async function withClientCertificate(trust: SecureContextOptions, path: string): Promise<SecureContext> {
  const keyPath = path.replace(/cert$/, 'key');
  const cert = certificatesIn(await readFile(path), quote(path)).join('');
  const keyBytes = await ifExists(readFile(keyPath));
  if (!keyBytes) throw invalidCredentials(`${quote(path)} has no ${quote(keyPath)}; a CA's file must end in .crt`);
  const key = decodeTextFile(keyBytes, quote(keyPath), 'INVALID_CREDENTIALS');
  try {
    return createSecureContext({ ...trust, cert, key });
  } catch {
    throw invalidCredentials(`${quote(keyPath)} is not the unencrypted key, in PEM, of ${quote(path)}`);
  }
}

/** Returns a context for each client certificate, in the order of their names, and last one that presents none. */
export async function secureContexts(
  host: string,
  { ca, certDir, tlsVerify, onWarning }: RegistrySettings,
): Promise<SecureContext[]> {
  const files = await filesFor(host, certDir);
  const trusted = ca.flatMap((text) => certificatesIn(Buffer.from(text), 'options.ca'));
  for (const path of files.filter((each) => each.endsWith('.crt'))) {
    // As in podman, neither a dangling link nor a file without certificates is fatal.
    const bytes = await ifExists(readFile(path));
    try {
      if (bytes) trusted.push(...certificatesIn(bytes, quote(path)));
    } catch (error) {
      onWarning?.(`${(error as Error).message}, and is ignored`);
    }
  }
  const usual = tlsVerify ? await usualAuthorities() : [];
  // Naming any certificate replaces all that Node would have trusted.
  const trust = trusting([...trusted, ...usual]);
  const anonymous = (trusted.length === 0 && usualContexts.get(usual)) || createSecureContext(trust);
  if (trusted.length === 0) usualContexts.set(usual, anonymous);
  const clients = files.filter((path) => path.endsWith('.cert')).map((path) => withClientCertificate(trust, path));
  return [...(await Promise.all(clients)), anonymous];
}
