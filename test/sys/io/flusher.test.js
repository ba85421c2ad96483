import { constants, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { drain } from '../../../dist/common/source.js';
import { addon } from '../../../dist/sys/addon.js';
import { Handle } from '../../../dist/sys/files/handle.js';
import { Pipeline } from '../../../dist/sys/io/pipeline.js';
import { fails, tempDir } from '../../support/system.js';

const MiB = 2 ** 20;

/** Gives a spy on fdatasync, and a function that writes a file through a pipeline and says whether it reads back. */
function setUp() {
  const [path, syncData] = [join(tempDir(), 'file'), vi.spyOn(addon, 'syncData')];
  const file = Handle.open(path, constants.O_WRONLY | constants.O_CREAT);
  onTestFinished(() => {
    file[Symbol.dispose]();
    syncData.mockRestore();
  });
  async function write(size, durable) {
    const bytes = Buffer.alloc(size, 'seven b');
    await new Pipeline([bytes], {}).writeTo(file, { durable }, drain);
    return readFileSync(path).equals(bytes);
  }
  return { syncData, write };
}

test.each([
  [20 * MiB + 1, true, true],
  [20 * MiB + 1, false, false],
  [MiB, true, false],
])('a file of %i bytes (durable: %s) is sent to the disk as it grows: %s', async (size, durable, early) => {
  const { syncData, write } = setUp();
  expect([await write(size, durable), syncData.mock.calls.length > 0]).toEqual([true, early]);
});

test('a lost write that only an early sync hears of fails the file', async () => {
  const { syncData, write } = setUp();
  syncData.mockRejectedValueOnce({ errno: -5, syscall: 'fsync', rawPath: Buffer.alloc(0), detail: '' });
  expect((await fails(write(20 * MiB, true), 'SYSTEM')).systemCode).toBe('EIO');
});
