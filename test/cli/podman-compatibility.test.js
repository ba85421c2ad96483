// Command lines and flags that podman's users expect.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { command, launch, podman } from '../support/cli.js';
import { answer, fakeRegistry } from '../support/fake-registry.js';
import { expectSameOutput } from '../support/podman-output.js';
import { APP, DB, LOOSE, populated } from '../support/sample-store.js';
import { needs, tempDir, tempFile } from '../support/system.js';
import { file, tar } from '../support/tar.js';

needs('mount', 'script');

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
