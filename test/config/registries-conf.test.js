import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { copyImage, inspectImage, listTags, login, pull, readRegistriesConfig } from 'overmount';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { formatReference, parseReference } from '../../dist/oci/reference.js';
import { expandShortName, routesTo, ruleFor } from '../../dist/oci/registries.js';
import { command, launch } from '../support/cli.js';
import { fakeRegistry, refuse, requirePassword } from '../support/fake-registry.js';
import { openRepo } from '../support/images.js';
import { fails, tempDir, tempFile } from '../support/system.js';
import { file, sha256, tar } from '../support/tar.js';

afterEach(() => vi.unstubAllEnvs());

const read = (text, onWarning) => readRegistriesConfig({ file: tempFile(text, 'registries.conf'), onWarning });
const DIGEST = sha256('x');
const SAMPLE = `# Für alle
unqualified-search-registries = ["one.test", "docker.io"]

[[registry]]
prefix = "a.test/team"
location = "inner.test/mirror/team/"
insecure = true
[[registry.mirror]]
location = "m1.test"
pull-from-mirror = "tag-only"
[[registry.mirror]]
location = "m2.test:5000/x"
insecure = true

[[registry]]
location = "a.test"
mirror-by-digest-only = true
mirror = [{ location = "m3.test" }]

[[registry]]
prefix = "*.wild.test"
insecure = true

[[registry]]
location = "docker.io"
blocked = true

[aliases]
"tools/app" = "a.test/team/app"
`;

describe('a name', () => {
  test.each([
    ['a.test/team/app:1', ['m1.test/app:1', 'm2.test:5000/x/app:1 insecure', 'inner.test/mirror/team/app:1 insecure']],
    [
      `a.test/team/app@${DIGEST}`,
      [`m2.test:5000/x/app@${DIGEST} insecure`, `inner.test/mirror/team/app@${DIGEST} insecure`],
    ],
    ['a.test/teams:1', ['a.test/teams:1']],
    [`a.test/teams@${DIGEST}`, [`m3.test/teams@${DIGEST}`, `a.test/teams@${DIGEST}`]],
    ['x.y.wild.test:5000/app:1', ['x.y.wild.test:5000/app:1 insecure']],
    ['tame.test/x.wild.test/app:1', ['tame.test/x.wild.test/app:1']],
    ['Registry-1.docker.io/a/b:1', ['Registry-1.docker.io/a/b:1 blocked']],
  ])('%s leads where podman would go', async (name, expected) => {
    const show = ({ reference, insecure, blocked }) =>
      [formatReference(reference), insecure && 'insecure', blocked && 'blocked'].filter(Boolean).join(' ');
    expect(routesTo(await read(SAMPLE), parseReference(name)).map(show)).toEqual(expected);
  });

  test("has the most specific rule, however each rule spells Docker Hub's host", () => {
    const registries = [{ prefix: 'registry-1.docker.io' }, { prefix: 'docker.io/bad', blocked: true }];
    const isBlocked = (name) => routesTo({ registries }, parseReference(name))[0].blocked;
    expect(['bad/app', 'good/app'].map(isBlocked)).toEqual([true, false]);
  });

  test.each([
    // The blocked prefix, a prefix that is allowed, names that are blocked, and names that are not.
    [
      'a.test/x',
      'a.test',
      ['a.test:443/x', 'A.test:0443/x/y:1', 'a.test:80/x', 'a.test./x'],
      ['a.test:5000/x', 'a.test:443/xy'],
    ],
    ['a.test:443/x', 'b.test', ['a.test/x', 'a.test.:443/x'], ['a.test:5000/x', 'a.test:80/x']],
    ['a.test:443', 'b.test', ['a.test', 'a.test/x'], ['a.test:4430/x']],
    ['a.test:80', 'b.test', ['a.test:080/x'], ['a.test/x']],
    ['a.test', 'a.test:443', ['a.test/x', 'a.test:5000/x', 'a.test.'], ['a.test:443/x']],
    ['a.test/x', 'a.test/x/ok', ['a.test:443/x/no'], ['a.test:443/x/ok']],
    [
      'docker.io/library',
      'b.test',
      ['registry-1.docker.io:443/library/x', 'docker.io:443/library/x'],
      ['docker.io/x/y'],
    ],
    ['*.docker.io', 'b.test', ['registry-1.docker.io/x/y', 'x.docker.io./y'], ['docker.io/x/y']],
    ['127.0.0.1:5000', '127.0.0.1', ['127.1:5000/x', '0x7f.0.0.1:05000/x'], ['127.1:5001/x']],
    ['[::1]:5000/x', 'b.test', ['[0:0::1]:5000/x'], ['[::2]:5000/x']],
    ['a.b.test/x', '*.b.test', ['a.b.test:443/x'], ['c.b.test/x']],
  ])('is blocked by %s under every spelling of that address', (prefix, allowed, blocked, open) => {
    const registries = [{ prefix: allowed }, { prefix, blocked: true }];
    expect([...blocked, ...open].filter((name) => ruleFor({ registries }, name)?.blocked)).toEqual(blocked);
  });

  test('is not made insecure by another spelling, nor led to a blocked mirror or location', () => {
    const registries = [
      { prefix: 'bad.test/x', blocked: true, insecure: true },
      { prefix: 'a.test', location: 'bad.test:443/x', mirrors: [{ location: 'BAD.test:80/x' }] },
    ];
    expect(routesTo({ registries }, parseReference('a.test/app')).map(({ blocked }) => blocked)).toEqual([true, true]);
    expect(ruleFor({ registries }, 'bad.test:443/x').insecure).toBeUndefined();
  });

  test('that is short has an alias, or is searched for', async () => {
    const config = await read(SAMPLE);
    const expand = (name, more) => expandShortName({ ...config, ...more }, name).map(formatReference);
    expect(['tools/app:2', 'constructor', 'b.test/app'].map((name) => expand(name))).toEqual([
      ['a.test/team/app:2'],
      ['one.test/constructor:latest', 'docker.io/library/constructor:latest'],
      ['b.test/app:latest'],
    ]);
    expect(() => expand('app', { shortNameMode: 'enforcing' })).toThrow('could be in any of one.test, docker.io');
  });
});

