// Finds registries.conf and its drop-ins, and merges them.

import { homedir } from 'node:os';
import { join } from 'node:path';
import { operation } from '../common/errors.js';
import { expectPath } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import type { RegistriesConfig } from '../oci/registries.js';
import { dropInDirs, SYSTEM_CONFIG_DIRS, userConfigDirs, xdg } from '../sys/files/config-dirs.js';
import { rootlessUser } from '../sys/process/unshare.js';
import { type ConfigFile, fileNamedBy, firstFile, readConfigFile, readDropIns } from './locate.js';
import { aliasesIn, registriesIn } from './registry-keys.js';

/** The options of `readRegistriesConfig`. */
export interface RegistriesConfigOptions {
  /**
   * The file to read. Default: `CONTAINERS_REGISTRIES_CONF`, or else the user's registries.conf, or else the system's.
   */
  file?: string | undefined;
  /** Called with each warning, such as a key of the file that is ignored. */
  onWarning?: ((message: string) => void) | undefined;
}

const NAME = 'registries.conf';

/** podman 5's file in ~/.config comes after the system's, so that it hides no rule that podman 6 would find. */
async function mainFiles(): Promise<(ConfigFile | undefined)[]> {
  const [current, ...older] = userConfigDirs();
  const own = await firstFile([current], NAME);
  return own ? [own] : [await firstFile(SYSTEM_CONFIG_DIRS, NAME), await firstFile(older, NAME)];
}

/** In the order of reading. As in podman, the variable turns the usual drop-ins off, and the option does not. */
async function findFiles(given: string | undefined): Promise<ConfigFile[]> {
  const named = await (given === undefined ? fileNamedBy('CONTAINERS_REGISTRIES_CONF') : readConfigFile(given, NAME));
  const usual = named && given === undefined ? [] : dropInDirs('registries', '.conf');
  const beside = named && !usual.includes(`${named.path}.d`) ? [`${named.path}.d`] : [];
  return [
    ...(named ? [named] : await mainFiles()),
    ...(await readDropIns(usual, '.conf')),
    ...(await readDropIns(beside, '.conf')),
    await fileNamedBy('CONTAINERS_REGISTRIES_CONF_OVERRIDE'),
  ].filter((file) => file !== undefined);
}

async function parse({ bytes, path }: ConfigFile) {
  return (await import('./document.js')).readTable(bytes, path);
}

/** The choices that podman has recorded at its prompt. A mistake in this cache must not stop pulls by full names. */
async function recordedAliases(onWarning: RegistriesConfigOptions['onWarning']): Promise<RegistriesConfig> {
  const cache = rootlessUser() === undefined ? '/var/cache' : (xdg('CACHE_HOME') ?? join(homedir(), '.cache'));
  try {
    const file = await firstFile([join(cache, 'containers')], 'short-name-aliases.conf');
    return { aliases: file && aliasesIn(await parse(file)) };
  } catch (error) {
    onWarning?.(`${(error as Error).message}; its aliases are ignored`);
    return {};
  }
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
    let config: RegistriesConfig = {};
    for (const each of await findFiles(file === undefined ? undefined : expectPath('options.file', file)))
      config = merge(config, registriesIn(await parse(each), onWarning));
    return merge(config, await recordedAliases(onWarning));
  });
}
