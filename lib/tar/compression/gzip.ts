// gzip on several cores. The input is cut into blocks of a fixed size, each deflated with the end of the one before as
// its dictionary, so the output is one ordinary member, and the same however many cores made it.
import { availableParallelism } from 'node:os';
import { promisify } from 'node:util';
import { constants, crc32, deflateRaw } from 'node:zlib';
import type { Chunks } from '../../common/source.js';

const BLOCK_BYTES = 2 ** 19;
const WINDOW_BYTES = 2 ** 15;
/** No name, no time, Unix. */
const HEADER = Buffer.from('1f8b0800000000000003', 'hex');
const FINAL_BLOCK = Buffer.of(3, 0);

/** How many blocks to compress at once. zlib runs on libuv's pool, so one of its threads is left free for other work. */
export function width(): number {
  const pool = Number(process.env.UV_THREADPOOL_SIZE) || 4;
  return Math.max(1, Math.min(availableParallelism() + 1, pool - 1));
}

async function* blocksOf(chunks: Chunks): AsyncGenerator<Buffer> {
  let [block, used] = [Buffer.allocUnsafeSlow(BLOCK_BYTES), 0];
  for await (const chunk of chunks) {
    for (let at = 0; at < chunk.length; ) {
      const copied = chunk.copy(block, used, at);
      [at, used] = [at + copied, used + copied];
      if (used < BLOCK_BYTES) continue;
      yield block;
      [block, used] = [Buffer.allocUnsafeSlow(BLOCK_BYTES), 0];
    }
  }
  if (used > 0) yield block.subarray(0, used);
}

export async function* gzip(chunks: Chunks, level: number): Chunks {
  const running: Promise<Buffer>[] = [];
  const most = width();
  let [checksum, size] = [0, 0];
  let dictionary: Buffer | undefined;
  yield HEADER;
  for await (const block of blocksOf(chunks)) {
    // A sync flush ends on a byte boundary without ending the stream. A buffer for the whole output makes it one job.
    const options = { level, dictionary, finishFlush: constants.Z_SYNC_FLUSH, chunkSize: block.length + 1024 };
    const job = promisify(deflateRaw)(block, options);
    job.catch(() => {}); // Awaited in its turn.
    running.push(job);
    [checksum, size, dictionary] = [crc32(block, checksum), size + block.length, block.subarray(-WINDOW_BYTES)];
    if (running.length >= most) yield await (running.shift() as Promise<Buffer>);
  }
  for (const job of running) yield await job;
  const trailer = Buffer.alloc(8);
  trailer.writeUInt32LE(checksum);
  trailer.writeUInt32LE(size % 2 ** 32, 4);
  yield Buffer.concat([FINAL_BLOCK, trailer]);
}
