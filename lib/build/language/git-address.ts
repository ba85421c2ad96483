// How ADD and a named context spell a git repository.
import { posix } from 'node:path';
import { quote } from '../../common/text.js';
import { invalid } from './words.js';

export interface GitAddress {
  /** For the git program. It may hold a password. */
  remote: string;
  /** A branch, a tag, a full name or a commit. Empty for the default branch. */
  ref: string;
  /** The folder to take, relative and clean. */
  folder: string;
  /** The commit that `ref` must be, or the start of its hash. */
  checksum: string | undefined;
  keepsGit: boolean | undefined;
  submodules: boolean;
}

export const isUrl = (word: string): boolean => /^https?:\/\//i.test(word);

export function isGit(word: string): boolean {
  if (isUrl(word)) return (word.split(/[?#]/)[0] as string).endsWith('.git');
  return /^((git|ssh):\/\/|\w[\w.-]*@\w[\w.-]*:)/.test(word);
}

const QUERY = ['ref', 'branch', 'tag', 'subdir', 'checksum', 'commit', 'keep-git-dir', 'submodules'];

/** `URL#REF:FOLDER`, or `URL?branch=NAME&subdir=FOLDER` and its like. */
export function parseGitAddress(word: string): GitAddress {
  const [, remote = '', search, ref, folder] = /^([^?#]*)(?:\?([^#]*))?(?:#([^:]*)(?::(.*))?)?$/s.exec(word) ?? [];
  if (isUrl(remote) && !URL.canParse(remote)) throw invalid('the git URL is malformed');
  const query = new URLSearchParams(search);
  const unknown = [...query.keys()].find((key) => !QUERY.includes(key));
  if (unknown !== undefined) throw invalid(`a git URL takes ${QUERY.join(', ')}, but got ${quote(unknown)}`);
  const one = (what: string, ...values: (string | undefined)[]): string | undefined => {
    const given = [...new Set(values.filter(Boolean))];
    if (given.length > 1) throw invalid(`the git URL names more than one ${what}`);
    return given[0];
  };
  const under = (prefix: string, key: string): string[] =>
    query.getAll(key).map((name) => (name.startsWith(prefix) ? name : prefix + name));
  const switchOf = (key: string): boolean | undefined => {
    const value = query.get(key);
    if (value !== null && !/^(true|false|0|1|)$/i.test(value)) throw invalid(`${key} takes true or false`);
    return value === null ? undefined : !/^(false|0)$/i.test(value);
  };
  const wanted = one(
    'ref',
    ref,
    ...query.getAll('ref'),
    ...under('refs/heads/', 'branch'),
    ...under('refs/tags/', 'tag'),
  );
  // git would read these as an option, or as a refspec that names more than one ref.
  if (/^[-+]|[\s:*?^~[\\]/.test(wanted ?? '')) throw invalid(`${quote(wanted as string)} is no name of a git ref`);
  return {
    remote,
    ref: wanted ?? '',
    folder: posix.resolve('/', one('folder', folder, ...query.getAll('subdir')) ?? '').slice(1),
    checksum: one('checksum', ...query.getAll('checksum'), ...query.getAll('commit')),
    keepsGit: switchOf('keep-git-dir'),
    submodules: switchOf('submodules') ?? true,
  };
}
