// A file of TOML as people write it, and the line on which each key stands.
import { isDeepStrictEqual } from 'node:util';
import { isDate } from 'node:util/types';
import { parse, TomlError } from 'smol-toml';
import { OvermountError } from '../common/errors.js';
import { isObject, type JsonObject } from '../common/json.js';
import { parseSize } from '../common/notation.js';
import { quote } from '../common/text.js';
import { decodeTextFile } from '../common/text-file.js';

/** Values that the manual shows without the quotes that TOML wants, or that would be read as decimal. */
const BARE =
  /^([ \t]*(?:remap-[ug]ids|size|min_space|basesize|force_mask)[ \t]*=[ \t]*)(?!0o)(\w[\w.:, ]*?)([ \t]*(?:#.*)?)$/gim;

/** TOML knows only lower case. */
const BOOLEAN = /^([ \t]*[\w-]+[ \t]*=[ \t]*)(True|TRUE|False|FALSE)([ \t]*(?:#.*)?)$/gm;

/** The keys of these tables are names that the user chose, so their case counts. */
const MAPS = ['aliases', 'pull_options'];
const MAX_DEPTH = 32;

/** One key, such as `storage.options.overlay.size`, and its value. */
export class Setting {
  constructor(
    readonly key: string,
    readonly value: unknown,
    /** The file and the line, for messages. */
    readonly where: string,
    readonly path: string | undefined,
  ) {}

  say(text: string): string {
    return `${this.where}: ${this.key}: ${text}`;
  }

  error(problem: string): OvermountError {
    return new OvermountError('INVALID_CONFIG', this.say(problem), { path: this.path });
  }

  expected(what: string): OvermountError {
    return this.error(
      `expected ${what}, but got ${typeof this.value === 'string' ? quote(this.value) : JSON.stringify(this.value)}`,
    );
  }

  /** Runs a check from elsewhere, and blames this setting if it fails. */
  checked<T>(check: () => T): T {
    try {
      return check();
    } catch (error) {
      throw this.error((error as Error).message);
    }
  }

  text(): string {
    if (typeof this.value !== 'string' || this.value.includes('\0')) throw this.expected('text in quotes');
    return this.value.trim();
  }

  list(): Setting[] {
    if (!Array.isArray(this.value)) throw this.expected('a list in square brackets');
    return this.value.map((item) => new Setting(this.key, item, this.where, this.path));
  }

  /** In any of the spellings that Go takes. */
  boolean(): boolean {
    const word = typeof this.value === 'object' ? '' : `${this.value}`.trim().toLowerCase();
    if (/^(true|t|1|false|f|0)$/.test(word)) return /^[t1]/.test(word);
    throw this.expected('true or false');
  }

  count(): number {
    const digits = typeof this.value === 'object' ? '' : `${this.value}`.trim();
    if (/^\d{1,10}$/.test(digits) && Number(digits) < 2 ** 32 - 1) return Number(digits);
    throw this.expected('a whole number from 0');
  }

  size(): number {
    const bytes = typeof this.value === 'object' ? undefined : parseSize(`${this.value}`);
    if (bytes === undefined) throw this.expected('a size such as "10G", in b, k, m, g or t');
    return bytes;
  }
}

/** By dotted key, in lower case. A table of a list has its position in the key, as in `registry.0.mirror.1.location`. */
function lineNumbers(lines: string[]): Map<string, number> {
  const numbers = new Map<string, number>();
  const lengths = new Map<string, number>();
  const clean = (key: string): string => key.replace(/["'\s]/g, '').toLowerCase();
  const latest = (path: string): string => (lengths.has(path) ? `${path}.${(lengths.get(path) as number) - 1}` : path);
  let table = '';
  for (const [at, line] of lines.entries()) {
    const [, list, header, key] =
      /^(?:\[(\[)?([\w."'\s-]+)\]+\s*(?:#.*)?$|("[^"]*"\s*|[\w."'\s-]+)=)/.exec(line.trimStart()) ?? [];
    const note = (path: string): unknown => numbers.has(path) || numbers.set(path, at + 1);
    if (key !== undefined) note(table + clean(key));
    if (header === undefined) continue;
    const path = clean(header)
      .split('.')
      .reduce((outer, name) => `${latest(outer)}.${name}`);
    if (list) lengths.set(path, (lengths.get(path) ?? 0) + 1);
    for (const each of [path, latest(path)]) note(each);
    table = `${latest(path)}.`;
  }
  return numbers;
}

function parseToml(text: string, path: string): JsonObject {
  try {
    return parse(text.replace(BARE, '$1"$2"$3').replace(BOOLEAN, '$1"$2"$3'));
  } catch (cause) {
    if (!(cause instanceof TomlError)) throw cause;
    const key = /^\s*([\w.-]+)\s*=/.exec(text.split('\n')[cause.line - 1] ?? '')?.[1];
    const problem = cause.message.split('\n')[0]?.replace(/^Invalid TOML document: /, '');
    throw new OvermountError(
      'INVALID_CONFIG',
      `${quote(path)}, line ${cause.line}: ${key ? `${key}: ` : ''}${problem}`,
      { path, cause },
    );
  }
}

/** One table of a file. What is not on a line of its own is said to be on that of the table around it. */
export class Table {
  constructor(
    readonly values: JsonObject,
    readonly file: { path: string; numbers: Map<string, number> },
    /** What its keys begin with, as `lineNumbers` has them. */
    readonly prefix = '',
    readonly line = 1,
  ) {}

  #lineOf(name: string): number {
    return this.file.numbers.get((this.prefix + name).toLowerCase()) ?? this.line;
  }

  /** Its value is undefined if the table lacks it. */
  setting(name: string): Setting {
    const { path } = this.file;
    const key = this.prefix.replace(/\.\d+(?=\.)/g, '') + name;
    const value = Object.hasOwn(this.values, name) ? this.values[name] : undefined;
    return new Setting(key, value, `${quote(path)}, line ${this.#lineOf(name)}`, path);
  }

  /** Empty if it is absent. */
  table(name: string): Table {
    const { value = {} } = this.setting(name);
    if (!isTable(value)) throw this.setting(name).expected('a table');
    return new Table(value, this.file, `${this.prefix}${name}.`, this.#lineOf(name));
  }

  tables(name: string): Table[] {
    const { value = [], key } = this.setting(name);
    if (!Array.isArray(value) || !value.every(isTable))
      throw this.setting(name).expected(`tables, each headed [[${key}]]`);
    const lineOf = (at: number): number => this.file.numbers.get(`${this.prefix}${name}.${at}`) ?? this.#lineOf(name);
    return value.map((each, at) => new Table(each, this.file, `${this.prefix}${name}.${at}.`, lineOf(at)));
  }
}

const isTable = (value: unknown): value is JsonObject => isObject(value) && !isDate(value);

/**
 * Merges tables that are spellings of one table, with the keys in lower case, since podman ignores their case. Where
 * two spellings of a key disagree, podman picks either at random, so that is an error here.
 */
function foldCase(tables: JsonObject[], path: string, keys: string[] = []): JsonObject {
  const invalid = (problem: string) => new OvermountError('INVALID_CONFIG', `${quote(path)}: ${problem}`, { path });
  if (keys.length > MAX_DEPTH) throw invalid(`its tables are nested over ${MAX_DEPTH} deep`);
  const spellings = new Map<string, unknown[]>();
  for (const [name, value] of tables.flatMap(Object.entries)) {
    const key = MAPS.includes(keys.at(-1) ?? '') ? name : name.toLowerCase();
    if (!spellings.get(key)?.push(value)) spellings.set(key, [value]);
  }
  const fold = (values: unknown[], key: string): unknown => {
    if (values.every(isTable)) return foldCase(values, path, [...keys, key]);
    const [first] = values;
    if (values.some((other) => !isDeepStrictEqual(first, other)))
      throw invalid(`${[...keys, key].join('.')} is spelled in two ways, with different values; keep one spelling`);
    return Array.isArray(first) ? first.map((item) => fold([item], key)) : first;
  };
  return Object.fromEntries([...spellings].map(([key, values]) => [key, fold(values, key)]));
}

export function readTable(bytes: Uint8Array, path: string): Table {
  const text = decodeTextFile(bytes, quote(path), 'INVALID_CONFIG').replace(/\r\n?/g, '\n');
  return new Table(foldCase([parseToml(text, path)], path), { path, numbers: lineNumbers(text.split('\n')) });
}

/** Every key that has a value, in order. */
export function readSettings(bytes: Uint8Array, path: string): Setting[] {
  const flatten = (table: Table): Setting[] =>
    Object.entries(table.values).flatMap(([name, value]) =>
      isTable(value) ? flatten(table.table(name)) : table.setting(name),
    );
  return flatten(readTable(bytes, path));
}

/**
 * A later value replaces an earlier one, and an empty string or list removes it. A list that has `{ append = true }` is
 * added to the earlier list, and so are later lists, until one has `{ append = false }`.
 */
export function mergeSettings(settings: readonly Setting[]): Setting[] {
  const [merged, appends] = [new Map<string, Setting>(), new Map<string, boolean>()];
  for (const setting of settings) {
    let { key, value } = setting;
    if (Array.isArray(value)) {
      const isAttribute = (item: unknown): item is { append: boolean } =>
        isTable(item) && typeof item.append === 'boolean';
      for (const { append } of value.filter(isAttribute)) appends.set(key, append);
      const earlier = (appends.get(key) && merged.get(key)?.value) || [];
      value = [earlier, value.filter((item) => !isAttribute(item))].flat();
    }
    const isEmpty = typeof value === 'string' ? value.trim() === '' : Array.isArray(value) && value.length === 0;
    if (isEmpty) merged.delete(key);
    else merged.set(key, new Setting(key, value, setting.where, setting.path));
  }
  return [...merged.values()];
}
