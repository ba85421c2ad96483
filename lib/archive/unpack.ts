// The one loop that reads a tar into a Form.
import { setImmediate } from 'node:timers/promises';
import { inContext, throwIfAborted } from '../errors.js';
import type { Chunks } from '../source.js';
import { TarParser } from '../tar/parser.js';
import { quote } from '../text.js';
import type { Applier, Rules } from './applier.js';
import type { Form } from './form.js';

/** How long the loop may run before it lets other callbacks in. */
const SLICE_MS = 10;

export async function unpack(
  tar: Chunks,
  form: Form,
  applier: Applier,
  { limits, signal }: Pick<Rules, 'limits'> & { signal?: AbortSignal | undefined },
): Promise<void> {
  const parser = new TarParser(limits, (bytes) => form.raw(bytes));
  let deadline = performance.now() + SLICE_MS;

  async function consume(): Promise<void> {
    for (let event = parser.next(); event !== 'hungry' && event !== 'done'; event = parser.next()) {
      if (event === 'data') {
        if (applier.writing) form.write(parser.data, parser.dataOffset);
        else form.raw(parser.data);
      } else if (event === 'end') {
        if (applier.writing) form.endFile();
      } else {
        try {
          const waiting = applier.add(parser.entry, parser.position);
          if (waiting) await waiting;
        } catch (error) {
          throw inContext(error, `entry ${quote(parser.entry.path)}`, { entry: parser.entry.path });
        }
      }
      if (form.congested) await form.relieve();
      if (event !== 'entry' || performance.now() < deadline) continue;
      await setImmediate();
      throwIfAborted(signal);
      deadline = performance.now() + SLICE_MS;
    }
  }

  for await (const chunk of tar) {
    throwIfAborted(signal);
    parser.feed(chunk);
    await consume();
    await form.relieve();
  }
  parser.finish();
  await consume();
  throwIfAborted(signal);
  await applier.finish();
}
