import { printable } from '../../common/text.js';
import { shortenDigests } from './formatting.js';

export function print(lines: readonly string[]): void {
  if (lines.length > 0) process.stdout.write(`${lines.map(printable).join('\n')}\n`);
}

export function warn(message: string): void {
  process.stderr.write(`overmount: ${printable(shortenDigests(message))}\n`);
}
