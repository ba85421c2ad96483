// The keys of one registries.conf, or of one of its drop-ins.
import { isNamespace, isShortName, tryParseReference } from '../oci/reference.js';
import type { RegistriesConfig, RegistryMirror, RegistryRule } from '../oci/registries.js';
import type { Setting, Table } from './document.js';

type Warn = ((message: string) => void) | undefined;

const KEYS = {
  top: 'registry registries aliases unqualified-search-registries short-name-mode credential-helpers additional-layer-store-auth-helper',
  registry: 'prefix location insecure blocked mirror mirror-by-digest-only',
  mirror: 'location insecure pull-from-mirror',
  old: 'search insecure block',
};

function warnOfUnknown(table: Table, known: string, warn: Warn): void {
  for (const name of Object.keys(table.values))
    if (!known.split(' ').includes(name)) warn?.(table.setting(name).say('this key is not known here, and is ignored'));
}

/** As in podman, an empty string is the same as none. */
function optional<T>(table: Table, name: string, read: (setting: Setting) => T): T | undefined {
  const setting = table.setting(name);
  return setting.value === undefined || setting.value === '' ? undefined : read(setting);
}

const flag = (table: Table, name: string) => optional(table, name, (setting) => setting.boolean());
const listOf = (table: Table, name: string, item: (setting: Setting) => string) =>
  optional(table, name, (setting) => setting.list().map(item));

function choice<T extends string>(table: Table, name: string, choices: readonly T[]): T | undefined {
  return optional(table, name, (setting) => {
    if (!choices.includes(setting.text() as T)) throw setting.expected(`one of ${choices.join(', ')}`);
    return setting.text() as T;
  });
}

