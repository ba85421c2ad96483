import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { pull } from 'overmount';
import { describe, expect, test } from 'vitest';
import { launch } from '../../support/cli.js';
import { fakeRegistry, LOCAL } from '../../support/fake-registry.js';
import { hex, listStore } from '../../support/images.js';
import { ID, layers, stalledPull } from '../../support/stalled-pull.js';
import { needs } from '../../support/system.js';

const waitFor = (read) => expect.poll(read, { timeout: 60_000 });
const claims = (repo) => readdirSync(join(repo.path, 'tmp')).filter((name) => name.startsWith('claim-')).length;

test('Ctrl-C leaves nothing behind', async () => {
  const { registry, reached, argv, repo } = await stalledPull();
  const before = listStore(repo);
  const child = launch(argv('pull', registry.app));
  await reached;
  await waitFor(async () => [(await repo.layers.list()).length, claims(repo)]).toEqual([1, 2]);
  child.kill('SIGINT');
  expect(await child.ended).toMatchObject({ signal: 'SIGINT', stdout: '' });
  expect(listStore(repo)).toEqual(before);
});

test('Ctrl-C in a push leaves nothing either', async () => {
  const { registry, gate, reached, argv, repo } = await stalledPull();
  await Promise.all([pull(repo, registry.app, LOCAL), reached.then(() => gate.open())]);
  const [before, other] = [listStore(repo), (await fakeRegistry()).on('PUT', () => {})];
  const child = launch(argv('push', registry.app, other.app));
  await waitFor(() => other.requests('PUT').length).toBe(3);
  child.kill('SIGINT');
  expect([(await child.ended).signal, listStore(repo)]).toEqual(['SIGINT', before]);
});

describe('on a terminal', () => {
  needs('script');
  const onTerminal = async (argv) => {
    const line = argv.map((word) => `'${word}'`).join(' ');
    return (await launch(['script', '-qec', line, '/dev/null'], { env: { ...process.env, TERM: 'xterm' } }).ended)
      .stdout;
  };
  /** What is left on the screen: each redraw goes up some lines and erases them. */
  const screenOf = (output) =>
    output.split('\x1b[').reduce((lines, part) => {
      const [, up, text] = /^(?:(\d+)A\r|J)?(.*)$/s.exec(part);
      return [...lines.slice(0, lines.length - (up ?? 0)), ...text.split('\r\n').filter(Boolean)];
    }, []);

  test('each layer has one bar', async () => {
    const { registry, blobs, gate, reached, argv } = await stalledPull();
    reached.then(() => gate.open());
    const pulled = await onTerminal(argv('pull', registry.app));
    const ids = blobs.map((blob) => hex(blob).slice(0, 12));
    for (const id of ids) expect(pulled).toMatch(new RegExp(`Downloading ${id}  \\[[= ]{24}\\]`));
    const summary = (output) =>
      screenOf(output)
        .map((line) => line.replace(/ +[\d.]+ k?B/, ''))
        .sort();
    expect(summary(pulled)).toEqual([...ids.map((id) => `Downloading ${id}  done`), ID].sort());
    expect(summary(await onTerminal(argv('pull', registry.app)))).toEqual(
      [...ids.map((id) => `Downloading ${id}  already there`), ID].sort(),
    );
    expect(summary(await onTerminal(argv('push', registry.app, (await fakeRegistry()).app)))).toEqual([
      ...layers.map((layer) => `Uploading ${hex(layer).slice(0, 12)}  done`).sort(),
      expect.stringMatching(/^sha256:/),
    ]);
  });
});
