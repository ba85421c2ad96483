// Finds registries.conf and its drop-ins, and merges them.

import { createReadStream, existsSync } from 'node:fs';
import { readdir, stat } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { ifExists, inContext, normalizeError, OvermountError, operation } from '../common/errors.js';
import { expectPath } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import { quote } from '../common/text.js';
import type { RegistriesConfig } from '../oci/registries.js';
import { registriesIn } from './registry-keys.js';

/** The options of `readRegistriesConfig`. */
export interface RegistriesConfigOptions {
  /**
   * The file to read. Default: `CONTAINERS_REGISTRIES_CONF`, or else the user's registries.conf, or else the system's.
   */
  file?: string | undefined;
  /** Called with each warning, such as a key of the file that is ignored. */
  onWarning?: ((message: string) => void) | undefined;
}

const SYSTEM_FILE = '/etc/containers/registries.conf';
const MAX_BYTES = 2 ** 20;

async function dropInsOf(file: string): Promise<string[]> {
  const names = ((await ifExists(readdir(`${file}.d`))) ?? []).filter((name) => name.endsWith('.conf'));
  const paths: string[] = [];
  for (const path of names.sort().map((name) => join(`${file}.d`, name)))
    if ((await ifExists(stat(path)))?.isFile()) paths.push(path);
  return paths;
}

/** In the order of reading. As in podman, the user's own file hides the system's drop-ins, but a named one does not. */
async function filesToRead(named: string | undefined): Promise<string[]> {
  const own = join(homedir(), '.config/containers/registries.conf');
  const main = named === undefined ? [own, SYSTEM_FILE].find((path) => existsSync(path)) : resolve(named);
  const owners = named === undefined && main === own ? [own] : [SYSTEM_FILE, own, main ?? own];
  return [main ?? [], ...(await Promise.all([...new Set(owners)].map(dropInsOf)))].flat();
}

async function readBounded(path: string): Promise<Buffer> {
  const bytes = await buffer(createReadStream(path, { end: MAX_BYTES })).catch((error) =>
    Promise.reject(inContext(normalizeError(error, path), 'registries.conf')),
  );
  if (bytes.length <= MAX_BYTES) return bytes;
  throw new OvermountError('INVALID_CONFIG', `${quote(path)} is over the limit of ${MAX_BYTES} bytes`, { path });
}

function merge(earlier: RegistriesConfig, later: RegistriesConfig): RegistriesConfig {
  const rules = [...(earlier.registries ?? []), ...(later.registries ?? [])];
  const aliases = Object.entries({ ...earlier.aliases, ...later.aliases });
  return {
    registries: [...new Map(rules.map((rule) => [rule.prefix, rule])).values()],
    aliases: Object.fromEntries(aliases.filter(([, target]) => target !== '')),
    searchRegistries: later.searchRegistries ?? earlier.searchRegistries,
    shortNameMode: later.shortNameMode ?? earlier.shortNameMode,
    credentialHelpers: later.credentialHelpers ?? earlier.credentialHelpers,
  };
}

/** Reads registries.conf and its drop-ins as podman would, for the option `registriesConfig`. */
export function readRegistriesConfig(options: RegistriesConfigOptions = {}): Promise<RegistriesConfig> {
  return operation('readRegistriesConfig', async () => {
    checkOptions('readRegistriesConfig', options);
    const { file, onWarning } = options;
    const named =
      file === undefined ? process.env.CONTAINERS_REGISTRIES_CONF || undefined : expectPath('options.file', file);
    let config: RegistriesConfig = {};
    for (const path of await filesToRead(named)) {
      const { readTable } = await import('./document.js');
      config = merge(config, registriesIn(readTable(await readBounded(path), path), onWarning));
    }
    return config;
  });
}
