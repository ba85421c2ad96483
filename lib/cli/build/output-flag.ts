// docker buildx's `KEY=VALUE,...` form, and `--output` with the keys of its exporters.
import type { OptionValues } from 'commander';
import { splitFields } from '../../common/notation.js';
import { quote } from '../../common/text.js';
import type { BuildOutput, BuildPushOptions } from '../../index.js';
import { warn } from '../display/print.js';
import { destinationOf, UsageError } from '../session.js';

type Fields = Record<string, string | undefined>;

/** The case of a key does not count. With `keys`, any other is refused. No value is shown, since one may be a secret. */
export function fieldsOf(flag: string, text: string, keys?: string[]): Fields {
  const fields = splitFields(text).map(([key, value]) => [key.trim().toLowerCase(), value] as const);
  if (fields.every(([key, value]) => value !== undefined && (!keys || keys.includes(key))))
    return Object.fromEntries(fields);
  throw new UsageError(`${flag} takes KEY=VALUE with commas between${keys ? `, and the keys ${keys.join(', ')}` : ''}`);
}

const KNOWN_KEYS = [
  'type dest name push push-by-digest registry.insecure tar platform-split source-date-epoch',
  'compression compression-level oci-mediatypes',
  // These ask for what holds anyway, or concern Docker's own image store or attestations.
  'force-compression rewrite-timestamp name-canonical dangling-name-prefix store unpack buildinfo buildinfo-attrs',
  'oci-artifact attestation-inline prefer-nondist-layers',
].flatMap((line) => line.split(' '));

/** In Go's spellings. An empty value is true. */
function booleanOf(fields: Fields, key: string): boolean | undefined {
  const text = fields[key];
  if (text === undefined || /^(true|t|1||false|f|0)$/i.test(text))
    return text === undefined ? text : !/^[f0]/i.test(text);
  throw new UsageError(`in --output, ${key} takes true or false, but got ${quote(text)}`);
}

function numberOf(fields: Fields, key: string): number | undefined {
  const text = fields[key] || undefined;
  if (text === undefined || /^\d{1,15}$/.test(text)) return text === undefined ? text : Number(text);
  throw new UsageError(`in --output, ${key} takes a whole number, but got ${quote(text)}`);
}

function compressionOf(fields: Fields): { compression?: 'none' | 'gzip' | 'zstd'; level?: number | undefined } {
  const level = numberOf(fields, 'compression-level');
  const { compression = level === undefined ? undefined : 'gzip' } = fields;
  if (compression === undefined) return {};
  if (compression === 'uncompressed') return { compression: 'none' };
  if (compression === 'gzip' || compression === 'zstd') return { compression, level };
  throw new UsageError(`in --output, compression takes gzip, zstd or uncompressed, but got ${quote(compression)}`);
}

function pushOptionsOf(fields: Fields): BuildPushOptions {
  const [{ compression, level }, isOci] = [compressionOf(fields), booleanOf(fields, 'oci-mediatypes')];
  if (compression === 'none') throw new UsageError('in --output, a push takes the compression gzip or zstd');
  return {
    compression,
    level,
    // Docker's format has no zstd.
    format: isOci === false && compression !== 'zstd' ? 'docker' : undefined,
    tlsVerify: booleanOf(fields, 'registry.insecure') ? false : undefined,
    byDigest: booleanOf(fields, 'push-by-digest'),
  };
}

/** Returns undefined for a type that writes no file. */
function fileOutputOf(fields: Fields): BuildOutput | undefined {
  const { type = '', dest } = fields;
  const directory = dest === '-' ? undefined : dest;
  const platformSplit = booleanOf(fields, 'platform-split');
  const isLayout = ['oci', 'docker'].includes(type) && booleanOf(fields, 'tar') === false;
  if (type === 'local' && directory) return { type, destination: directory, platformSplit };
  if (type === 'tar') return { type, destination: destinationOf(dest), platformSplit };
  if (isLayout && directory) return { type: 'oci-dir', destination: directory, ...compressionOf(fields) };
  if (!isLayout && type === 'oci')
    return { type: 'oci-archive', destination: destinationOf(dest), ...compressionOf(fields) };
  if (!isLayout && type === 'docker' && dest) return { type: 'docker-archive', destination: destinationOf(dest) };
  if (!isLayout && ['docker', 'image', 'registry', 'cacheonly'].includes(type)) return undefined;
  throw new UsageError('--output takes a directory, -, or type=local, tar, oci or docker with dest=PATH');
}

/** The options that `--output`, `--tag`, `--push` and `--timestamp` come to. */
export function outputOptionsOf(flags: OptionValues) {
  const options = {
    outputs: [] as BuildOutput[],
    name: [...(flags.tag ?? [])] as string[],
    push: Boolean(flags.push),
    pushOptions: undefined as BuildPushOptions | undefined,
    timestamp: flags.timestamp as number | undefined,
  };
  for (const text of (flags.output ?? []) as string[]) {
    const hasFields = /(^|,)\s*"?type=/i.test(text);
    const fields = hasFields ? fieldsOf('--output', text) : { type: text === '-' ? 'tar' : 'local', dest: text };
    for (const key of Object.keys(fields)) if (!KNOWN_KEYS.includes(key)) warn(`in --output, ${quote(key)} is ignored`);
    const [output, pushes] = [fileOutputOf(fields), fields.type === 'registry' || booleanOf(fields, 'push') === true];
    if (output) options.outputs.push(output);
    if (pushes || (flags.push && fields.type === 'image')) options.pushOptions = pushOptionsOf(fields);
    options.push ||= pushes;
    options.name.push(...(fields.name?.split(',').filter(Boolean) ?? []));
    options.timestamp ??= numberOf(fields, 'source-date-epoch');
  }
  if (options.outputs.filter(({ destination }) => destination === process.stdout).length > 1)
    throw new UsageError('only one --output can go to standard output');
  if (options.push && options.name.length === 0)
    throw new UsageError('--push needs a name to push to; give one with --tag');
  return options;
}
