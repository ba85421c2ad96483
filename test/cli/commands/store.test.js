import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { command } from '../../support/cli.js';
import { archive, dockerFiles, hex } from '../../support/images.js';
import { mountsUnder, needs, run, tempFile } from '../../support/system.js';
import { file, sha256, tar } from '../../support/tar.js';

needs('mount', 'setpriv');

const [base, web, db] = [
  ['base', 1e6],
  ['web', 2e5],
  ['db', 3e4],
].map(([name, size]) => tar(file(name, Buffer.alloc(size, 1))));

async function populated() {
  const cli = command();
  const images = [
    { layers: [base, web], tags: ['x.test/web:1', 'x.test/web:2'] },
    { layers: [base, db], tags: ['x.test/db:1'] },
  ];
  const path = tempFile(await archive(dockerFiles(...images)));
  cli.ok('load', '-i', path);
  const id = cli.ok('create', '--name', 'work', 'x.test/db:1');
  return { cli, id, path, json: (...args) => JSON.parse(cli.ok(...args)) };
}

test('containers, layers, inspect, tree and df describe the repository', async () => {
  const { cli, id, json } = await populated();
  const mountPath = cli.ok('mount', 'work');
  expect(json('containers', '--json')).toMatchObject([{ id, names: ['work'], mountPath }]);
  expect(cli.ok('containers')).toMatch(new RegExp(`^${id.slice(0, 12)} .* yes +work$`, 'm'));
  expect(json('layers', '--json').map(({ digest }) => digest)).toEqual([null, ...[db, web, base].map(sha256)]);
  expect(cli.ok('mount')).toMatch(new RegExp(`${id.slice(0, 12)} +1 +${mountPath}$`));
  expect(json('inspect', 'work', 'x.test/web:1', hex(base))).toMatchObject([
    { type: 'container', id },
    {
      type: 'image',
      names: ['x.test/web:1', 'x.test/web:2'],
      config: { rootfs: { diff_ids: [base, web].map(sha256) } },
    },
    { type: 'layer', size: base.length, blobs: [{ compression: 'none' }] },
  ]);
  expect(
    cli
      .ok('tree')
      .replace(/[0-9a-f]{12}/g, 'ID')
      .split('\n'),
  ).toEqual([
    'ID  1 MB',
    '├─ ID  202 kB  x.test/web:1, x.test/web:2 (1.2 MB in all)',
    '└─ ID  31.7 kB  x.test/db:1 (1.03 MB in all)',
    '   ID  open  container work (1.03 MB in all)',
  ]);
  writeFileSync(join(mountPath, 'big'), Buffer.alloc(5e5, 1));
  const usage = json('df', '--json').map(({ type, count, size, reclaimable }) => [
    type,
    count,
    Math.floor(size / 1e5),
    Math.floor(reclaimable / 1e5),
  ]);
  expect(usage).toEqual([
    ['images', 2, expect.toBeOneOf([12, 13]), 2],
    ['containers', 1, 5, 0],
    ['other layers', 0, 0, 0],
  ]);
});

test('untag, rm, rmi and gc remove what they are told to, and say what stops them', async () => {
  const { cli, id, json } = await populated();
  const refused = (args, text) =>
    expect(cli.attempt(args)).toMatchObject({ status: 1, stderr: expect.stringContaining(text) });
  const webId = json('inspect', 'x.test/web:1')[0].id;
  refused(['rmi', webId], 'has 2 names');
  expect(cli.ok('rmi', 'x.test/web:2')).toBe('Untagged: x.test/web:2');
  cli.ok('untag', webId);
  expect(json('inspect', webId)).toMatchObject([{ names: [], formerNames: ['x.test/web:1', 'x.test/web:2'] }]);
  expect(cli.attempt(['rmi', 'x.test/db:1', webId])).toMatchObject({
    status: 1,
    stdout: `Deleted: ${webId}\n`,
    stderr: expect.stringContaining('used by container work'),
  });

  cli.ok('mount', 'work');
  refused(['rm', 'work'], 'unmount it first');
  expect(cli.ok('rm', '-f', 'work')).toBe(id);
  cli.ok('mount', cli.ok('create', 'x.test/db:1'));
  cli.ok('rmi', '--force', '--all');
  expect([json('layers', '--json'), mountsUnder(cli.root), cli.ok('gc')]).toEqual([
    [],
    [],
    'Removed 0 layers, 0 mounts and 0 abandoned items.',
  ]);
});

test('check reports damage with status 1, and the listings still work', async () => {
  const { cli, path, json } = await populated();
  expect(cli.ok('check')).toBe('No problems found.');
  const { topLayer } = json('inspect', 'x.test/web:1')[0];
  writeFileSync(join(cli.root, 'layers', topLayer, 'layer.json'), '');
  expect(cli.attempt(['images'])).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('x.test/db'),
    stderr: expect.stringContaining('check --repair'),
  });
  expect(cli.attempt(['check'])).toMatchObject({
    status: 1,
    stdout: expect.stringContaining(`layer ${topLayer}:`),
    stderr: expect.stringContaining('1 problem;'),
  });
  expect(cli.ok('check', '--repair')).toContain('[mended]');
  writeFileSync(join(cli.root, 'layers', topLayer, 'recipe'), '');
  expect(cli.ok('check', '--repair', '--force')).toContain(`Removed layer ${topLayer}`);
  cli.ok('load', '-i', path);
  expect([json('check', '--json').ok, json('images', '--json').length]).toEqual([true, 2]);
});

test('info says what is missing and why, even where no repository can be made', () => {
  const cli = command('--driver', 'overlay');
  expect(() => run('setpriv', ['--bounding-set', '-sys_admin', ...cli.argv, 'info'])).toThrow(
    /overlayfs +no: .*CAP_SYS_ADMIN.*so the overlay and erofs drivers do not work/,
  );
  expect(cli.ok('info')).toMatch(/^driver: +overlay$.*^ {2}overlayfs +yes$/ms);
});
