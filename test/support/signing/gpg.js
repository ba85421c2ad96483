// Keys and signatures by the real gpg, in a home of the test's own.
import { execFileSync } from 'node:child_process';
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { json } from '../images.js';
import { tempDir } from '../system.js';
import { base64, claim } from './sigstore.js';

/** A time at which the expired keys were still good. */
export const LONG_AGO = '--faked-system-time=20200601T000000';

export const gpgClaim = (digest, name) => claim(digest, name, 'atomic container signature');

export function newGpgHome() {
  const home = tempDir();
  chmodSync(home, 0o700);
  // Protecting a key takes a tenth of a second otherwise.
  writeFileSync(join(home, 'gpg-agent.conf'), 's2k-count 65536\ndefault-cache-ttl 0\n');
  onTestFinished(() => execFileSync('gpgconf', ['--homedir', home, '--kill', 'gpg-agent']));
  const gpg = (args, input) =>
    execFileSync('gpg', ['--homedir', home, '--batch', '--pinentry-mode=loopback', ...args], { input, stdio: 'pipe' });

  function newKey(name, { expires = 'never', passphrase = '', use = 'sign' } = {}) {
    const secret = `--passphrase=${passphrase}`;
    const made = ['--faked-system-time=20200101T000000', secret, '--status-fd=1'];
    const [, fingerprint] = /KEY_CREATED \w (\w+)/.exec(
      gpg([...made, '--quick-gen-key', `${name}@example.test`, 'ed25519', use, expires]),
    );
    if (use === 'cert') gpg([...made, '--quick-add-key', fingerprint, 'ed25519', 'sign', 'never']);
    const exported = (...flags) => gpg([...flags, '--export', fingerprint]);
    return {
      fingerprint,
      exported,
      requirement: () => ({ type: 'signedBy', keyType: 'GPGKeys', keyData: base64(exported()) }),
      sign: (document, ...flags) =>
        gpg(
          [
            secret,
            `--local-user=${fingerprint}`,
            ...flags,
            ...(flags.some((flag) => /sign$|store$/.test(flag)) ? [] : ['--sign']),
          ],
          Buffer.isBuffer(document) ? document : json(document),
        ),
      revoke: () =>
        gpg(
          ['--import'],
          `${readFileSync(join(home, `openpgp-revocs.d/${fingerprint}.rev`))}`.replace(':-----BEGIN', '-----BEGIN'),
        ),
    };
  }
  return { home, newKey };
}

/** A directory of GPG signatures. `storage` is the option that names it. */
export function newLookaside() {
  const path = tempDir();
  return {
    path,
    storage: { default: { lookaside: `file://${path}` } },
    put(repository, digest, signatures) {
      const folder = join(path, `${repository}@${digest.replace(':', '=')}`);
      mkdirSync(folder, { recursive: true });
      for (const [at, bytes] of signatures.entries()) writeFileSync(join(folder, `signature-${at + 1}`), bytes);
    },
  };
}
