// The prune commands.
import { utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { launch } from '../../support/cli.js';
import { APP, DB, LOOSE, populated } from '../../support/sample-store.js';
import { needs } from '../../support/system.js';

needs('mount', 'script');

test('a prune removes nothing without a yes', async () => {
  const cli = await populated();
  expect(cli.attempt(['system', 'prune', '-a'])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('--force'),
  });
  expect(cli.attempt(['image', 'prune', '-a'], { input: '\n' })).toMatchObject({ status: 0, stdout: '' });
  const waiting = launch([...cli.argv, 'image', 'prune'], { stdio: 'pipe' });
  waiting.stderr.once('data', () => waiting.kill('SIGINT'));
  expect((await waiting.ended).signal).toBe('SIGINT');
  expect(cli.ok('image', 'prune', '--dry-run')).toMatch(new RegExp(`^${LOOSE.id}\nWould free \\d+ kB.$`));
  expect(cli.attempt(['image', 'prune'], { input: 'y\n' })).toMatchObject({ status: 0, stdout: `${LOOSE.id}\n` });
});

test('until goes by when an image was made, and --max-age and --max-size by its last use', {
  tags: ['slow'],
}, async () => {
  const cli = await populated();
  const told = (...flags) => cli.json('image', 'prune', '--dry-run', '--json', ...flags).removed.map(({ id }) => id);
  utimesSync(join(cli.root, 'images', DB.id, 'image.json'), 1, 1);
  expect(told('-a', '--filter', 'until=2001-06-01')).toEqual([APP.id]);
  expect(told('-a', '--filter', 'until=24h', '--filter', 'label!=keep')).toEqual([DB.id]);
  expect(told('--max-age', '1.5d')).toEqual([DB.id]);
  expect(cli.ok('image', 'prune', '-f', '--max-size', '700k')).toBe(DB.id);
});

test('system prune leaves what is mounted, and the image beneath it', { tags: ['slow'] }, async () => {
  const cli = await populated();
  const [idle, busy] = ['x.test/app:1', 'x.test/db:1'].map((image) => cli.ok('create', image));
  writeFileSync(join(cli.ok('mount', busy), 'work'), 'mine');
  expect(cli.ok('ps', '-aq', '-f', 'status=exited')).toBe(idle);
  expect(cli.json('system', 'prune', '-af', '--volumes', '--json')).toMatchObject({
    containers: [{ id: idle }],
    images: expect.arrayContaining([
      { id: APP.id, names: APP.tags },
      { id: LOOSE.id, names: [] },
    ]),
  });
  expect([cli.ok('images', '-q'), cli.ok('diff', busy)]).toEqual([DB.id, 'A /work']);
  cli.ok('unmount', busy);
  expect(cli.ok('container', 'prune', '-f')).toBe(busy);
});