describe('the file', () => {
  test('is read however it was saved', async () => {
    const windows = `\ufeff${SAMPLE.replaceAll('\n', '\r\n')}`;
    const expected = await read(SAMPLE);
    for (const bytes of [
      windows,
      Buffer.from(windows, 'utf16le'),
      Buffer.from(windows, 'utf16le').swap16(),
      SAMPLE.replaceAll('= true', '= "true"'),
      SAMPLE.replaceAll('= true', '= True'),
    ])
      expect(await read(bytes)).toEqual(expected);
    await fails(read(Buffer.from(SAMPLE, 'latin1')), 'INVALID_CONFIG', 'not valid UTF-8 on line 1');
    await fails(readRegistriesConfig({ file: '/dev/zero' }), 'INVALID_CONFIG', 'over the limit');
    await fails(readRegistriesConfig({ file: join(tempDir(), 'none') }), 'SYSTEM', 'none');
  });

  test.each([
    [
      '"m2.test:5000/x"',
      '"https://ann:hunter2@m2.test"',
      /^(?!.*hunter2).*line 12: registry.mirror.location: .*not a URL/,
    ],
    ['location = "m2.test:5000/x"', '', 'line 11: registry.mirror.location: a mirror needs'],
    ['"tag-only"', '"tags"', 'line 10: registry.mirror.pull-from-mirror: expected one of'],
    ['blocked = true', 'blocked = "maybe"', 'line 26: registry.blocked: expected true or false'],
    ['blocked = true', 'blocked = yes', 'line 26: blocked: '],
    ['"*.wild.test"', '"*.wild.test/x"', 'line 21: registry.prefix: expected a wildcard'],
    ['location = "docker.io"', 'location = "a.test"', 'line 26: registry.blocked: an earlier table'],
    ['"a.test/team/app"', '"app"', 'line 29: aliases.tools/app: expected a repository'],
    ['"one.test"', '"one.test/x"', 'line 2: unqualified-search-registries: expected a registry'],
    [
      'mirror-by-digest-only = true',
      'pull-from-mirror = "all"',
      'line 17: registry.pull-from-mirror: this key belongs',
    ],
    ['location = "docker.io"', 'prefix = "b.test"\nlocation = "a.test"', 'line 27: registry.blocked: an earlier table'],
    ['blocked = true', 'BLOCKED = "maybe"', 'line 26: registry.blocked: expected true or false'],
    [SAMPLE, '\n[registry]\nlocation = "a.test"', 'line 2: registry: expected tables'],
  ])('with a mistake (%#) gives the file, line and key', async (old, text, message) => {
    expect((await fails(read(SAMPLE.replace(old, text)), 'INVALID_CONFIG', message)).message).toContain(
      'registries.conf", line',
    );
  });

  test('has keys in any case, but not two that disagree', async () => {
    const shouted = SAMPLE.replace(/^[a-z-]+ =|^\[.*\]$/gm, (key) => key.toUpperCase());
    expect(await read(shouted, expect.unreachable)).toEqual(await read(SAMPLE));
    await fails(
      read(`[[registry]]\nblocked = false\nBlocked = true`),
      'INVALID_CONFIG',
      'registry.blocked is spelled in two',
    );
    expect((await read('[aliases]\n"Team/app" = "a.test/app"')).aliases['Team/app']).toBe('a.test/app');
    await fails(read(`${'a.'.repeat(50_000)}a = 1`), 'INVALID_CONFIG', 'nested over 32');
  });

  test('may have a malformed address, which fails only the names that lead to it', async () => {
    const warnings = [];
    const text = `[[registry]]\nlocation = "my_host"\n[[registry]]\nprefix = "a.test"\nlocation = "ann:hunter2@b.test"
      [[registry]]\nprefix = "a.test"\nlocation = "c.test"\nblocked = true`;
    const config = await read(text, (message) => warnings.push(message));
    expect(warnings.map((each) => /line \d+/.exec(each)[0])).toEqual(['line 2', 'line 5', 'line 7']);
    expect(routesTo(config, parseReference('d.test/app'))).toHaveLength(1);
    expect(() => routesTo(config, parseReference('a.test/app'))).toThrow('leads to "[hidden]@b.test/app:latest"');
  });

  test('may have unknown keys, or the old format', async () => {
    const warnings = [];
    await read(SAMPLE.replace('blocked', 'bloked'), (message) => warnings.push(message));
    expect(warnings).toEqual([expect.stringContaining('line 26: registry.bloked')]);
    const old =
      "[registries.search]\nregistries = ['a.test']\n[registries.insecure]\nregistries = []\n[registries.block]\nregistries = ['b.test']";
    expect(await read(old)).toMatchObject({
      searchRegistries: ['a.test'],
      registries: [{ prefix: 'b.test', blocked: true, insecure: false }],
    });
  });

  test('is followed by its drop-ins, in order', async () => {
    vi.stubEnv('HOME', tempDir());
    const files = {
      '': SAMPLE,
      '.d/20-later.conf': 'unqualified-search-registries = []\n[aliases]\n"tools/app" = ""',
      '.d/10-first.conf':
        'unqualified-search-registries = ["x.test"]\n[[registry]]\nlocation = "docker.io"\n[aliases]\nb = "b.test/b"',
      '.d/30-old.conf.bak': 'nonsense',
    };
    for (const [ending, text] of Object.entries(files)) {
      const path = join(process.env.HOME, `.config/containers/registries.conf${ending}`);
      mkdirSync(dirname(path), { recursive: true });
      writeFileSync(path, text);
    }
    const { aliases, searchRegistries, registries } = await readRegistriesConfig();
    expect([aliases, searchRegistries, registries.length, registries[3].blocked]).toEqual([
      { b: 'b.test/b' },
      [],
      4,
      undefined,
    ]);
  });
});