/** podman reads a malformed address, and fails only for the images that lead to it. So does overmount, with a warning. */
function locationOf(setting: Setting, warn: Warn): string {
  const text = setting.text().replace(/\/+$/, '');
  // The value is not shown, since it may hold a password.
  if (/^https?:\/\//.test(text))
    throw setting.error('expected HOST[:PORT][/PATH], not a URL; for plain HTTP, set insecure = true');
  if (!isNamespace(text) && (isShortName(text) || !tryParseReference(text)))
    warn?.(setting.say('no image has such a name; expected HOST[:PORT][/PATH]'));
  return text;
}

function prefixOf(setting: Setting, warn: Warn): string {
  const text = setting.text().replace(/\/+$/, '');
  if (!text.startsWith('*.')) return locationOf(setting, warn);
  if (/[/@:]/.test(text)) throw setting.expected('a wildcard such as "*.example.com", with no port or path');
  return text;
}

function hostOf(setting: Setting, warn: Warn): string {
  const host = locationOf(setting, undefined);
  if (host.includes('@')) throw setting.error('expected a registry, as HOST[:PORT]');
  if (host.includes('/') || !isNamespace(host)) throw setting.expected('a registry, as HOST[:PORT]');
  if (isShortName(`${host}/name`)) warn?.(setting.say(`with no dot or port, ${host} is a namespace of Docker Hub`));
  return host;
}

function mirrorOf(table: Table, byDigestOnly: boolean | undefined, warn: Warn): RegistryMirror {
  warnOfUnknown(table, KEYS.mirror, warn);
  const location = optional(table, 'location', (setting) => locationOf(setting, warn));
  if (!location) throw table.setting('location').error('a mirror needs a location');
  const pullFrom = choice(table, 'pull-from-mirror', ['all', 'digest-only', 'tag-only'] as const);
  if (pullFrom && byDigestOnly)
    throw table.setting('pull-from-mirror').error("it cannot stand beside its registry's mirror-by-digest-only");
  return { location, insecure: flag(table, 'insecure'), pullFrom: byDigestOnly ? 'digest-only' : pullFrom };
}

function ruleOf(table: Table, warn: Warn): RegistryRule {
  if (table.setting('pull-from-mirror').value)
    throw table.setting('pull-from-mirror').error('this key belongs in a [[registry.mirror]]');
  warnOfUnknown(table, KEYS.registry, warn);
  const given = optional(table, 'prefix', (setting) => prefixOf(setting, warn));
  const location = optional(table, 'location', (setting) => (given ? locationOf : prefixOf)(setting, warn));
  const prefix = given ?? location;
  if (!prefix) throw table.setting('location').error('a registry needs a location or a prefix');
  const mirrors = table.tables('mirror').map((each) => mirrorOf(each, flag(table, 'mirror-by-digest-only'), warn));
  return { prefix, location, insecure: flag(table, 'insecure'), blocked: flag(table, 'blocked'), mirrors };
}

/** As in podman, tables with one location must agree about safety, and of tables with one prefix the first counts. */
function rulesOf(top: Table, warn: Warn): RegistryRule[] {
  const [byPrefix, byLocation] = [new Map<string, RegistryRule>(), new Map<string, RegistryRule>()];
  for (const table of top.tables('registry')) {
    const rule = ruleOf(table, warn);
    const location = rule.location ?? rule.prefix;
    const earlier = byLocation.get(location) ?? rule;
    for (const key of ['insecure', 'blocked'] as const)
      if (!earlier[key] !== !rule[key])
        throw table.setting(key).error('an earlier table for this location says otherwise');
    byLocation.set(location, rule);
    if (!byPrefix.has(rule.prefix)) byPrefix.set(rule.prefix, rule);
    else warn?.(table.setting('prefix').say('an earlier table has the same prefix, so this one is ignored'));
  }
  return [...byPrefix.values()];
}

/** An empty value stays, to erase the alias of an earlier file. */
export function aliasesIn(top: Table): Record<string, string> {
  const table = top.table('aliases');
  const pairs = Object.keys(table.values).map((name) => {
    const setting = table.setting(name);
    // podman accepts an alias such as Team/app, though its capital makes Team a host elsewhere.
    if (!isShortName(name.toLowerCase()) || /[:@]/.test(name) || !tryParseReference(name))
      throw setting.error('an alias is a short name, with no registry, tag or digest');
    const target = setting.text();
    if (target !== '' && (isShortName(target) || !isNamespace(target)))
      throw setting.expected('a repository with its registry, and no tag or digest');
    return [name, target];
  });
  return Object.fromEntries(pairs);
}

/** The first format, `[registries.search]` and its like, which old machines still have. */
function oldFormat(table: Table, warn: Warn): RegistriesConfig {
  warnOfUnknown(table, KEYS.old, warn);
  const [insecure = [], blocked = []] = ['insecure', 'block'].map((name) =>
    listOf(table.table(name), 'registries', (setting) => prefixOf(setting, warn)),
  );
  return {
    searchRegistries: listOf(table.table('search'), 'registries', (setting) => hostOf(setting, warn)),
    registries: [...new Set([...insecure, ...blocked])].map((prefix) => ({
      prefix,
      insecure: insecure.includes(prefix),
      blocked: blocked.includes(prefix),
    })),
  };
}

export function registriesIn(top: Table, warn: Warn): RegistriesConfig {
  warnOfUnknown(top, KEYS.top, warn);
  const [old, rules] = [oldFormat(top.table('registries'), warn), rulesOf(top, warn)];
  if (old.registries?.length && rules.length > 0)
    throw top
      .tables('registry')[0]
      ?.setting('location')
      .error('[[registry]] cannot be mixed with the older [registries.*]');
  return {
    registries: rules.length > 0 ? rules : old.registries,
    aliases: aliasesIn(top),
    searchRegistries:
      listOf(top, 'unqualified-search-registries', (setting) => hostOf(setting, warn)) ?? old.searchRegistries,
    shortNameMode: choice(top, 'short-name-mode', ['enforcing', 'permissive', 'disabled'] as const),
    credentialHelpers: listOf(top, 'credential-helpers', (setting) => setting.text()),
  };
}
