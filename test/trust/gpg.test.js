import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { newGpgHome } from '../support/signing/gpg.js';
import { needs, tempDir } from '../support/system.js';

needs('gpg');

test('a verification removes the directory that a killed one has left', { tags: ['slow'] }, () => {
  const [TMPDIR, requirement] = [tempDir(), newGpgHome().newKey('ann').requirement()];
  const path = fileURLToPath(new URL('../../dist/trust/gpg.js', import.meta.url));
  function verify(ending) {
    const script = `require(process.argv[1]).gpgVerifier(${JSON.stringify(requirement)}).then(${ending})`;
    return spawnSync(process.execPath, ['-e', script, path], { env: { ...process.env, TMPDIR } });
  }
  mkdirSync(join(TMPDIR, 'other'));
  expect(verify("() => process.kill(process.pid, 'SIGKILL')").signal).toBe('SIGKILL');
  expect(readdirSync(TMPDIR)).toHaveLength(2);
  expect(verify('(verifier) => verifier[Symbol.asyncDispose]()').status).toBe(0);
  expect(readdirSync(TMPDIR)).toEqual(['other']);
});
