// skopeo and cosign, as commands of a session of `openPeers`. What they keep goes to its HOME, which is discarded.
import { mkdtempSync } from 'node:fs';
import { join } from 'node:path';

export const skopeoOf = (peers) => peers.command('skopeo');

/** Gives `cosign`, with `newKey`, `sign` and `verify`. Those use no transparency log, and allow plain HTTP. */
export function cosignOf(peers) {
  const cosign = peers.command('env', 'COSIGN_PASSWORD=', 'cosign');
  return Object.assign(cosign, {
    /** Gives the paths of a new pair of keys. The password is empty. */
    newKey() {
      const prefix = join(mkdtempSync(join(peers.directory, 'cosign-')), 'cosign');
      cosign('generate-key-pair', '--output-key-prefix', prefix);
      return { privateKey: `${prefix}.key`, publicKey: `${prefix}.pub` };
    },
    sign: ({ privateKey }, ...words) =>
      cosign('sign', '--key', privateKey, '--tlog-upload=false', '--allow-http-registry', ...words),
    /** Gives the payloads that the key has signed, and throws if there is none. */
    verify: ({ publicKey }, ...words) =>
      JSON.parse(cosign('verify', '--key', publicKey, '--insecure-ignore-tlog', '--allow-http-registry', ...words)),
  });
}
