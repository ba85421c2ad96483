// A storage.conf as people write it, and the line on which each key stands.
import { parse, TomlError } from 'smol-toml';
import { OvermountError } from '../common/errors.js';
import { isObject, type JsonObject } from '../common/json.js';
import { parseSize } from '../common/notation.js';
import { quote } from '../common/text.js';
import { decodeTextFile } from '../common/text-file.js';

/** Values that the manual shows without the quotes that TOML wants, or that would be read as decimal. */
const BARE =
  /^([ \t]*(?:remap-[ug]ids|size|min_space|basesize|force_mask)[ \t]*=[ \t]*)(?!0o)(\w[\w.:, ]*?)([ \t]*(?:#.*)?)$/gm;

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

function lineNumbers(lines: string[]): Map<string, number> {
  const numbers = new Map<string, number>();
  const clean = (key: string): string => key.replace(/["'\s]/g, '');
  let table = '';
  for (const [at, line] of lines.entries()) {
    const [, header, key] = /^\s*(?:\[+([\w."'\s-]+)\]+\s*(?:#.*)?$|([\w."'\s-]+)=)/.exec(line) ?? [];
    if (header !== undefined) table = `${clean(header)}.`;
    const full = header === undefined ? key && table + clean(key) : table.slice(0, -1);
    if (full && !numbers.has(full)) numbers.set(full, at + 1);
  }
  return numbers;
}

function parseToml(text: string, path: string): JsonObject {
  try {
    return parse(text.replace(BARE, '$1"$2"$3'));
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

/** Every key that has a value, in order. As in podman, an empty string or list is the same as none. */
export function readSettings(bytes: Uint8Array, path: string): Setting[] {
  const text = decodeTextFile(bytes, quote(path), 'INVALID_CONFIG').replace(/\r\n?/g, '\n');
  const numbers = lineNumbers(text.split('\n'));
  const flatten = (table: JsonObject, prefix: string, outerLine: number): Setting[] =>
    Object.entries(table).flatMap(([name, value]) => {
      const [key, line] = [prefix + name, numbers.get(prefix + name) ?? outerLine];
      if (isObject(value) && !(value instanceof Date)) return flatten(value, `${key}.`, line);
      const isEmpty =
        (typeof value === 'string' && value.trim() === '') || (Array.isArray(value) && value.length === 0);
      return isEmpty ? [] : new Setting(key, value, `${quote(path)}, line ${line}`, path);
    });
  return flatten(parseToml(text, path), '', 1);
}
