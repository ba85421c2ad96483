// One --mount of a RUN, with its variables filled in and its values checked.
import { posix } from 'node:path';
import { parseSize, splitFields } from '../../common/notation.js';
import { quote } from '../../common/text.js';
import { MAX_ID } from '../../sys/files/file-metadata.js';
import { invalid, isKnown } from './words.js';

type MountType = 'bind' | 'cache' | 'tmpfs' | 'secret' | 'ssh';
export type Sharing = 'shared' | 'private' | 'locked';

/** Plain data, since it goes into the cache's key. What a type has no use for is ignored. */
export interface MountRequest {
  type: MountType;
  /** Absolute. Empty for a secret that is only a variable, and for an agent in its default place. */
  target: string;
  /** A stage, an image or a named context. */
  from: string | undefined;
  /** Absolute, in `from` or in the build's context. */
  source: string;
  /** Of the cache, the secret or the agent. */
  id: string;
  readOnly: boolean;
  required: boolean;
  sharing: Sharing;
  /** The variable that a secret becomes. */
  env: string | undefined;
  size: number | undefined;
  uid: number;
  gid: number;
  mode: number;
}

const ALIASES: Record<string, string> = {
  src: 'source',
  dst: 'target',
  destination: 'target',
  readonly: 'ro',
  readwrite: 'rw',
};
const COMMON = ['type', 'target', 'source', 'id', 'ro', 'rw'];
const OWNED = ['uid', 'gid', 'mode'];
const KEYS: Record<MountType, string[]> = {
  bind: [...COMMON, 'from'],
  cache: [...COMMON, ...OWNED, 'from', 'sharing'],
  tmpfs: [...COMMON, 'from', 'size'],
  secret: [...COMMON, ...OWNED, 'required', 'env'],
  ssh: [...COMMON.filter((key) => key !== 'source'), ...OWNED, 'required'],
};
const DEFAULT_MODES = { bind: 0, tmpfs: 0, cache: 0o755, secret: 0o400, ssh: 0o600 };

/** Each field's expanded value, under the usual spelling of its key. */
function fieldsOf(text: string, expand: (value: string) => string): Map<string, string> {
  const fields = new Map<string, string>();
  for (const [written, value] of splitFields(text)) {
    const key = Object.hasOwn(ALIASES, written.toLowerCase()) ? ALIASES[written.toLowerCase()] : written.toLowerCase();
    if (value === undefined && !['ro', 'rw', 'required'].includes(key as string))
      throw invalid(`--mount takes KEY=VALUE, but got ${quote(written)}`);
    // Of `ro` and `rw`, the last one counts.
    if (key === 'ro' || key === 'rw') fields.delete(key === 'ro' ? 'rw' : 'ro');
    fields.set(key as string, value === undefined ? 'true' : expand(value));
  }
  return fields;
}

/** Each reader gives undefined for a key that is absent, or whose value is not known yet. */
function readersOf(fields: Map<string, string>) {
  const read = <T>(key: string, expectation: string, parse: (text: string) => T | undefined): T | undefined => {
    const text = fields.get(key);
    if (text === undefined || !isKnown(text)) return undefined;
    const value = parse(text.toLowerCase());
    if (value === undefined) throw invalid(`in --mount, ${key} takes ${expectation}, but got ${quote(text)}`);
    return value;
  };
  return {
    read,
    choice: <T extends string>(key: string, choices: T[]) =>
      read(key, choices.join(', '), (text) => choices.find((each) => each === text)),
    truth: (key: string) =>
      read(key, 'true or false', (text) => (/^(true|t|1|false|f|0)$/.test(text) ? /^[t1]/.test(text) : undefined)),
    owner: (key: string) =>
      read(key, 'a number', (text) => (/^\d+$/.test(text) && Number(text) <= MAX_ID ? Number(text) : undefined)) ?? 0,
  };
}

function placeOf(type: MountType, fields: Map<string, string>): { id: string; target: string } {
  const [id, source, target = ''] = ['id', 'source', 'target'].map((key) => fields.get(key));
  if (type === 'ssh') return { id: id || 'default', target };
  // Without a target, it is the working directory.
  if (type !== 'secret') return { id: id || posix.normalize(target).replace(/(.)\/$/, '$1'), target: target || '.' };
  const name = source || id || posix.basename(target);
  if (!name || (id && source))
    throw invalid('a secret mount needs an id or a target, and takes no source beside an id');
  if (/^$|=/.test(fields.get('env') ?? 'none')) throw invalid("in --mount, env takes a variable's name");
  return { id: name, target: target || (fields.has('env') ? '' : `/run/secrets/${posix.basename(name)}`) };
}

/** `resolve` makes a target absolute. Undefined if its type is not known yet. */
export function parseMount(text: string, expand: (value: string) => string, resolve: (path: string) => string) {
  const fields = fieldsOf(text, expand);
  const { read, choice, truth, owner } = readersOf(fields);
  if (!isKnown(fields.get('type') ?? '')) return undefined;
  const type = choice('type', Object.keys(KEYS) as MountType[]) ?? 'bind';
  const unknown = [...fields.keys()].find((key) => !KEYS[type].includes(key));
  if (unknown !== undefined) throw invalid(`a ${type} mount takes no ${quote(unknown)}, only ${KEYS[type].join(', ')}`);
  const { id, target } = placeOf(type, fields);
  const request: MountRequest = {
    type,
    id,
    target: target && resolve(target),
    from: (type !== 'tmpfs' && fields.get('from')) || undefined,
    source: posix.resolve('/', (type !== 'secret' && fields.get('source')) || ''),
    readOnly: truth('ro') ?? !(truth('rw') ?? type !== 'bind'),
    required: truth('required') ?? false,
    sharing: choice<Sharing>('sharing', ['shared', 'private', 'locked']) ?? 'shared',
    env: fields.get('env'),
    size: read('size', 'a size such as 64m', parseSize),
    uid: owner('uid'),
    gid: owner('gid'),
    mode:
      read('mode', 'an octal mode', (mode) => (/^0*[0-7]{1,4}$/.test(mode) ? Number.parseInt(mode, 8) : undefined)) ??
      DEFAULT_MODES[type],
  };
  if (request.target === '/') throw invalid('a mount cannot have / as its target, which without one is the WORKDIR');
  return request;
}
