import { join } from 'node:path';
import { expect, test } from 'vitest';
import { APP, DB, LOOSE, populated } from '../../support/sample-store.js';
import { needs, tempDir, tempFile } from '../../support/system.js';
import { file, symlink, tar } from '../../support/tar.js';

needs('mount', 'script');

test("images NAME shows that name alone, and history prints an image's text as text", { tags: ['slow'] }, async () => {
  const cli = await populated();
  expect(cli.ok('images', 'app', '--format', '{{.Repository}} {{.ID}}')).toBe(`x.test/app ${APP.id.slice(0, 12)}`);
  expect(cli.ok('history', 'x.test/app:1')).toMatch(/^\w{12} +unknown +RUN \\x1b\[2J +264 kB +\\u009b$/m);
  expect(cli.json('history', '--json', 'x.test/app:1')).toMatchObject([{ createdBy: 'RUN \x1b[2J', created: null }]);
  expect(cli.attempt(['images', '--format', '{{.Name}}'])).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringContaining('--format: there is no field .Name, only .ID .Repository'),
  });
});

test('tree and extract --list take --json, and version, info, save, rename and rm take flags as in podman', {
  tags: ['slow'],
}, async () => {
  const cli = await populated();
  expect(cli.json('tree', '--json', 'x.test/db:1')).toMatchObject([
    { parent: null, users: [{ type: 'image', id: DB.id }] },
  ]);
  expect(cli.json('extract', '--list', '--json', tempFile(tar(file('a\x1b', 'xy'), symlink('b', 'a'))))).toMatchObject([
    { path: 'a\x1b', type: 'file', size: 2 },
    { path: 'b', type: 'symlink', linkTarget: 'a' },
  ]);
  expect(cli.ok('version', '-f', '{{.Client.Version}}')).toBe(cli.ok('--version'));
  expect(cli.ok('system', 'info', '--format', '{{.Store.GraphRoot}}')).toBe(cli.root);
  const saved = join(tempDir(), 'saved.tar');
  cli.ok('save', '-m', '-o', saved, 'x.test/app:1', 'x.test/db:1');
  expect(cli.ok('inspect', '--tls-verify', '-f', '{{.Labels.keep}}', `docker-archive:${saved}:x.test/app:1`)).toBe(
    'yes',
  );
  cli.ok('rename', cli.ok('create', '--name', 'old', 'x.test/db:1'), 'new');
  expect(cli.ok('rm', '-v', '--ignore', 'old', 'new')).toMatch(/^\w{64}$/);
});

test('lists are sorted and cut, and diff compares and writes images', { tags: ['slow'] }, async () => {
  const cli = await populated();
  expect(cli.ok('images', '-q', '--sort', 'created').split('\n')).toEqual([LOOSE.id, DB.id, APP.id]);
  const [, newest] = ['x.test/app:1', 'x.test/db:1'].map((image) => cli.ok('create', image));
  expect([cli.ok('ps', '-lq'), cli.ok('ps', '-n', '0', '--noheading')]).toEqual([newest, '']);
  expect(cli.json('diff', '--format', 'json', newest, 'x.test/app:1')).toEqual({ added: ['/db'], deleted: ['/app'] });
  expect(cli.attempt(['diff', '-o', '-', 'x.test/db:1'], { encoding: 'buffer' }).stdout.equals(DB.layers[0])).toBe(
    true,
  );
  expect(cli.json('builder', 'prune', '-f', '--filter', 'until=24h', '--json')).toMatchObject({ steps: 0 });
});
