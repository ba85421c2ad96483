import { getEventListeners } from 'node:events';
import { PassThrough } from 'node:stream';
import { copyImage } from 'overmount';
import { extract } from 'overmount/archive';
import { expect, onTestFinished, test, vi } from 'vitest';
import { fakeRegistry, LOCAL } from '../support/fake-registry.js';
import { fails, tempDir } from '../support/system.js';
import { file, tar } from '../support/tar.js';

function leakWarnings() {
  const emitted = vi.spyOn(process, 'emitWarning');
  onTestFinished(() => emitted.mockRestore());
  return () => emitted.mock.calls.map(([warning]) => `${warning}`);
}

test('one signal serves many calls with no warning of a leak, and keeps no listener afterwards', async () => {
  const [registry, warnings, { signal }] = [await fakeRegistry(), leakWarnings(), new AbortController()];
  registry.image('latest', [tar(file('a'))]);
  const copy = () => copyImage(`docker://${registry.app}`, `oci:${tempDir()}`, { ...LOCAL, signal });
  await Promise.all(Array.from({ length: 12 }, copy));
  expect([warnings(), getEventListeners(signal, 'abort')]).toEqual([[], []]);
});

test('that signal ends every call that still waits, after another has finished', async () => {
  const [warnings, abort] = [leakWarnings(), new AbortController()];
  const start = (source) => extract(source, tempDir(), { signal: abort.signal });
  const waiting = Array.from({ length: 12 }, () => fails(start(new PassThrough()), 'ABORTED'));
  await start(tar(file('a')));
  abort.abort();
  await Promise.all(waiting);
  expect([warnings(), getEventListeners(abort.signal, 'abort')]).toEqual([[], []]);
});
