import { type ErrorCode, OvermountError } from '../common/errors.js';
import { parseJson } from '../common/json.js';
import { quote } from '../common/text.js';
import { decodeTextFile } from '../common/text-file.js';

/** The position of the quote that ends the string which begins at `start`. */
function endOfString(text: string, start: number): number {
  let at = start + 1;
  while (text[at] !== '"') at += text[at] === '\\' ? 2 : 1;
  return at;
}

/** Refuses a key that an object has twice, since readers disagree on which of the two counts. */
export function parseStrictJson(bytes: Uint8Array, what: string, code: ErrorCode): unknown {
  const [value, text] = [parseJson(bytes, what, code), decodeTextFile(bytes, what, code)];
  const open: Set<string>[] = [];
  for (let at = 0, start = 0, end = 0; at < text.length; at++) {
    if (text[at] === '{') open.push(new Set());
    else if (text[at] === '}') open.pop();
    else if (text[at] === '"') {
      [start, end] = [at, endOfString(text, at)];
      at = end;
    } else if (text[at] === ':') {
      const [key, keys] = [JSON.parse(text.slice(start, end + 1)), open.at(-1) as Set<string>];
      if (keys.has(key)) {
        const line = text.slice(0, at).split('\n').length;
        throw new OvermountError(code, `${what} has the key ${quote(key)} twice, on line ${line}`);
      }
      keys.add(key);
    }
  }
  return value;
}
