// Reads registries.d, which says where each registry's signatures are kept.

import { existsSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { dirname, resolve } from 'node:path';
import { OvermountError, operation } from '../common/errors.js';
import { expectPath } from '../common/expect.js';
import { isObject, type JsonObject } from '../common/json.js';
import { checkOptions } from '../common/options/check-options.js';
import { quote } from '../common/text.js';
import { decodeTextFile } from '../common/text-file.js';
import { dropInDirs } from '../sys/files/config-dirs.js';
import type { SignatureStorage, SignatureStorageSection } from '../trust/policy/policy-types.js';
import { readDropIns } from './locate.js';

/** The options of `readSignatureStorage`. */
export interface SignatureStorageOptions {
  /** The directory to read. Default: the user's registries.d and the system's. */
  directory?: string | undefined;
  /** Called with each warning, such as a key of a file that is ignored. */
  onWarning?: ((message: string) => void) | undefined;
}

const KEYS = ['lookaside', 'lookaside-staging', 'sigstore', 'sigstore-staging', 'use-sigstore-attachments'];
/** The parser's time grows faster than its input. */
const MAX_CHARACTERS = 2 ** 18;

class YamlFile {
  constructor(
    readonly path: string,
    readonly onWarning: SignatureStorageOptions['onWarning'],
  ) {}

  error(problem: string): OvermountError {
    return new OvermountError('INVALID_CONFIG', `${quote(this.path)}: ${problem}`, { path: this.path });
  }

  async parse(bytes: Buffer): Promise<unknown> {
    const text = decodeTextFile(bytes, quote(this.path), 'INVALID_CONFIG').replace(/\r\n?/g, '\n');
    if (text.length > MAX_CHARACTERS) throw this.error(`it is over the limit of ${MAX_CHARACTERS} characters`);
    if (text.split('\n').every((line) => /^\s*(#|$)/.test(line))) return undefined;
    const { parseYaml } = await import('../common/bundled/yaml.js');
    try {
      return parseYaml(text, { merge: true, logLevel: 'error' });
    } catch (error) {
      throw this.error(((error as Error).message.split('\n')[0] as string).replace(/:$/, ''));
    }
  }

  mapping(where: string, value: unknown, known?: readonly string[]): JsonObject {
    if (value === undefined || value === null) return {};
    if (!isObject(value)) throw this.error(`${where} should be a mapping of keys to values`);
    for (const key of Object.keys(value).filter((each) => known && !known.includes(each)))
      this.onWarning?.(`${quote(this.path)}: ${where} has the unknown key ${quote(key)}, which is ignored`);
    return value;
  }

  section(where: string, value: unknown): SignatureStorageSection {
    const keys = this.mapping(where, value, KEYS);
    const url = (key: string): string | undefined => {
      const given = keys[key] || undefined;
      // The value is not shown, since it may hold a password.
      const problem = `${where}: ${key} should be a file:, http: or https: URL`;
      if (given !== undefined && typeof given !== 'string') throw this.error(problem);
      // As in podman, it fails only where it is used.
      if (given && !(/^(file|https?):/i.test(given) && URL.canParse(given)))
        this.onWarning?.(this.error(problem).message);
      return given;
    };
    const flag = keys['use-sigstore-attachments'] ?? undefined;
    const [, yes, no] = /^(?:(true|yes|y|on)|(false|no|n|off))$/i.exec(`${flag}`) ?? [];
    if (flag !== undefined && !yes && !no)
      throw this.error(`${where}: use-sigstore-attachments should be true or false`);
    return {
      lookaside: url('lookaside') ?? url('sigstore'),
      lookasideStaging: url('lookaside-staging') ?? url('sigstore-staging'),
      useSigstoreAttachments: flag === undefined ? undefined : yes !== undefined,
    };
  }
}

/** Reads the `*.yaml` of registries.d as podman would, for the option `signatureStorage`. */
export function readSignatureStorage(options: SignatureStorageOptions = {}): Promise<SignatureStorage> {
  return operation('readSignatureStorage', async () => {
    checkOptions('readSignatureStorage', options);
    const { directory, onWarning } = options;
    const dirs =
      directory === undefined
        ? dropInDirs('registries', '').filter((dir) => existsSync(dir))
        : [resolve(expectPath('options.directory', directory))];
    // One that is named must exist.
    if (directory !== undefined) await readdir(directory);
    const priorityOf = (path: string): number => dirs.indexOf(dirname(path));
    const files = (await readDropIns(dirs, '.yaml')).sort((a, b) => priorityOf(a.path) - priorityOf(b.path));
    /** By scope. The default has none. */
    const sections = new Map<string | undefined, [path: string, SignatureStorageSection]>();
    for (const { path, bytes } of files) {
      const file = new YamlFile(path, onWarning);
      const top = file.mapping('the file', await file.parse(bytes), ['default-docker', 'docker']);
      const all: [string | undefined, unknown][] = Object.entries(file.mapping('docker', top.docker));
      if (top['default-docker']) all.push([undefined, top['default-docker']]);
      for (const [scope, value] of all) {
        const [where, [earlier] = []] = [scope === undefined ? 'default-docker' : quote(scope), sections.get(scope)];
        // podman 6 refuses this across directories too, but podman 5 let the user's directory hide the system's.
        if (earlier && dirname(earlier) === dirname(path))
          throw file.error(`${where} is defined in ${quote(earlier)} too`);
        if (!earlier) sections.set(scope, [file.path, file.section(where, value)]);
      }
    }
    const scoped = [...sections].flatMap(([scope, [, section]]) => (scope === undefined ? [] : [[scope, section]]));
    return { default: sections.get(undefined)?.[1], docker: Object.fromEntries(scoped) };
  });
}
