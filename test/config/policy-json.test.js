import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { parseReference, pull, readSignaturePolicy, readSignatureStorage } from 'overmount';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { dockerRule } from '../../dist/trust/policy/scopes.js';
import { fakeRegistry, LOCAL } from '../support/fake-registry.js';
import { json, openRepo } from '../support/images.js';
import { BAD_POLICIES, SCOPES } from '../support/signing/policies.js';
import { ACCEPT, REJECT } from '../support/signing/sigstore.js';
import { fails, needs, tempDir, tempFile } from '../support/system.js';
import { sha256 } from '../support/tar.js';

afterEach(() => vi.unstubAllEnvs());

function write(path, content) {
  mkdirSync(dirname(path), { recursive: true });
  writeFileSync(path, content);
}

const savedAs = (text) => [
  `\ufeff${text}`,
  text.replaceAll('\n', '\r\n'),
  text.replaceAll('\n', '\r'),
  Buffer.from(`\ufeff${text}`, 'utf16le'),
  Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
];

describe('a scope', () => {
  const scopeFor = (name, ...scopes) =>
    dockerRule(
      { default: ACCEPT, transports: { docker: Object.fromEntries(scopes.map((scope) => [scope, REJECT])) } },
      parseReference(name),
    ).scope;

  test('fits the names that it fits in skopeo', () => {
    for (const [name, scope, fits] of SCOPES(sha256('x')))
      expect([name, scopeFor(name, scope)]).toEqual([name, fits ? scope : undefined]);
  });

  test('gives way to a more specific one', () => {
    const scopes = ['a.b.test/team/app:1', 'a.b.test/team/app', 'a.b.test/team', 'a.b.test', '*.b.test', '*.test', ''];
    for (const [at, scope] of scopes.entries()) expect(scopeFor(scopes[0], ...scopes.slice(at).reverse())).toBe(scope);
  });

  test.each([
    ['A.Test/app', 'a.test/app'],
    ['a.test/app', 'A.TEST'],
    ['a.test:443/app', 'a.test'],
    ['a.test/app', 'a.test:443'],
    ['a.test:05000/app', 'a.test:5000'],
    ['A.B.Test/app', '*.b.test'],
    ['127.1:5000/app', '127.0.0.1:5000'],
    ['[0:0::1]:5000/app', '[::1]:5000'],
    ['registry-1.docker.io/library/app', 'docker.io/library/app'],
    ['Index.Docker.io/library/app', 'docker.io/library'],
  ])('is not escaped by the spelling %s', (name, scope) => expect(scopeFor(name, scope, '')).toBe(scope));
});

describe('policy.json', () => {
  test('is refused whole for any mistake, and the error names the file and the place', async () => {
    const path = tempFile('');
    for (const [text, why] of BAD_POLICIES) {
      writeFileSync(path, text);
      expect((await fails(readSignaturePolicy({ file: path }), 'INVALID_CONFIG', why)).message).toContain(path);
    }
    await fails(readSignaturePolicy({ file: '/dev/zero' }), 'LIMIT_EXCEEDED');
  });

  test('reads the same however it was saved, and warns of a scope that fits nothing', async () => {
    const docker = Object.fromEntries(
      ['alpine', 'https://a.test', 'a.test/', 'a.*.test', 'a.test:5000', '*.a.test', 'localhost', 'a.test/b:1', ''].map(
        (scope) => [scope, ACCEPT],
      ),
    );
    const policy = {
      default: [{ type: 'signedBy', keyType: 'GPGKeys', keyPath: '/für: "{alle\\' }],
      transports: { docker, future: { any: REJECT } },
    };
    for (const saved of savedAs(JSON.stringify(policy, null, 2))) {
      const warned = [];
      expect(
        await readSignaturePolicy({
          file: tempFile(saved),
          onWarning: (text) => warned.push(/scope "(.*)"/.exec(text)[1]),
        }),
      ).toEqual(policy);
      expect(warned).toEqual(['alpine', 'https://a.test', 'a.test/', 'a.*.test']);
    }
  });

  describe('is found', () => {
    needs('mount');

    test("by its variable, or else is the user's, or else the system's", async () => {
      const home = tempDir();
      vi.stubEnv('HOME', home);
      expect(await readSignaturePolicy()).toEqual({ default: ACCEPT });
      write(join(home, '.config/containers/policy.json'), json({ default: REJECT }));
      expect(await readSignaturePolicy()).toEqual({ default: REJECT });
      vi.stubEnv('CONTAINERS_POLICY_JSON', join(home, 'absent'));
      await fails(readSignaturePolicy(), 'SYSTEM', 'absent');
    });

    test('even as a symlink that leads nowhere, which is an error', async () => {
      const home = tempDir();
      vi.stubEnv('XDG_CONFIG_HOME', home);
      mkdirSync(join(home, 'containers'));
      symlinkSync('absent', join(home, 'containers/policy.json'));
      await fails(readSignaturePolicy(), 'SYSTEM', 'policy.json');
    });
  });

  test('as an option is never taken for no policy', async () => {
    const [registry, repo] = [await fakeRegistry(), await openRepo({ driver: 'virtual' })];
    const attempt = (policy) => pull(repo, registry.app, { ...LOCAL, policy });
    for (const policy of [null, false, '', [], Promise.resolve({ default: REJECT }), async () => null])
      await expect(attempt(policy)).rejects.toThrow(/expected options.policy/);
    for (const policy of [{}, Buffer.from('{}'), { default: ACCEPT, transports: { docker: new Map([['', REJECT]]) } }])
      await fails(attempt(policy), 'INVALID_CONFIG', 'options.policy');
    expect(registry.log).toEqual([]);
  });
});

