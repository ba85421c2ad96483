// Runs a command to its end, and keeps its output.
import { constants } from 'node:buffer';
import { once } from 'node:events';
import { expectInteger, wrongArgument } from '../../common/expect.js';
import type { RunOptions } from '../../runtime/options.js';
import type { RunResult } from '../../runtime/results.js';
import type { Store } from '../store.js';
import { LiveCommand } from './live-commands.js';

const DEFAULT_MAX_BUFFER = 64 * 2 ** 20;
/** Even as hex, this many bytes fit in a string. */
const MAX_TEXT_BYTES = Math.floor(constants.MAX_STRING_LENGTH / 2);

export async function runCaptured(
  store: Store,
  container: string,
  argv: readonly string[] | undefined,
  options: RunOptions,
): Promise<RunResult<string | Buffer>> {
  const { encoding = 'utf8', maxBuffer = DEFAULT_MAX_BUFFER } = options ?? {};
  if (encoding !== 'buffer' && !Buffer.isEncoding(encoding))
    throw wrongArgument('options.encoding', 'an encoding such as utf8, or buffer', encoding);
  const ceiling = encoding === 'buffer' ? constants.MAX_LENGTH : MAX_TEXT_BYTES;
  const limit = Math.min(maxBuffer === Infinity ? maxBuffer : expectInteger('options.maxBuffer', maxBuffer), ceiling);
  const command = new LiveCommand(store, container, argv, options, 'run');
  if (options.input === undefined) command.stdin.end();
  let truncated = false;
  async function capture(name: 'stdout' | 'stderr'): Promise<string | Buffer> {
    let [kept, size] = [Buffer.alloc(0), 0];
    // One buffer that doubles, since a list of chunks would take far more than the limit if each were one byte.
    command[name].on('data', (chunk: Buffer) => {
      const wanted = size + chunk.length;
      if (wanted > kept.length && kept.length < limit) kept = Buffer.concat([kept], Math.min(2 * wanted, limit));
      size += chunk.copy(kept, size);
      if (wanted <= limit) return;
      truncated = true;
      command.kill('SIGKILL');
    });
    await once(command[name], 'end');
    return encoding === 'buffer' ? kept.subarray(0, size) : kept.toString(encoding, 0, size);
  }
  const [stdout, stderr, exit] = await Promise.all([capture('stdout'), capture('stderr'), command.exited]);
  return { ...exit, stdout, stderr, truncated };
}
