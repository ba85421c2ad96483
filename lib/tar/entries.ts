// A tar as a sequence of entries, for the callers that do not need the parser's speed.

import type { Limits } from '../common/limits.js';
import { Pacer } from '../common/pacer.js';
import type { Chunks } from '../common/source.js';
import type { Entry } from './entry.js';
import { type TarEvent, TarParser } from './parser.js';

/** A body can be read until the next entry is asked for. What is not read is skipped. */
export async function* readEntries(
  tar: Chunks,
  limits: Limits,
  isLayer = false,
): AsyncGenerator<{ entry: Entry; body: Chunks }> {
  const parser = new TarParser(limits, undefined, isLayer);
  const pacer = new Pacer();
  const chunks = tar[Symbol.asyncIterator]();
  /** The file whose body has not ended yet. */
  let open: Entry | undefined;

  async function next(): Promise<TarEvent> {
    for (;;) {
      const event = parser.next();
      if (event === 'end') open = undefined;
      if (event !== 'hungry') return event;
      const result = await chunks.next().catch((error) => parser.rethrowUnlessHarmless(error));
      if (!result || result.done) parser.finish();
      else parser.feed(result.value);
    }
  }
  async function* body(entry: Entry): Chunks {
    while (open === entry && (await next()) === 'data') yield parser.data;
  }

  try {
    for (let event = await next(); event !== 'done'; event = await next()) {
      if (event !== 'entry') continue;
      const { entry } = parser;
      open = entry.type === 'file' ? entry : undefined;
      yield { entry, body: body(entry) };
      if (pacer.due) await pacer.pause();
    }
  } finally {
    open = undefined;
    await chunks.return?.();
  }
}
