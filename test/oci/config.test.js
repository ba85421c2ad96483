import { fromOciConfig, toOciConfig } from 'overmount';
import { expect, test } from 'vitest';
import { normalizeReference } from '../../dist/oci/reference.js';

test('ImageConfig converts both ways and drops nothing', () => {
  const document = {
    created: '2020-01-02T03:04:05.123456789Z',
    docker_version: '25.0',
    'os.features': ['x'],
    config: {
      Env: ['A=1'],
      Cmd: null,
      ExposedPorts: { '80/tcp': {} },
      Healthcheck: { Retries: 3 },
      Labels: { a: 'b' },
    },
    rootfs: { type: 'layers', diff_ids: [] },
  };
  const before = structuredClone(document);
  const flat = fromOciConfig(document);
  expect(flat).toMatchObject({ created: document.created, dockerVersion: '25.0', env: ['A=1'], labels: { a: 'b' } });
  expect(flat.cmd).toBeUndefined();
  expect(toOciConfig(flat)).toEqual(before);
  expect(toOciConfig({ ...flat, cmd: ['sh'] }).config).toEqual({ ...before.config, Cmd: ['sh'] });
  expect(document).toEqual(before);
});

test('a mistyped field is refused, not lost', () => {
  expect(() => toOciConfig({ Cmd: ['sh'] })).toThrow("a field of ImageConfig, but got 'Cmd'");
  expect(() => toOciConfig({ env: 'A=1' })).toThrow('config.env to be an array of strings');
});

const digest = `sha256:${'a'.repeat(64)}`;

test.each([
  ['alpine', 'docker.io/library/alpine:latest'],
  ['me/app:1.0', 'docker.io/me/app:1.0'],
  ['index.docker.io/app', 'docker.io/library/app:latest'],
  ['localhost/app', 'localhost/app:latest'],
  ['localhost:5000', 'docker.io/library/localhost:5000'],
  ['host:5000/a/b__c', 'host:5000/a/b__c:latest'],
  ['[::1]:5000/app:V1', '[::1]:5000/app:V1'],
  [`example.test/app@${digest}`, `example.test/app@${digest}`],
  [`example.test/app:1@${digest}`, `example.test/app:1@${digest}`],
])('the name %s is %s', (text, full) => {
  expect(normalizeReference(text)).toBe(full);
});

test.each(['', 'App', '../x', 'a//b', 'a:', 'a:b:c', 'a b', 'a\n', 'a@sha256:1', 'a'.repeat(64), 'z'.repeat(256)])(
  'the name %j is refused',
  (text) => expect(() => normalizeReference(text)).toThrow(expect.objectContaining({ code: 'INVALID_NAME' })),
);
