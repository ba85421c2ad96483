// @module-tag portable
import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { DEFAULT_LIMITS } from 'overmount/archive';
import { describe, expect, test } from 'vitest';
import { compress } from '../../../dist/tar/compression/compression.js';
import { decompress } from '../../../dist/tar/compression/decompress.js';
import { collect, fails, inSmallChunks, needs, run, runScript, tempFile } from '../../support/system.js';
import { describeEach, tagged, tagIf, testEach } from '../../support/tags.js';
import { file, tar } from '../../support/tar.js';

const noise = createHash('shake256', { outputLength: 1_300_000 }).update('seed').digest();
const data = Buffer.concat([noise, Buffer.alloc(3 * 2 ** 20)]);
const through = (program, input, ...args) => run(program, ['-c', ...args], { input, encoding: 'buffer' });
const inflate = async (bytes, size = 2 ** 20, limits = DEFAULT_LIMITS) =>
  collect((await decompress(inSmallChunks(bytes, size), { limits })).chunks);

describeEach([
  tagged('posix', ['gzip']),
  tagged('zstd', ['zstd']),
  tagged('native', ['xz']),
  tagged('native', ['bzip2']),
])('%s', (format) => {
  needs(format);

  test('is detected, and read as its own program writes it', async () => {
    const packed = through(format, data, '-1');
    const { chunks, compression: detected } = await decompress(inSmallChunks(packed, 70_001), {
      limits: DEFAULT_LIMITS,
    });
    expect([detected, (await collect(chunks)).equals(data)]).toEqual([format, true]);
  });

  test.each([data, data.subarray(-(2 ** 21)), Buffer.alloc(0)])(
    'is written as its own program reads it (%#)',
    async (input) => {
      const packed = await collect(compress(inSmallChunks(input, 300_000), { compression: format, level: 1 }));
      expect(through(format, packed, '-d').equals(input)).toBe(true);
      expect((await inflate(packed)).equals(input)).toBe(true);
    },
  );

  test.each([1, 5, 4096])('several streams are read to the end, %i bytes at a time', async (size) => {
    const parts = [noise.subarray(0, 600), Buffer.alloc(0), noise.subarray(600, 900)];
    const packed = Buffer.concat(parts.map((part) => through(format, part)));
    expect(await inflate(packed, size)).toEqual(noise.subarray(0, 900));
  });

  test('zeros after the stream, which bsdtar writes to a pipe, are passed over', async () => {
    expect(`${await inflate(Buffer.concat([through(format, Buffer.from('text')), Buffer.alloc(9000)]), 700)}`).toBe(
      'text',
    );
  });

  test('a stream cut anywhere is an error', async () => {
    const one = through(format, noise.subarray(0, 2000));
    const two = Buffer.concat([one, one]);
    for (const length of [20, 1000, one.length - 1, one.length + 20, two.length - 1]) {
      await fails(inflate(two.subarray(0, length)), 'INVALID_ARCHIVE', `the ${format} stream is cut short`);
    }
  });

  test('a flipped bit is an error', async () => {
    const packed = through(format, noise.subarray(0, 2000));
    packed[1000] ^= 4;
    await fails(inflate(packed), 'INVALID_ARCHIVE', `the ${format} stream is`);
  });
});

describe('on several cores', { tags: ['posix'] }, () => {
  needs('taskset');
  testEach(['gzip', 'zstd'], (compression) => tagIf(compression === 'zstd', 'zstd'))(
    '%s gives the same bytes, however many there are and however the input is cut',
    async (compression) => {
      const input = Buffer.concat(Array(4).fill(data));
      const script = `
      import { compress } from 'overmount/archive';
      compress(process.stdin, { compression: '${compression}', level: 1 }).pipe(process.stdout);`;
      const env = { ...process.env, UV_THREADPOOL_SIZE: '1' };
      const alone = runScript(script, {
        wrapper: ['taskset', '-c', readFileSync('/proc/self/status', 'latin1').match(/Cpus_allowed_list:\s*(\d+)/)[1]],
        input,
        env,
        encoding: 'buffer',
      });
      expect(alone.equals(await collect(compress(inSmallChunks(input, 777_777), { compression, level: 1 })))).toBe(
        true,
      );
    },
  );
});

describe('zstd', { tags: ['zstd'] }, () => {
  needs('zstd');
  test('skippable frames are passed over, wherever they are', async () => {
    const skippable = Buffer.from('5e2a4d1803000000616263', 'hex');
    const frame = through('zstd', Buffer.from('text'));
    expect(`${await inflate(Buffer.concat([skippable, frame, skippable, frame, skippable]))}`).toBe('texttext');
  });
});

test('a tar whose first name looks like a magic number is a tar', async () => {
  const bytes = tar(file('BZh91AY&SY'));
  expect(await inflate(bytes)).toEqual(bytes);
});

describe('without its library', { tags: ['native'] }, () => {
  needs('mount', 'zstd', 'ldconfig');
  test('a codec names the package to install', () => {
    const libraries = [...run('ldconfig', ['-p']).matchAll(/libzstd\.so\.1 .*=> (.*)/g)].map((match) => match[1]);
    const script = `
      import { extract } from 'overmount/archive';
      import { mount, MountFlags } from 'overmount/sys';
      const source = ${JSON.stringify(tempFile(''))};
      for (const target of ${JSON.stringify(libraries)}) await mount({ source, target, flags: MountFlags.BIND });
      await extract(process.stdin, source + '-out').catch((error) => console.log(error.code, error.message));`;
    const output = runScript(script, { wrapper: ['unshare', '-m'], input: through('zstd', tar()) });
    expect(output).toMatch(/^CODEC_MISSING zstd needs libzstd.so.1; install libzstd1/);
  });
});
