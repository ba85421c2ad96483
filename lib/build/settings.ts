// Refuses wrong options before any work is done.

import { isIP } from 'node:net';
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
import { parsePlatform } from '../oci/platform.js';
import { parseReference } from '../oci/reference.js';
import type { BuildOptions } from './options.js';

const YEAR_10000 = 253_402_300_800;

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

/** It goes into `oci:PATH:NAME`, where a colon would end it. */
function expectLayoutPath(name: string, path: unknown): void {
  if (expectPath(name, path).includes(':')) throw wrongArgument(name, 'a path without a colon', path);
}

function checkExports(options: BuildOptions): void {
  const { platform, platforms = [], layers, push, name } = options;
  if (!Array.isArray(platforms) || (platforms.length > 0 && platform !== undefined))
    throw wrongArgument('options.platforms', 'an array, and not beside platform', platforms);
  for (const each of platforms) parsePlatform(each);
  if (push && [name ?? []].flat().length === 0) throw wrongArgument('options.name', 'given, to push to', name);
  for (const list of ['cacheFrom', 'cacheTo'] as const) {
    eachItem(list, options[list], (item, { directory, reference }) => {
      if (layers === false) throw wrongArgument('options.layers', `left on beside ${list}`, layers);
      if (directory === undefined) parseReference(expectString(`${item}.reference`, reference));
      else if (list === 'cacheTo') expectLayoutPath(`${item}.directory`, directory);
      else expectPath(`${item}.directory`, directory);
    });
  }
  eachItem('outputs', options.outputs, (item, { type, destination }) => {
    const isOne = platforms.length < 2;
    expectOneOf(`${item}.type`, type, ['local', 'tar', 'oci-archive', ...(isOne ? ['docker-archive'] : [])]);
    if (type === 'oci-archive' && !isOne) expectLayoutPath(`${item}.destination`, destination);
    if (type === 'local' || !isObject(destination)) expectPath(`${item}.destination`, destination);
  });
}

export function expectBuildOptions(options: BuildOptions): void {
  expectPath('options.context', options?.context);
  const { file, timestamp, concurrency = 1, pull = 'missing', network = 'host' } = options;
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
  if (timestamp !== undefined) expectInteger('options.timestamp', timestamp, YEAR_10000 - 1);
  expectInteger('options.concurrency', concurrency, undefined, 1);
  expectOneOf('options.pull', pull, ['missing', 'always', 'never']);
  expectOneOf('options.network', network, ['host', 'none']);
  if (options.stageLabels && !options.saveStages)
    throw wrongArgument('options.saveStages', 'true beside stageLabels', options.saveStages);
  checkExports(options);
}
