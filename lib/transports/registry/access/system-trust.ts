// The certificate authorities that this machine trusts, which Node does not read by itself.
import { readdir, readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';

/** Debian and Alpine, Fedora, openSUSE, Red Hat, and older Alpine. */
const BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem',
  '/etc/ssl/cert.pem',
];
const DIRECTORIES = ['/etc/ssl/certs', '/etc/pki/tls/certs'];
const MAX_FILE_BYTES = 2 ** 24;

let latest: { stamp: string; certificates: Promise<string[]> } | undefined;

/** The base64 of each certificate, without its line ends, so that copies are equal. */
function bodiesIn(text: string): string[] {
  // Dropping the NULs reads UTF-16 too.
  const found = text.replaceAll('\0', '').matchAll(/-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----/g);
  return [...found].map(([, body = '']) => body.replace(/\s+/g, ''));
}

async function bodiesAt(path: string, descend = true): Promise<string[]> {
  try {
    const stats = await stat(path);
    if (stats.isFile()) return stats.size > MAX_FILE_BYTES ? [] : bodiesIn(await readFile(path, 'latin1'));
    const names = descend ? await readdir(path) : [];
    const bodies: string[][] = [];
    while (names.length > 0)
      bodies.push(...(await Promise.all(names.splice(0, 32).map((name) => bodiesAt(join(path, name), false)))));
    return bodies.flat();
  } catch {
    // As in OpenSSL and Go, a place that cannot be read gives no certificates.
    return [];
  }
}

async function readAll(places: readonly string[]): Promise<string[]> {
  const found = await Promise.all(places.map((path) => bodiesAt(path)));
  return [...new Set([...rootCertificates.flatMap(bodiesIn), ...found.flat()])].map(
    (body) => `-----BEGIN CERTIFICATE-----\n${body.replace(/.{1,64}/g, '$&\n')}-----END CERTIFICATE-----\n`,
  );
}

/** Node's, the system's, and those that the environment names. The same array is given until one of the places changes. */
export async function usualAuthorities(): Promise<string[]> {
  const { SSL_CERT_FILE, SSL_CERT_DIR = '', NODE_EXTRA_CA_CERTS } = process.env;
  const named = [SSL_CERT_FILE, ...SSL_CERT_DIR.split(':'), NODE_EXTRA_CA_CERTS].filter((path) => !!path) as string[];
  const places = [...named, ...BUNDLES, ...DIRECTORIES];
  const times = await Promise.all(
    places.map((path) =>
      stat(path).then(
        ({ ctimeMs }) => ctimeMs,
        () => 0,
      ),
    ),
  );
  const stamp = JSON.stringify([places, times]);
  if (latest?.stamp !== stamp) latest = { stamp, certificates: readAll(places) };
  return latest.certificates;
}
