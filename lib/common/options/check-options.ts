// Warns of options that a public call does not have. It is never an error, since earlier releases ignored them.
import { wrongArgument } from '../expect.js';
import { quote } from '../text.js';
import { type WarningOptions, warn } from '../warnings.js';
import { CALLS, NESTED } from './known-options.js';
import { nearest } from './nearest.js';

/** An object that is no set of options at all may have thousands of keys. */
const MAX_WARNINGS = 8;
const GIVES_STREAM = /^(pack|packChanges|packPath|diff|generate|get|compress|decompress|concatenate)$/;

let isOn = true;

/** Turns the check off. The command calls this, since it builds its options itself. */
export function stopCheckingOptions(): void {
  isOn = false;
}

/** Whether a value can be a set of options: not an array, a stream or a signal. It may come from another realm. */
function isRecord(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]' && !('emit' in (value as object));
}

/** An instance of a class, such as a `FilterSpec`, is a value and not more options. */
const isLiteral = (value: unknown): value is Record<string, unknown> =>
  isRecord(value) && Object.getPrototypeOf(Object.getPrototypeOf(value) ?? Object.prototype) === null;

function* unknownIn(shape: string, options: Record<string, unknown>, prefix = ''): Generator<string> {
  const known = new Map(shape.split(' ').map((word) => word.split(':') as [string, string | undefined]));
  for (const key of Object.keys(options)) {
    const [value, inner] = [options[key], known.get(key)];
    if (value === undefined || (key === 'onWarning' && prefix === '')) continue;
    if (!known.has(key))
      yield `no option ${quote(prefix + key)}; the nearest is ${quote(prefix + nearest(key, [...known.keys()]))}`;
    if (inner === undefined || typeof value !== 'object' || value === null) continue;
    const items = Array.isArray(value) || inner.startsWith('*') ? Object.entries(value) : [[undefined, value]];
    for (const [index, item] of items) {
      const path = `${prefix}${key}.${index === undefined ? '' : `${index}.`}`;
      if (isLiteral(item)) yield* unknownIn(NESTED[inner.replace('*', '')] as string, item, path);
    }
  }
}

/** Every public call that takes options begins with this. `repository` gets the warnings if `options` has no listener. */
export function checkOptions(call: keyof typeof CALLS, options: unknown, repository: WarningOptions = {}): void {
  if (!isOn || options === undefined || options === null) return;
  if (!isRecord(options)) {
    const { message } = wrongArgument(`the options of ${call}`, 'an object', options);
    warn(repository, GIVES_STREAM.test(call) ? `${message}; it returns a stream, for you to pipe to a file` : message);
    return;
  }
  const listener = typeof options.onWarning === 'function' ? options : repository;
  let count = 0;
  for (const problem of unknownIn(CALLS[call], options)) {
    warn(listener, `${call} has ${problem}`);
    if (++count === MAX_WARNINGS) break;
  }
}