describe('registries.d', () => {
  function read(files, onWarning) {
    const directory = tempDir();
    for (const [name, content] of Object.entries(files)) write(join(directory, name), content);
    return readSignatureStorage({ directory, onWarning });
  }

  test('is merged from its files, however they were saved', async () => {
    const text = `# Für alle
default-docker:
#  lookaside: file:///unused
  sigstore-staging: file:///staging
docker:
  a.test:5000/team: &shared
    lookaside: "https://a.test/signatures"  # Theirs
    use-sigstore-attachments: no
  '*.b.test': { <<: *shared, use-sigstore-attachments: true, lookasde: x }
`;
    for (const saved of [text, ...savedAs(text)]) {
      const warnings = [];
      const others = { 'b.yaml': 'default-docker:\ndocker:\n  c.test:\n', 'c.yaml': '# Nothing\n', 'd.yml': '[' };
      expect(await read({ 'a.yaml': saved, ...others }, (message) => warnings.push(message))).toEqual({
        default: { lookasideStaging: 'file:///staging' },
        docker: {
          'a.test:5000/team': { lookaside: 'https://a.test/signatures', useSigstoreAttachments: false },
          '*.b.test': { lookaside: 'https://a.test/signatures', useSigstoreAttachments: true },
          'c.test': {},
        },
      });
      expect(warnings).toEqual([expect.stringContaining('unknown key "lookasde"')]);
    }
  });

  test('only warns of a bad URL, and of a key in another case, since podman reads the file too', async () => {
    const [warnings, text] = [
      [],
      'docker:\n  a.test: { lookaside: /var/signatures }\n  b.test: { Lookaside: "file:///b" }',
    ];
    expect((await read({ 'a.yaml': text }, (message) => warnings.push(message))).docker['b.test']).toEqual({});
    expect(warnings).toEqual([expect.stringContaining('should be a file:'), expect.stringContaining('"Lookaside"')]);
  });

  test.each([
    ['docker:\n\ta.test:\n', /a.yaml": Tabs are not allowed .* line 2/],
    ['docker:\n  a.test: {}\n  a.test: {}\n', /must be unique at line 3/],
    ['docker:\n  b.test: {}\n', /b.yaml": "b.test" is defined in ".*a.yaml" too/],
    ['docker: [a.test]\n', /docker should be a mapping/],
    ['default-docker:\n  lookaside: [a]\n', /lookaside should be a file:, http: or https: URL/],
    ['default-docker:\n  use-sigstore-attachments: maybe\n', /should be true or false/],
    [`a: ${'x'.repeat(2 ** 18)}`, /over the limit/],
  ])('is refused for mistake %#', (text, why) =>
    fails(read({ 'a.yaml': text, 'b.yaml': 'docker:\n  b.test:\n' }), 'INVALID_CONFIG', why),
  );
});
