// Checks the options of a build before any work is done, and fills in their defaults.

import { isIP } from 'node:net';
import { availableParallelism } from 'node:os';
import { isUint8Array } from 'node:util/types';
import {
  expectBoolean,
  expectInteger,
  expectOneOf,
  expectPath,
  expectString,
  expectStrings,
  wrongArgument,
} from '../common/expect.js';
import { isObject } from '../common/json.js';
import { formatPlatform, normalizePlatform, type Platform } from '../common/platform.js';
import { parseReference } from '../oci/reference.js';
import { grant } from '../runtime/capabilities.js';
import { MIN_MEMORY } from '../runtime/options.js';
import type { BuildOptions } from './options.js';

/** The last second of the year 9999. A config cannot hold a later date. */
export const MAX_TIMESTAMP = 253_402_300_799;

type Check = (name: string, value: unknown, key: string) => unknown;

function eachValue(name: string, record: unknown, check: Check): void {
  if (!isObject(record ?? {})) throw wrongArgument(`options.${name}`, 'an object', typeof record);
  for (const [key, value] of Object.entries(record ?? {})) {
    if (!/^[^\0]+$/.test(key)) throw wrongArgument(`each of options.${name}`, 'named', key);
    check(`options.${name}.${key}`, value, key);
  }
}

function eachItem(name: string, list: unknown, check: (name: string, item: Record<string, unknown>) => unknown): void {
  if (!Array.isArray(list ?? []) || !((list ?? []) as unknown[]).every(isObject))
    throw wrongArgument(`options.${name}`, 'an array of objects', list);
  for (const [at, item] of ((list ?? []) as Record<string, unknown>[]).entries()) check(`options.${name}[${at}]`, item);
}

/** The value is never shown, since it may be the secret itself. */
function checkSecret(name: string, secret: unknown): void {
  const { file, env, value } = isObject(secret) ? secret : ({} as Record<string, unknown>);
  const given = [file, env, value].filter((each) => each !== undefined);
  if (given.length !== 1 || !(typeof given[0] === 'string' || isUint8Array(value)))
    throw new TypeError(`expected ${name} to be { file }, { env } or { value }`);
}

/** They become a line of /etc/hosts, so neither may hold white space. */
function checkHost(name: string, addresses: unknown, host: string): void {
  if (!/^[\w.-]+$/.test(host)) throw wrongArgument('each key of options.hosts', "a host's name", host);
  for (const address of expectStrings(name, [addresses].flat()))
    if (!isIP(address)) throw wrongArgument(name, 'an IP address', address);
}

function checkExports(options: BuildOptions): void {
  const { platform, platforms = [], layers, push, name } = options;
  if (!Array.isArray(platforms) || (platforms.length > 0 && platform !== undefined))
    throw wrongArgument('options.platforms', 'an array, and not beside platform', platforms);
  if (push && [name ?? []].flat().length === 0) throw wrongArgument('options.name', 'given, to push to', name);
  if (!push && (options.signBy ?? options.signBySigstorePrivateKey) !== undefined)
    throw wrongArgument('options.push', 'true beside a key, since only what is pushed is signed', push);
  for (const list of ['cacheFrom', 'cacheTo'] as const) {
    eachItem(list, options[list], (item, { directory, reference }) => {
      if (layers === false) throw wrongArgument('options.layers', `left on beside ${list}`, layers);
      if (directory === undefined) parseReference(expectString(`${item}.reference`, reference));
      else expectPath(`${item}.directory`, directory);
    });
  }
  eachItem('outputs', options.outputs, (item, { type, destination, platformSplit = false, compression = 'none' }) => {
    const singleOnly = platforms.length < 2 ? ['docker-archive'] : [];
    expectOneOf(`${item}.type`, type, ['local', 'tar', 'oci-archive', 'oci-dir', ...singleOnly]);
    if (type === 'local' || type === 'oci-dir' || !isObject(destination))
      expectPath(`${item}.destination`, destination);
    expectBoolean(`${item}.platformSplit`, platformSplit);
    expectOneOf(`${item}.compression`, compression, ['none', 'gzip', 'zstd']);
  });
}

function checkValues(options: BuildOptions): void {
  expectPath('options.context', options?.context);
  const { file, timestamp, memory, shmSize } = options;
  if (options.input !== undefined && options.context !== '-')
    throw wrongArgument('options.context', '"-" beside input', options.context);
  if (file !== undefined && !isUint8Array(file)) expectPath('options.file', file);
  for (const name of ['ignoreFile', 'target', 'runtime'] as const)
    if (options[name] !== undefined) expectPath(`options.${name}`, options[name]);
  for (const name of ['layers', 'cache', 'saveStages', 'stageLabels', 'push'] as const)
    expectBoolean(`options.${name}`, options[name] ?? false);
  const checks = {
    args: expectString,
    labels: expectString,
    contexts: expectPath,
    secrets: checkSecret,
    ssh: expectStrings,
    hosts: checkHost,
  };
  for (const [name, check] of Object.entries<Check>(checks))
    eachValue(name, options[name as keyof typeof checks], check);
  if (timestamp !== undefined) expectInteger('options.timestamp', timestamp, MAX_TIMESTAMP);
  if (memory !== undefined) expectInteger('options.memory', memory, undefined, MIN_MEMORY);
  if (shmSize !== undefined) expectInteger('options.shmSize', shmSize, undefined, 1);
  if (options.stageLabels && !options.saveStages)
    throw wrongArgument('options.saveStages', 'true beside stageLabels', options.saveStages);
  checkExports(options);
}

/** Each platform once. If none is asked for, the list holds only undefined. */
function platformsOf({ platform, platforms = [] }: BuildOptions): (Platform | undefined)[] {
  const asked = (platform === undefined ? platforms : [platform]).map(normalizePlatform);
  return asked.length === 0 ? [undefined] : [...new Map(asked.map((each) => [formatPlatform(each), each])).values()];
}

/** As in Docker, the environment's SOURCE_DATE_EPOCH is the default of that build argument. */
function argumentsOf({ args }: BuildOptions): Record<string, string> {
  const epoch = process.env.SOURCE_DATE_EPOCH?.trim();
  return { ...(epoch && { SOURCE_DATE_EPOCH: epoch }), ...args };
}

export type BuildSettings = ReturnType<typeof resolveBuildSettings>;

export function resolveBuildSettings(options: BuildOptions) {
  checkValues(options);
  const { concurrency = Math.max(8, 2 * availableParallelism()), capabilities, hosts, noCacheStages } = options;
  const [cacheFrom, cacheTo] = [options.cacheFrom ?? [], options.cacheTo ?? []];
  const { platform: _, ...rest } = options;
  return {
    ...rest,
    platforms: platformsOf(options),
    args: argumentsOf(options),
    layers: options.layers ?? cacheFrom.length + cacheTo.length > 0,
    cache: options.cache ?? true,
    noCacheStages: expectStrings('options.noCacheStages', noCacheStages ?? []).map((name) => name.toLowerCase()),
    cacheFrom,
    cacheTo,
    outputs: options.outputs ?? [],
    hosts: Object.entries(hosts ?? {}).flatMap(([name, all]) => [all].flat().map((address) => ({ name, address }))),
    capabilities: capabilities && grant(capabilities),
    concurrency: expectInteger('options.concurrency', concurrency, undefined, 1),
    pull: expectOneOf('options.pull', options.pull ?? 'missing', ['missing', 'always', 'never']),
    network: expectOneOf('options.network', options.network ?? 'host', ['host', 'none']),
  };
}
