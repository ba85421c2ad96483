// The values that a template sees, how Go prints them, and the functions on them. A Map stands for Go's map, in which a
// missing key is no error, and any other object for a struct.
import { printable, quote } from '../../common/text.js';
import { jsonText } from '../display/formatting.js';
import { TEMPLATE_LIMITS, TemplateError } from './syntax.js';

/** Text that is printed as it is: the template's own, or what has been made printable. Any other string is a stranger's. */
export class SafeText {
  constructor(
    readonly text: string,
    /** What it is in JSON, such as the number of bytes behind "12 kB". */
    readonly value: unknown = text,
  ) {}

  toJSON(): unknown {
    return this.value;
  }
}

export function checkOutput(length: number): void {
  if (length > TEMPLATE_LIMITS.output) throw new TemplateError(`it gives over ${TEMPLATE_LIMITS.output} characters`);
}

const plain = (value: unknown): unknown => (value instanceof SafeText ? value.text : value);

/** The keys and values of a list, or of a map in Go's order. */
export function entriesOf(value: unknown, user: string): [unknown, unknown][] {
  if (value === undefined || value === null) return [];
  if (Array.isArray(value)) return [...value.entries()];
  if (typeof plain(value) !== 'object') throw new TemplateError(`${user} needs a list or a map`);
  return (value instanceof Map ? [...value] : Object.entries(value)).sort(([a], [b]) => (a < b ? -1 : 1));
}

export function show(value: unknown): string {
  if (value instanceof SafeText) return value.text;
  if (value === undefined) return '<no value>';
  if (value === null) return '<nil>';
  if (Array.isArray(value)) return `[${value.map(show).join(' ')}]`;
  if (value instanceof Map) return `map${show(entriesOf(value, 'map').map((pair) => pair.map(show).join(':')))}`;
  return typeof value === 'object' ? jsonText(value) : printable(String(value));
}

export const isTrue = (value: unknown): boolean =>
  typeof plain(value) === 'object' ? entriesOf(value, 'if').length > 0 : Boolean(plain(value));

export function fieldOf(value: unknown, name: string): unknown {
  if (value instanceof Map) return value.get(name);
  if (value === undefined || value === null) return undefined;
  const isStruct = typeof plain(value) === 'object' && !Array.isArray(value);
  if (isStruct && Object.hasOwn(value, name)) return (value as Record<string, unknown>)[name];
  const fields = isStruct ? Object.keys(value).map((key) => `.${key}`) : [];
  throw new TemplateError(
    `there is no field .${name}${isStruct ? `, only ${fields.join(' ')}` : ' in a text, number or list'}`,
  );
}

function index(value: unknown, key: unknown): unknown {
  if (value instanceof Map) return value.get(plain(key)) ?? '';
  if (!Array.isArray(value)) return fieldOf(value, String(plain(key)));
  if (typeof key === 'number' && key >= 0 && key < value.length) return value[key];
  throw new TemplateError(`a list of ${value.length} has no index ${show(key)}`);
}

/** Checked before it is made, since a few nested calls could ask for gigabytes. */
function joined(values: unknown[], separator: string): SafeText {
  const texts = values.map(show);
  checkOutput(texts.reduce((sum, text) => sum + text.length + separator.length, 0));
  return new SafeText(texts.join(separator));
}

function printf(format: unknown, ...values: unknown[]): SafeText {
  const pieces = show(format)
    .split(/(%[-.\d]*.?)/s)
    .map((piece, at) => {
      if (at % 2 === 0 || piece === '%%') return new SafeText(at % 2 ? '%' : piece);
      const [, left, width = '0', most, verb] = /^%(-?)([1-9]\d{0,2})?(?:\.(\d{1,3}))?([svdqt])$/.exec(piece) ?? [];
      if (verb === undefined) throw new TemplateError(`printf takes %s, %v, %d, %t and %q, but got ${quote(piece)}`);
      if (values.length === 0) throw new TemplateError(`printf has no value for ${piece}`);
      const value = values.shift();
      const text = verb === 'q' ? jsonText(plain(value) ?? '') : show(value).slice(0, most ? Number(most) : undefined);
      return new SafeText(left ? text.padEnd(Number(width)) : text.padStart(Number(width)));
    });
  return joined(pieces, '');
}

/** Applies an edit. The result of editing untrusted text is untrusted too. */
function edited(value: unknown, edit: (text: string) => string): unknown {
  return typeof value === 'string' ? edit(value) : new SafeText(edit(show(value)));
}

function slice(value: unknown, ...ends: unknown[]): unknown {
  const [from, to] = ends.map(Number);
  return Array.isArray(value) ? value.slice(from, to) : edited(value, (text) => text.slice(from, to));
}

const textOf = (value: unknown): string => String(plain(value));

/** The template functions, each with the least and the most arguments that it takes. */
export const FUNCTIONS: Record<string, [number, number, (...values: unknown[]) => unknown]> = {
  json: [1, 1, (value) => new SafeText(jsonText(value ?? null))],
  index: [2, Infinity, (value, ...keys) => keys.reduce(index, value)],
  len: [1, 1, (value) => (typeof plain(value) === 'string' ? textOf(value) : entriesOf(value, 'len')).length],
  join: [
    2,
    2,
    (list, separator) =>
      joined(
        entriesOf(list, 'join').map(([, item]) => item),
        show(separator),
      ),
  ],
  split: [2, 2, (text, separator) => textOf(text).split(textOf(separator))],
  slice: [2, 3, slice],
  truncate: [2, 2, (text, length) => slice(text, 0, length)],
  lower: [1, 1, (value) => edited(value, (text) => text.toLowerCase())],
  upper: [1, 1, (value) => edited(value, (text) => text.toUpperCase())],
  printf: [1, Infinity, printf],
  println: [0, Infinity, (...values) => new SafeText(`${joined(values, ' ').text}\n`)],
  eq: [2, Infinity, (value, ...others) => others.map(plain).includes(plain(value))],
  ne: [2, 2, (a, b) => plain(a) !== plain(b)],
  not: [1, 1, (value) => !isTrue(value)],
  and: [1, Infinity, (...values) => values.at(values.findIndex((value) => !isTrue(value)))],
  or: [1, Infinity, (...values) => values.at(values.findIndex(isTrue))],
};
