// The values of build's flags, spelled as in docker buildx and podman.
import type { OptionValues } from 'commander';
import { splitPair } from '../../common/notation.js';
import { quote } from '../../common/text.js';
import type { BuildOptions, BuildSecret, CacheLocation } from '../../index.js';
import { warn } from '../display/print.js';
import { UsageError } from '../session.js';
import { fieldsOf, outputOptionsOf } from './output-flag.js';

/** For a flag that may be repeated, and may have several items with commas between. */
const itemsOf = (texts: string[] = []): string[] => texts.flatMap((text) => text.split(',')).filter(Boolean);

/** `NAME=VALUE`. For a name alone, `fallback` gives the value, or with undefined leaves it out. */
function pairsOf(texts: string[] = [], fallback: (name: string) => string | undefined): Record<string, string> {
  const pairs = texts.map(splitPair).map(([name, value = fallback(name)]) => [name, value]);
  return Object.fromEntries(pairs.filter(([, value]) => value !== undefined));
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
  for (const text of itemsOf(texts)) {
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
    const { type = 'registry', ref, [pathKey]: directory } = fieldsOf(flag, text);
    if (type === 'registry' && ref) return [{ reference: ref }];
    if (type === 'local' && directory) return [{ directory }];
    if (!['gha', 'inline', 's3', 'azblob'].includes(type))
      throw new UsageError(`${flag} takes type=registry,ref=REFERENCE or type=local,${pathKey}=DIRECTORY`);
    warn(`${flag} type=${type} is ignored; use type=registry or type=local`);
    return [];
  });
}

/** BuildKit's attestations are refused, since to leave out one that was asked for would pass for success. */
function refuseAttestations({ provenance, sbom, attest = [] }: OptionValues): void {
  const isOff = (text: string): boolean => /^(false|f|0)$|(^|,)disabled=(true|t|1)(,|$)/i.test(text);
  const given = [['--provenance', provenance], ['--sbom', sbom], ...attest.map((text: string) => ['--attest', text])];
  for (const [flag, text] of given)
    if (text && !isOff(text))
      throw new UsageError(`${flag} can only be turned off, since a build writes no attestations`);
}

export function buildOptionsOf(flags: OptionValues): Omit<BuildOptions, 'context'> {
  const { target, layers, cache, network, runtime, saveStages, stageLabels, jobs, capAdd, capDrop } = flags;
  refuseAttestations(flags);
  const epoch = flags.sourceDateEpoch === undefined ? [] : [`SOURCE_DATE_EPOCH=${flags.sourceDateEpoch}`];
  const noValue = (name: string): never => {
    throw new UsageError(`--build-context takes NAME=SOURCE, but got ${quote(name)}`);
  };
  const agents = ((flags.ssh ?? []) as string[]).map(splitPair).map(([id, paths]) => [id, paths?.split(',') ?? []]);
  return {
    ...{ target, layers, cache, runtime, saveStages, stageLabels },
    ...outputOptionsOf(flags),
    network: network === 'default' ? 'host' : network,
    concurrency: jobs === 0 ? Number.MAX_SAFE_INTEGER : jobs,
    platforms: itemsOf(flags.platform),
    noCacheStages: itemsOf(flags.noCacheFilter),
    capabilities: (capAdd ?? capDrop) && { add: itemsOf(capAdd), drop: itemsOf(capDrop) },
    // As in Docker, 0 stands for the default.
    memory: flags.memory || undefined,
    shmSize: flags.shmSize || undefined,
    ignoreFile: flags.ignorefile,
    args: pairsOf([...(flags.buildArg ?? []), ...epoch], (name) => process.env[name]),
    labels: pairsOf(flags.label, () => ''),
    contexts: pairsOf(flags.buildContext, noValue),
    secrets: Object.fromEntries((flags.secret ?? []).map(secretOf)),
    ssh: Object.fromEntries(agents),
    hosts: hostsOf(flags.addHost),
    cacheFrom: cachesOf('--cache-from', flags.cacheFrom, 'src'),
    cacheTo: cachesOf('--cache-to', flags.cacheTo, 'dest'),
  };
}
