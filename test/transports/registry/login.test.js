import { chmodSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { inspectImage, login, logout } from 'overmount';
import { afterEach, expect, test, vi } from 'vitest';
import { command, launch } from '../../support/cli.js';
import { basic, collectWarnings, fakeRegistry, requirePassword, requireToken } from '../../support/fake-registry.js';
import { json } from '../../support/images.js';
import { fails, tempDir, tempFile } from '../../support/system.js';
import { file, tar } from '../../support/tar.js';

afterEach(() => vi.unstubAllEnvs());

const credentials = { username: 'ann', password: 'pä:ss' };
const entry = { auth: basic('ann:pä:ss').slice(6) };
const read = (path) => JSON.parse(readFileSync(path));

async function guarded() {
  const registry = requirePassword(await fakeRegistry(), 'ann:pä:ss').on('/v2/$', (_, response) => response.end('{}'));
  return Object.assign(registry, { digest: registry.image('latest', [tar(file('a'))]).digest });
}

test("the command keeps a password privately in podman's file, uses it, and forgets it", async () => {
  const [registry, env] = [await guarded(), { ...process.env, XDG_RUNTIME_DIR: tempDir() }];
  const path = join(env.XDG_RUNTIME_DIR, 'containers/auth.json');
  const overmount = (words, input = '') => {
    const child = launch([...command().argv, ...words], { env, stdio: 'pipe' });
    child.stdin.end(input);
    return child.ended;
  };
  const words = ['login', '--tls-verify=false', '-u', 'ann', '--password-stdin', `https://${registry.host}/v2/`];
  expect([(await overmount(words, 'wrong\n')).status, existsSync(path)]).toEqual([1, false]);
  expect(await overmount(words, 'pä:ss\r\n')).toMatchObject({ status: 0, stdout: 'Login Succeeded!\n' });
  expect([read(path), statSync(path).mode & 0o777]).toEqual([{ auths: { [registry.host]: entry } }, 0o600]);
  expect((await overmount(['inspect', '--tls-verify=false', `docker://${registry.app}`])).stdout).toContain(
    registry.digest,
  );
  expect([(await overmount(['logout', registry.host])).status, read(path)]).toEqual([0, { auths: {} }]);
  expect(await overmount(['logout', registry.host])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining('not logged in'),
  });
});

test('a password is found in ~/.dockercfg, under keys in any case, and past an entry that is broken', async () => {
  const [registry, home] = [await guarded(), tempDir()];
  for (const name of ['HOME', 'XDG_RUNTIME_DIR', 'XDG_CONFIG_HOME', 'DOCKER_CONFIG']) vi.stubEnv(name, home);
  const inspect = () => inspectImage(registry.app, { tlsVerify: false });
  writeFileSync(join(home, '.dockercfg'), '{');
  await fails(inspect(), 'REGISTRY_REFUSED', /no credentials were sent: .*dockercfg" is not valid JSON/);
  writeFileSync(join(home, 'config.json'), json({ auths: { [registry.host]: { auth: 'none' } } }));
  writeFileSync(join(home, '.dockercfg'), json({ [`${registry.host}/v1/`]: entry }));
  expect((await inspect()).digest).toBe(registry.digest);
  writeFileSync(join(home, '.dockercfg'), '');
  writeFileSync(join(home, 'config.json'), json({ Auths: { [registry.host]: { Auth: entry.auth } } }));
  expect((await inspect()).digest).toBe(registry.digest);
});

test('without XDG_RUNTIME_DIR, a user logs in to a directory that is theirs alone', async () => {
  const [registry, temporary] = [await guarded(), tempDir()];
  // This is how a user's command is run again in a user namespace.
  const env = { PATH: process.env.PATH, HOME: tempDir(), TMPDIR: temporary, _CONTAINERS_ROOTLESS_UID: '43210' };
  const overmount = (...words) => launch([...command().argv, ...words], { env }).ended;
  const logIn = () => overmount('login', '--tls-verify=false', '-u', 'ann', '-p', 'pä:ss', registry.host);
  const inspect = () => overmount('inspect', '--tls-verify=false', `docker://${registry.app}`);
  const [dir, file] = ['', 'containers/auth.json'].map((name) => join(temporary, 'storage-run-43210', name));
  expect([(await logIn()).status, read(file)]).toEqual([0, { auths: { [registry.host]: entry } }]);
  expect((await inspect()).stdout).toContain(registry.digest);
  chmodSync(dir, 0o777);
  expect([(await inspect()).status, (await logIn()).stderr]).toEqual([1, expect.stringContaining('not yours alone')]);
  chmodSync(dir, 0o700);
  expect([(await overmount('logout', registry.host)).status, read(file)]).toEqual([0, { auths: {} }]);
});

test('logins at once keep each other, and all else in the file', async () => {
  const [registry, { warnings, options }] = [await fakeRegistry(), collectWarnings()];
  const service = await requireToken(registry, {
    scope: '',
    admits: ({ headers }) => headers.authorization === basic('ann:pä:ss'),
  });
  registry.on('/v2/$', (_, response) => response.end());
  const rest = { psFormat: 'x', credsStore: 'absent' };
  const authFile = tempFile(
    Buffer.from(`\ufeff${JSON.stringify({ ...rest, auths: { 'other.test': entry } })}`, 'utf16le'),
  );
  await login(registry.host, credentials, { ...options, authFile });
  expect([warnings, service.requests('scope')]).toEqual([[expect.stringContaining('docker-credential-absent')], []]);
  writeFileSync(authFile, json({ ...read(authFile), credsStore: undefined }));
  const keys = [`${registry.host}/a`, `${registry.host}/b/c`];
  await Promise.all(keys.map((key) => login(key, credentials, { ...options, authFile })));
  expect(read(authFile)).toEqual({
    psFormat: 'x',
    auths: Object.fromEntries(['other.test', registry.host, ...keys].map((key) => [key, entry])),
  });
  expect(await logout(keys[0], { authFile })).toEqual([keys[0]]);
  expect(await logout({ all: true }, { authFile })).toHaveLength(3);
  await fails(login(`ann:hunter2@${registry.host}`, credentials), 'INVALID_NAME', /^(?!.*hunter2)/);
});

test.each(['credHelpers', 'credsStore', 'registries.conf'])(
  'a helper that %s names keeps the password instead',
  async (how) => {
    const [registry, directory] = [await guarded(), tempDir()];
    const script = `case $1 in store) cat > "$0.json";; erase) rm "$0.json";; get) cat "$0.json" || { echo credentials not found; exit 1; };; esac`;
    writeFileSync(join(directory, 'docker-credential-vault'), `#!/bin/sh\n${script}`, { mode: 0o755 });
    vi.stubEnv('PATH', `${directory}:${process.env.PATH}`);
    const document = {
      credHelpers: { credHelpers: { [registry.host]: 'vault' } },
      credsStore: { credsStore: 'vault' },
    }[how];
    const options = {
      tlsVerify: false,
      authFile: tempFile(json(document ?? {})),
      registriesConfig: { credentialHelpers: document ? [] : ['vault'] },
    };
    expect(await login(registry.host, credentials, options)).toBe('docker-credential-vault');
    expect([read(options.authFile).auths, (await inspectImage(registry.app, options)).digest]).toEqual([
      undefined,
      registry.digest,
    ]);
    expect(await logout(registry.host, options)).toEqual([registry.host]);
    await fails(inspectImage(registry.app, options), 'REGISTRY_REFUSED', '401');
  },
);