describe('in use', () => {
  const layers = [tar(file('a'))];
  const local = (registriesConfig) => ({ authFile: false, retryDelay: 1, registriesConfig });

  test('each mirror has its own TLS setting, and the error gives every reason', async () => {
    const [main, strict, empty, good] = await Promise.all([1, 2, 3, 4].map(() => fakeRegistry()));
    main.on(/./, (_, response) => refuse(response, 403, 'DENIED', 'firewall'));
    const mirrors = [
      { location: strict.host },
      ...[empty, good].map(({ host }) => ({ location: host, insecure: true })),
    ];
    const [options, repo] = [
      local({ registries: [{ prefix: main.host, insecure: true, mirrors }] }),
      await openRepo({ driver: 'virtual' }),
    ];
    const reasons = new RegExp(
      `${strict.host}.*does not speak TLS.*${empty.host}.*MANIFEST_UNKNOWN.*${good.host}.*${main.host}.*firewall`,
    );
    expect((await fails(pull(repo, main.app, options), 'REGISTRY_REFUSED', reasons)).status).toBe(403);
    good.image('latest', layers);
    expect(await (await pull(repo, main.app, options)).names.list()).toEqual([`${main.app}:latest`]);
    await fails(pull(repo, main.app, { ...options, tlsVerify: true }), 'NETWORK_FAILED');
  });

  test('a blocked registry is not contacted by any call', async () => {
    const [blocked, open] = [await fakeRegistry(), await fakeRegistry()];
    open.image('latest', layers);
    const options = { ...local({ registries: [{ prefix: blocked.host, blocked: true }] }), tlsVerify: false };
    for (const call of [
      () => inspectImage(blocked.app, options),
      () => listTags(blocked.app, options),
      () => copyImage(`docker://${open.app}`, `docker://${blocked.app}`, options),
      () => login(blocked.host, { username: 'a', password: 'b' }, { ...options, authFile: tempFile('') }),
    ])
      await fails(call(), 'REGISTRY_BLOCKED', blocked.host);
    expect(blocked.log).toEqual([]);
    await expect(listTags(blocked.app, local(Promise.resolve({})))).rejects.toThrow('options.registriesConfig');
  });

  test('the command refuses each use of a blocked registry under another spelling, even with --root', async () => {
    const [blocked, open, { argv }] = [await fakeRegistry(), await fakeRegistry(), command()];
    open.image('latest', layers);
    const rule = tempFile(`[[Registry]]\nLocation = "${blocked.host}"\nBlocked = true`);
    const env = { ...process.env, CONTAINERS_REGISTRIES_CONF_OVERRIDE: rule, XDG_RUNTIME_DIR: tempDir() };
    const host = blocked.host.replace(':', ':0');
    for (const words of [
      ['pull', '--tls-verify=false', `${host}/app`],
      ['copy', '--src-tls-verify=false', '--dest-tls-verify=false', `docker://${open.app}`, `docker://${host}/app`],
      ['login', '--tls-verify=false', '-u', 'a', '-p', 'b', host],
    ])
      expect(await launch([...argv, ...words], { env }).ended).toMatchObject({
        status: 1,
        stderr: expect.stringContaining('is blocked in registries.conf'),
      });
    expect(blocked.log).toEqual([]);
  });

  test('credentials do not go to the host that a name is moved to', async () => {
    const [named, moved] = [await fakeRegistry(), requirePassword(await fakeRegistry(), 'ann:1')];
    const options = local({ registries: [{ prefix: named.host, location: moved.host, insecure: true }] });
    await fails(
      inspectImage(named.app, { ...options, credentials: { username: 'ann', password: '1' } }),
      'REGISTRY_REFUSED',
      '401',
    );
    expect([named.log, moved.log.filter(({ headers }) => headers.authorization)]).toEqual([[], []]);
  });

  test('the command reads it without --root, or when it is named, and searches only when asked', async () => {
    const [hub, search, cli, home] = [await fakeRegistry(), await fakeRegistry(), command(), tempDir()];
    const digests = [hub, search].map((registry) => registry.image('latest', [tar(file(registry.host))]).digest);
    const path = join(home, '.config/containers/registries.conf');
    mkdirSync(dirname(path), { recursive: true });
    writeFileSync(
      path,
      `unqualified-search-registries = ["${search.host}"]\n[[registry]]\nprefix = "docker.io"\nlocation = "${hub.host}"\ninsecure = true\n[[registry]]\nlocation = "${search.host}"\ninsecure = true`,
    );
    // Should the file be ignored, Docker Hub's name leads to this proxy and no further.
    const env = { ...process.env, HOME: home, https_proxy: hub.origin, http_proxy: hub.origin };
    const inspect = async (argv, words, more) => {
      const { stdout, stderr } = await launch([...argv, 'inspect', '--retry=0', ...words], { env: { ...env, ...more } })
        .ended;
      return stdout ? JSON.parse(stdout)[0].digest : stderr;
    };
    expect(
      await Promise.all([
        inspect(cli.argv.slice(0, 2), ['docker://app']),
        inspect(cli.argv, ['--registries-conf', path, '--short-names', 'docker://app']),
        inspect(cli.argv, [`docker://${search.app}`], { CONTAINERS_REGISTRIES_CONF: path }),
        inspect(cli.argv, [`docker://${search.app}`]),
      ]),
    ).toEqual([digests[0], digests[1], digests[1], expect.stringContaining('does not speak TLS')]);
  });
});
