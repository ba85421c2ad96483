import { readFileSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { command, launch, podman } from '../../support/cli.js';
import { answer, fakeRegistry } from '../../support/fake-registry.js';
import { archive, configOf, dockerFiles, hex } from '../../support/images.js';
import { expectSameOutput } from '../../support/podman-habits.js';
import { needs, tempDir, tempFile } from '../../support/system.js';
import { file, symlink, tar } from '../../support/tar.js';

needs('mount', 'script');

function imageOf(name, tags, rest) {
  const layers = [tar(file(name, Buffer.alloc(2 ** 18, 1)))];
  const config = configOf(layers, rest);
  return { layers, tags, config, id: hex(config) };
}

const APP = imageOf('app', ['x.test/app:1', 'x.test/other:1'], {
  created: '2001-01-01T00:00:00Z',
  config: { Env: ['A=1'], Labels: { keep: 'yes' } },
  history: [{ created_by: 'RUN \x1b[2J', comment: '\u009b' }],
});
const DB = imageOf('db', ['x.test/db:1'], { created: '2002-01-01T00:00:00Z' });
const LOOSE = imageOf('loose', null, {});

async function populated() {
  const cli = command();
  cli.ok('load', tempFile(await archive(dockerFiles(APP, DB, LOOSE))));
  return Object.assign(cli, { json: (...args) => JSON.parse(cli.ok(...args)) });
}

describe('beside podman', { tags: ['slow'] }, () => {
  needs('podman');
  test('the same command lines print the same', () => expectSameOutput(command().ok, podman(), tempDir()));
});

test('a noun limits a name to its kind', { tags: ['slow'] }, async () => {
  const cli = await populated();
  const id = cli.ok('container', 'create', '--name', 'x.test/db:1', 'x.test/db:1');
  expect(cli.json('image', 'inspect', 'x.test/db:1')[0].Id).toBe(DB.id);
  expect(cli.json('container', 'inspect', '--json', 'x.test/db:1')[0].id).toBe(id);
  expect([cli.ok('image', 'diff', 'x.test/db:1'), cli.ok('diff', 'x.test/db:1')]).toEqual(['A /db', '']);
  expect(cli.attempt(['container', 'exists', 'x.test/app:1'])).toMatchObject({ status: 1, stdout: '', stderr: '' });
  expect(cli.attempt(['image', 'exists', 'x.test/app:1']).status).toBe(0);
});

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

test('commit and import take changes, and commit squashes', { tags: ['slow'] }, async () => {
  const [cli, iidfile] = [await populated(), join(tempDir(), 'iid')];
  cli.ok('create', '--name', 'work', 'x.test/app:1');
  const id = cli.ok('commit', '-s', '-a', 'me', '-c', 'ENV B=$A', '-c=USER=7', '--iidfile', iidfile, 'work');
  expect(readFileSync(iidfile, 'utf8')).toBe(`sha256:${id}`);
  const format =
    '{{len .RootFS.Layers}} {{len .History}} {{.Author}} {{.Config.User}} {{.Labels}} {{index .Config.Env 2}}';
  expect(cli.ok('inspect', '-f', format, id)).toBe('1 1 me 7 map[keep:yes] B=1');
  const imported = cli.ok('import', '--change', 'CMD ["a"]', '--platform', 'linux/arm/v7', tempFile(tar(file('a'))));
  expect(cli.json('inspect', imported)[0].config).toMatchObject({ variant: 'v7', config: { Cmd: ['a'] } });
});

test('mount names what is mounted, and ends each line with the path', { tags: ['slow'] }, async () => {
  const cli = await populated();
  cli.ok('create', '--name', 'work', 'x.test/db:1');
  expect(cli.ok('container', 'mount', '--all')).toMatch(/PATH\nwork +\w{12} +1 +\S+$/);
  const path = cli.ok('image', 'mount', 'x.test/db:1');
  cli.ok('container', 'unmount', '--all');
  expect(cli.ok('mount')).toMatch(new RegExp(`^NAMES +LAYER ID +USERS +PATH\nx.test/db:1 +\\w{12} +1 +${path}$`));
  expect(cli.json('mount', '--json')).toMatchObject([{ path, names: ['x.test/db:1'] }]);
  cli.ok('image', 'unmount', '-a');
  expect(cli.json('mount', '--format', 'json')).toEqual([]);
});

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

test('the other lists take --json, and the small habits work', { tags: ['slow'] }, async () => {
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

test('pull --all-tags goes on after a tag that fails, and the images have their digests', {
  tags: ['slow'],
}, async () => {
  const [cli, registry] = [command(), await fakeRegistry()];
  const { digest } = registry.image('1', DB.layers);
  registry.image('3', APP.layers);
  registry.on(/tags\/list/, (_request, response) => answer(response, 200, JSON.stringify({ tags: ['1', '2', '3'] })));
  const { status, stdout } = await launch([...cli.argv, 'pull', '-a', '--tls-verify=false', registry.app]).ended;
  expect([status, stdout]).toEqual([1, expect.stringMatching(/^(\w{64}\n){2}$/)]);
  expect(cli.ok('images', '--digests', 'app:1')).toContain(` ${digest} `);
  expect(cli.ok('inspect', '-f', '{{index .RepoDigests 0}}', `${registry.app}:1`)).toBe(`${registry.app}@${digest}`);
});

test('a message has short IDs', async () => {
  const cli = await populated();
  const id = cli.ok('create', LOOSE.id);
  expect(cli.attempt(['rmi', LOOSE.id]).stderr).toBe(
    `overmount: cannot remove image ${LOOSE.id.slice(0, 12)}: it is used by container ${id.slice(0, 12)}; remove that first\n`,
  );
});

test.each([
  ['image prune -f --filter until=2030-02-31', 'until takes an age'],
  ['image prune -f --filter label=', 'is not a filter'],
  ['image prune -f --max-age 7', 'Expected an age'],
  ['system prune -f --filter name=x', 'until, label, label!'],
  ['images --format yaml', 'takes json, table, or a template'],
  ['load a -i b', 'not both'],
])('%s is wrong usage', { tags: ['slow'] }, (line, text) => {
  expect(command().attempt(line.split(' '))).toMatchObject({ status: 2, stderr: expect.stringContaining(text) });
});
