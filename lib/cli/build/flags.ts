// The values of build's flags, spelled as in docker buildx and podman.
import type { OptionValues } from 'commander';
import { quote } from '../../common/text.js';
import type { BuildOptions, BuildOutput, BuildSecret, CacheLocation } from '../../index.js';
import { warn } from '../display/print.js';
import { destinationOf, UsageError } from '../session.js';

function splitPair(text: string): [name: string, value: string | undefined] {
  const [, name = '', value] = /^([^=]*)(?:=(.*))?$/s.exec(text) ?? [];
  return [name, value];
}

/** `NAME=VALUE`. For a name alone, `fallback` gives the value, or with undefined leaves it out. */
function pairsOf(texts: string[] = [], fallback: (name: string) => string | undefined): Record<string, string> {
  const pairs = texts.map(splitPair).map(([name, value = fallback(name)]) => [name, value]);
  return Object.fromEntries(pairs.filter(([, value]) => value !== undefined));
}

/** `KEY=VALUE,...`. A field that holds a comma is in double quotes. No value is shown, since one may be a secret. */
function fieldsOf(flag: string, text: string, keys: string[] | undefined): Record<string, string | undefined> {
  const fields = (text.match(/"(?:[^"]|"")*"|[^,]+/g) ?? []).map((field) => {
    const [key, value] = splitPair(field.startsWith('"') ? field.slice(1, -1).replaceAll('""', '"') : field);
    if (value === undefined || (keys && !keys.includes(key)))
      throw new UsageError(
        `${flag} takes KEY=VALUE with commas between${keys ? `, and the keys ${keys.join(', ')}` : ''}`,
      );
    return [key, value];
  });
  return Object.fromEntries(fields);
}

function secretOf(text: string): [string, BuildSecret] {
  const { id, type, env, source, src = source } = fieldsOf('--secret', text, ['id', 'type', 'src', 'source', 'env']);
  if (!id || ![undefined, 'file', 'env'].includes(type) || (env && src))
    throw new UsageError('--secret takes id=NAME, with src=FILE or env=VARIABLE');
  const isVariable = env || type === 'env' || (!type && !src && id in process.env);
  return [id, isVariable ? { env: env ?? src ?? id } : { file: src ?? id }];
}

function hostsOf(texts: string[] = []): Record<string, string[]> {
  const hosts = new Map<string, string[]>();
  for (const text of texts.flatMap((each) => each.split(','))) {
    const [, name, address] = /^([^:=]+)[:=]\[?([^\]]+)\]?$/.exec(text) ?? [];
    if (!name || !address) throw new UsageError(`--add-host takes NAME:ADDRESS, but got ${quote(text)}`);
    // RUN has the host's own network.
    hosts.set(name, [...(hosts.get(name) ?? []), address === 'host-gateway' ? '127.0.0.1' : address]);
  }
  return Object.fromEntries(hosts);
}

/** A cache only saves time, so a kind that we lack is no reason to stop a build. */
function cachesOf(flag: string, texts: string[] = [], pathKey: 'src' | 'dest'): CacheLocation[] {
  return texts.flatMap((text): CacheLocation[] => {
    if (!text.includes('=')) return [{ reference: text }];
    const { type = 'registry', ref, [pathKey]: directory } = fieldsOf(flag, text, undefined);
    if (type === 'registry' && ref) return [{ reference: ref }];
    if (type === 'local' && directory) return [{ directory }];
    if (!['gha', 'inline', 's3', 'azblob'].includes(type))
      throw new UsageError(`${flag} takes type=registry,ref=REFERENCE or type=local,${pathKey}=DIRECTORY`);
    warn(`${flag} type=${type} is ignored; use type=registry or type=local`);
    return [];
  });
}

function deliveryOf({ output = [], tag = [], push = false }: OptionValues) {
  const delivery = { outputs: [] as BuildOutput[], name: [...tag] as string[], push: push as boolean };
  for (const text of output as string[]) {
    const short = { type: text === '-' ? 'tar' : 'local', dest: text };
    const fields = /(^|,)type=/.test(text) ? fieldsOf('--output', text, ['type', 'dest', 'name', 'push']) : short;
    const { type = '', dest, name, push: pushes } = fields as Record<string, string | undefined>;
    delivery.name.push(...(name?.split(',') ?? []));
    delivery.push ||= type === 'registry' || pushes === 'true';
    if (type === 'local' && dest && dest !== '-') delivery.outputs.push({ type, destination: dest });
    else if (type === 'tar' || type === 'oci' || (type === 'docker' && dest))
      delivery.outputs.push({ type: type === 'tar' ? type : `${type}-archive`, destination: destinationOf(dest) });
    else if (!['docker', 'image', 'registry', 'cacheonly'].includes(type))
      throw new UsageError('--output takes a directory, -, or type=local, tar, oci or docker with dest=PATH');
  }
  if (delivery.push && delivery.name.length === 0)
    throw new UsageError('--push needs a name to push to; give one with --tag');
  return delivery;
}

export function buildOptionsOf(flags: OptionValues): Omit<BuildOptions, 'context'> {
  const { target, layers, cache, network, runtime, timestamp, saveStages, stageLabels, jobs } = flags;
  const noValue = (name: string): never => {
    throw new UsageError(`--build-context takes NAME=SOURCE, but got ${quote(name)}`);
  };
  const agents = ((flags.ssh ?? []) as string[]).map(splitPair).map(([id, paths]) => [id, paths?.split(',') ?? []]);
  return {
    ...{ target, layers, cache, runtime, timestamp, saveStages, stageLabels },
    ...deliveryOf(flags),
    network: network === 'default' ? 'host' : network,
    concurrency: jobs === 0 ? Number.MAX_SAFE_INTEGER : jobs,
    platforms: (flags.platform as string[] | undefined)?.flatMap((text) => text.split(',')),
    ignoreFile: flags.ignorefile,
    args: pairsOf(flags.buildArg, (name) => process.env[name]),
    labels: pairsOf(flags.label, () => ''),
    contexts: pairsOf(flags.buildContext, noValue),
    secrets: Object.fromEntries((flags.secret ?? []).map(secretOf)),
    ssh: Object.fromEntries(agents),
    hosts: hostsOf(flags.addHost),
    cacheFrom: cachesOf('--cache-from', flags.cacheFrom, 'src'),
    cacheTo: cachesOf('--cache-to', flags.cacheTo, 'dest'),
  };
}
