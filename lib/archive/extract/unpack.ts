// The one loop that reads a tar into a TreeWriter.

import { throwIfAborted } from '../../common/errors.js';
import { Pacer } from '../../common/pacer.js';
import type { Chunks } from '../../common/source.js';
import { inEntry } from '../../tar/entry.js';
import { TarParser } from '../../tar/parser.js';
import type { Applier, Rules } from './applier.js';
import type { TreeWriter } from './writers/tree-writer.js';

const BYTES_PER_CLOCK_CHECK = 2 ** 14;

function addEntry(applier: Applier, { entry, position }: TarParser): Promise<void> | undefined {
  const { path } = entry;
  try {
    const waiting = applier.add(entry, position);
    return waiting?.catch((error) => Promise.reject(inEntry(error, path)));
  } catch (error) {
    throw inEntry(error, path);
  }
}

export async function unpack(
  tar: Chunks,
  writer: TreeWriter,
  applier: Applier,
  { limits, signal }: Pick<Rules, 'limits'> & { signal?: AbortSignal | undefined },
): Promise<void> {
  const parser = new TarParser(limits, writer.raw?.bind(writer), applier.isLayer);
  let nextClockCheck = 0;
  const pacer = new Pacer();

  /** The hot loop, which is synchronous for speed. Returns a promise to wait for, or undefined at the end of the chunk. */
  function advance(): Promise<void> | undefined {
    for (let event = parser.next(); event !== 'hungry' && event !== 'done'; event = parser.next()) {
      if (event === 'data') {
        if (applier.writing) writer.write?.(parser.data, parser.dataOffset);
        else writer.raw?.(parser.data);
      } else if (event === 'end') {
        if (applier.writing) writer.endFile?.();
      } else {
        const waiting = addEntry(applier, parser);
        if (waiting) return waiting;
      }
      if (writer.congested) return writer.relieve();
      // Reading the clock costs as much as a field of a header, so it is read only every few kilobytes.
      if (parser.position < nextClockCheck) continue;
      nextClockCheck = parser.position + BYTES_PER_CLOCK_CHECK;
      if (pacer.due) return pacer.pause();
    }
    return undefined;
  }

  async function consume(): Promise<void> {
    for (let waiting = advance(); waiting; waiting = advance()) {
      await waiting;
      throwIfAborted(signal);
    }
  }

  try {
    for await (const chunk of tar) {
      throwIfAborted(signal);
      parser.feed(chunk);
      await consume();
    }
  } catch (error) {
    parser.rethrowUnlessHarmless(error);
  }
  parser.finish();
  await consume();
  throwIfAborted(signal);
  await applier.finish(parser.position);
}
