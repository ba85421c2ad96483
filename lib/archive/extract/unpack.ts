// The one loop that reads a tar into a TreeWriter.

import { inContext, throwIfAborted } from '../../common/errors.js';
import { Pacer } from '../../common/pacer.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { TarParser } from '../../tar/parser.js';
import type { Applier, Rules } from './applier.js';
import type { TreeWriter } from './writers/tree-writer.js';

const BYTES_PER_LOOK = 2 ** 14;

export async function unpack(
  tar: Chunks,
  writer: TreeWriter,
  applier: Applier,
  { limits, signal }: Pick<Rules, 'limits'> & { signal?: AbortSignal | undefined },
): Promise<void> {
  const parser = new TarParser(limits, writer.raw?.bind(writer), applier.isLayer);
  let nextLook = 0;
  const pacer = new Pacer();

  async function consume(): Promise<void> {
    for (let event = parser.next(); event !== 'hungry' && event !== 'done'; event = parser.next()) {
      if (event === 'data') {
        if (applier.writing) writer.write(parser.data, parser.dataOffset);
        else writer.raw?.(parser.data);
      } else if (event === 'end') {
        if (applier.writing) writer.endFile();
      } else {
        const { path } = parser.entry;
        try {
          const waiting = applier.add(parser.entry, parser.position);
          if (waiting) await waiting;
        } catch (error) {
          throw inContext(error, `entry ${quote(path)}`, { entry: path });
        }
      }
      if (writer.congested) await writer.relieve();
      // Reading the clock costs as much as a field of a header, so it is read only every few kilobytes.
      if (parser.position < nextLook) continue;
      nextLook = parser.position + BYTES_PER_LOOK;
      if (!pacer.due) continue;
      await pacer.pause();
      throwIfAborted(signal);
    }
  }

  try {
    for await (const chunk of tar) {
      throwIfAborted(signal);
      parser.feed(chunk);
      await consume();
      await writer.relieve();
    }
  } catch (error) {
    parser.excuse(error);
  }
  parser.finish();
  await consume();
  throwIfAborted(signal);
  await applier.finish(parser.position);
}
