// Fetches a git repository with the git program. The Containerfile chooses the address, so git is given none of the
// caller's configuration, keys or stored passwords: only the secrets and the agent that the build was given.
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { unescape as percentDecode } from 'node:querystring';
import { nodeAt } from '../../archive/view/dir.js';
import { OvermountError } from '../../common/errors.js';
import { checkLimit, limitError } from '../../common/limits.js';
import { type ProgramOptions, runProgram } from '../../common/run-program.js';
import { quote } from '../../common/text.js';
import type { GitAddress } from '../language/git-address.js';
import type { BuildResources } from '../resources.js';
import { directoryTree, type OpenTree, type RemoteSource, type SourceTree } from './source-tree.js';

const COMMIT = /^([0-9a-f]{40}|[0-9a-f]{64})$/;
const INHERITED_VARIABLES =
  /^(PATH|((https?|all|no)_proxy)|SSL_CERT_(FILE|DIR)|GIT_SSL_CA(INFO|PATH)|GIT_SSH_(COMMAND|VARIANT))$/i;
/** A host in the caller's known_hosts must have that key. Any other host is accepted, and is not recorded. */
const SSH =
  "ssh -F /dev/null -o BatchMode=yes -o IdentityFile=none -o StrictHostKeyChecking=accept-new -o 'UserKnownHostsFile=/dev/null ~/.ssh/known_hosts'";
/**
 * Runs git through a shell, since the umask and the resource limits of this process are not ours to change. $0 is the
 * most that one file may hold, in blocks of 512 bytes. With the signal ignored, git says why a write has failed.
 */
const LAUNCHER = 'umask 022; trap "" XFSZ; ulimit -f "$0" 2> /dev/null; exec git "$@"';
/** What a download may have beyond `limits.bytes`, for its trees and commits. */
const PACK_OVERHEAD = 2 ** 20;
/** More than what `git ls-tree` prints before a path. */
const MAX_ROW_PREFIX = 128;
/** The exit status of a shell that cannot find a program. */
const NOT_INSTALLED = 127;

interface Resolved {
  commit: string;
  name: string;
  /** The hash that the server lists under the name: the commit's, or an annotated tag's. */
  own: string;
}

/** Narrows a checkout to the folder that was asked for, without git's own files unless they are to be kept. */
function narrowed(tree: OpenTree, { folder, keepsGit }: GitAddress): OpenTree {
  const root = nodeAt(tree.root, folder);
  const host = tree.host && { ...tree.host, path: join(tree.host.path, folder), exclude: keepsGit ? [] : ['**/.git'] };
  if (root?.folder) return { ...tree, root, host };
  tree[Symbol.dispose]();
  throw new OvermountError('NOT_FOUND', `the git repository has no folder ${quote(folder)}`, { path: folder });
}

const emptyIfFailed = (error: OvermountError) => (error.code === 'NETWORK_FAILED' ? '' : Promise.reject(error));

interface GitOptions extends Pick<ProgramOptions, 'onStdout' | 'signal'> {
  config?: [key: string, value: string][];
  /** Set for the second attempt, after the server has answered the login with a redirect. */
  isRedirected?: boolean;
}

export class GitSource implements RemoteSource {
  readonly #resources: BuildResources;
  readonly #address: GitAddress;
  /** Without a password, so that it may be shown and stored. */
  readonly #remote: string;
  /** The size of the checkout so far, submodules included. */
  readonly #total = { entries: 0, bytes: 0 };
  #resolved: Promise<Resolved> | undefined;
  #directory: Promise<string> | undefined;

  constructor(resources: BuildResources, address: GitAddress) {
    this.#resources = resources;
    this.#address = address;
    this.#remote = address.remote.replace(/^(https?:\/\/)[^/]*@/i, '$1');
  }

  /** The commit. Asks the server, unless the address names one. */
  async version(): Promise<string> {
    return (await this.#resolveOnce()).commit;
  }

  async fetch(): Promise<SourceTree> {
    const tree = directoryTree(await this.#cloneOnce(), 'the git repository');
    const [{ commit, name }, { folder, submodules, keepsGit }] = [await this.#resolveOnce(), this.#address];
    const identity = JSON.stringify([commit, folder, submodules, keepsGit ? [this.#remote, name] : false]);
    return { identity, open: async () => narrowed(await tree.open(), this.#address) };
  }

  async modified(): Promise<number> {
    return Number(await this.#git(await this.#cloneOnce(), ['log', '-1', '--format=%ct']));
  }

  #resolveOnce(): Promise<Resolved> {
    this.#resolved ??= this.#resolve();
    return this.#resolved;
  }

  #cloneOnce(): Promise<string> {
    this.#directory ??= this.#clone();
    return this.#directory;
  }

  async #clone(): Promise<string> {
    const { commit, name, own } = await this.#resolveOnce();
    const directory = await this.#resources.scratchDirectory();
    const git = (...args: string[]): Promise<string> => this.#git(directory, args);
    await git('init', '-q', '--template=', ...(commit.length > 40 ? ['--object-format=sha256'] : []));
    await git('remote', 'add', '--', 'origin', this.#remote);
    const refspec = name.startsWith('refs/tags/') ? `${name}:${name}` : name;
    // Some servers give no shallow copy, and some no commit by its hash.
    await git('fetch', '-q', '--depth=1', '--no-tags', 'origin', refspec).catch(async (error) => {
      await emptyIfFailed(error);
      await git('fetch', '-q', '--tags', 'origin', ...(name === commit ? [] : [name]));
    });
    // The checksum may be the tag's, and so far only the server says which commit that tag names.
    if (
      own !== commit &&
      (await git('rev-parse', '-q', '--verify', `${own}^{commit}`).catch(emptyIfFailed)).trim() !== commit
    )
      throw new OvermountError('DIGEST_MISMATCH', `the server lists ${commit} for the tag ${own}, which names another`);
    await this.#checkOut(directory, commit);
    // These hold paths and times of this machine, which would make a kept .git differ from build to build.
    for (const name of ['logs', 'FETCH_HEAD'])
      await rm(join(directory, '.git', name), { recursive: true, force: true });
    return directory;
  }

  async #checkOut(directory: string, commit: string): Promise<void> {
    const hasSubmodules = await this.#measure(directory, commit);
    await this.#git(directory, ['checkout', '-q', '--force', '--detach', commit]);
    if (!hasSubmodules || !this.#address.submodules) return;
    // git clones each submodule, and runs a command that does nothing in place of the checkout, which we measure first.
    await this.#git(directory, ['submodule', '-q', 'init']);
    const keys = (await this.#git(directory, ['config', '--local', '-z', '--list'])).split('\0');
    const config = keys
      .flatMap((pair) => /^(submodule\.[^\n]*)\.url\n/.exec(pair)?.[1] ?? [])
      .filter((section) => !keys.includes(`${section}.update\nnone`))
      .map((section): [string, string] => [`${section}.update`, '!true']);
    await this.#git(directory, ['submodule', '-q', 'update'], { config });
    const listing = await this.#git(directory, ['submodule', '-q', 'foreach', 'printf "%s %s\\0" "$sha1" "$sm_path"']);
    for (const [, pinned = '', path = ''] of listing.matchAll(/(\w+) ([^\0]+)\0/g))
      await this.#checkOut(join(directory, path), pinned);
  }

  /**
   * Holds a commit's files against the limits before any is written, since a few objects can stand for billions of
   * files. Returns whether it has submodules.
   */
  async #measure(directory: string, commit: string): Promise<boolean> {
    const [{ limits, signal }, total] = [this.#resources.task, this.#total];
    const exceeded = new AbortController();
    let [rest, hasSubmodules] = ['', false];
    const onStdout = (chunk: Buffer): void => {
      const rows = (rest + chunk.toString('latin1')).split('\0');
      rest = rows.pop() as string;
      try {
        for (const row of rows) {
          const [, type, size, path = ''] = /^\d+ (\w+) \w+ +(\S+)\t(.*)$/s.exec(row) ?? [];
          hasSubmodules ||= type === 'commit';
          total.bytes += Number(size) || 0;
          checkLimit(limits, 'entries', ++total.entries, 'the number of files in the git repository');
          checkLimit(limits, 'bytes', total.bytes, "the size of the git repository's files");
          checkLimit(limits, 'pathLength', path.length, 'the length of a path in the git repository');
          checkLimit(limits, 'depth', path.split('/').length, 'the depth of a path in the git repository');
        }
        checkLimit(limits, 'pathLength', rest.length - MAX_ROW_PREFIX, 'the length of a path in the git repository');
      } catch (error) {
        exceeded.abort(error);
      }
    };
    const options = { onStdout, signal: AbortSignal.any([signal, exceeded.signal]) };
    await this.#git(directory, ['ls-tree', '-r', '-t', '-l', '-z', commit], options).catch((error) =>
      Promise.reject(exceeded.signal.reason ?? error),
    );
    return hasSubmodules;
  }

  async #resolve(): Promise<Resolved> {
    const { ref, checksum } = this.#address;
    const names =
      ref === ''
        ? ['HEAD']
        : ref.startsWith('refs/')
          ? [ref]
          : ['heads/', 'tags/', ''].map((kind) => `refs/${kind}${ref}`);
    const asked = names.flatMap((name) => [name, `${name}^{}`]);
    const listing = COMMIT.test(ref)
      ? `${ref}\t${ref}`
      : await this.#git('/', ['ls-remote', '--', this.#remote, ...asked]);
    const hashes = new Map(listing.split('\n').map((line) => line.split('\t').reverse() as [string, string]));
    const name = [...names, ref].find((each) => COMMIT.test(hashes.get(each) ?? ''));
    if (name === undefined)
      throw new OvermountError('NOT_FOUND', `${quote(this.#remote)} has no branch or tag ${quote(ref || 'HEAD')}`);
    // An annotated tag has a hash of its own, and either will do as the checksum.
    const own = hashes.get(name) as string;
    const commit = [hashes.get(`${name}^{}`)].find((hash) => COMMIT.test(hash ?? '')) ?? own;
    if (checksum === undefined || [own, commit].some((hash) => hash.startsWith(checksum))) return { commit, name, own };
    throw new OvermountError(
      'DIGEST_MISMATCH',
      `${quote(ref || 'HEAD')} should be the commit ${checksum}, but is ${commit}`,
    );
  }

  /**
   * git's settings for the login. It is for the address's own server alone, so a submodule elsewhere is not sent it.
   * git would send a header on to wherever a redirect leads, so with the header it follows none. After a redirect it
   * gets a credential helper instead, which it asks only on behalf of that server.
   */
  #loginSettings(isRedirected: boolean): [string, string][] {
    if (!/^https?:/i.test(this.#remote)) return [];
    const { origin, host, username, password } = new URL(this.#address.remote);
    const secret = (name: string) =>
      (this.#resources.secrets.get(`${name}.${host}`) ?? this.#resources.secrets.get(name))?.toString().trim();
    const token = secret('GIT_AUTH_TOKEN');
    const login = username ? percentDecode(`${username}:${password}`) : token && `x-access-token:${token}`;
    const header = secret('GIT_AUTH_HEADER') ?? (login && `Basic ${Buffer.from(login).toString('base64')}`);
    if (!header) return [];
    if (!isRedirected)
      return [
        [`http.${origin}/.extraHeader`, `Authorization: ${header}`],
        [`http.${origin}/.followRedirects`, 'false'],
      ];
    const basic = Buffer.from(/^Basic (.*)$/i.exec(header)?.[1] ?? '', 'base64').toString();
    const [, user, word] = /^([^:\n\0]*):([^\n\0]*)$/.exec(basic) ?? [];
    if (user === undefined) return [];
    return [
      ['overmount.login', `username=${user}\npassword=${word}`],
      [`credential.${origin}.helper`, '!git config overmount.login; :'],
    ];
  }

  async #environment({ config = [], isRedirected = false }: GitOptions): Promise<NodeJS.ProcessEnv> {
    const { agents, http } = this.#resources;
    const settings = [
      // A download is kept as one file, so that the limit on a file's size bounds it.
      ['transfer.unpackLimit', '1'],
      // Maintenance would go on in the background, outside the process group that ends with the build.
      ...Object.entries({ 'gc.auto': '0', 'maintenance.auto': 'false' }),
      ...Object.entries({ 'http.lowSpeedLimit': '1', 'http.lowSpeedTime': `${Math.ceil(http.stallTimeout / 1000)}` }),
      ...this.#loginSettings(isRedirected),
      ...config,
    ];
    const numbered = settings.flatMap(([key, value], at) => [
      [`GIT_CONFIG_KEY_${at}`, key],
      [`GIT_CONFIG_VALUE_${at}`, value],
    ]);
    return {
      GIT_SSH_COMMAND: SSH,
      ...Object.fromEntries(Object.entries(process.env).filter(([name]) => INHERITED_VARIABLES.test(name))),
      ...{ HOME: '/dev/null', GIT_CONFIG_NOSYSTEM: '1', GIT_TERMINAL_PROMPT: '0', LC_ALL: 'C' },
      // An address must not name a path of this machine or a command. That holds for a submodule's address too.
      GIT_ALLOW_PROTOCOL: 'http:https:git:ssh',
      SSH_AUTH_SOCK: await agents.socketOf('default'),
      GIT_CONFIG_COUNT: `${settings.length}`,
      ...Object.fromEntries(numbered),
    };
  }

  async #git(cwd: string, args: string[], options: GitOptions = {}): Promise<string> {
    const { task, secrets } = this.#resources;
    const blocks = Math.ceil((task.limits.bytes + PACK_OVERHEAD) / 512);
    const bound = Number.isFinite(blocks) && args[0] !== 'checkout' ? `${blocks}` : 'unlimited';
    const { status, stdout, stderr } = await runProgram('/bin/sh', ['-c', LAUNCHER, bound, ...args], {
      cwd,
      env: await this.#environment(options),
      session: 'dies-with-parent',
      signal: options.signal ?? task.signal,
      onStdout: options.onStdout,
    });
    if (status === 0) return stdout.toString();
    if (status === NOT_INSTALLED)
      throw new OvermountError('UNSUPPORTED', 'a git repository needs the program git, which is not on PATH');
    if (!options.isRedirected && /returned error: 30\d/.test(stderr))
      return this.#git(cwd, args, { ...options, isRedirected: true });
    if (stderr.includes('File too large'))
      throw limitError(task.limits, 'bytes', `the download from ${quote(this.#remote)}`);
    const reason = secrets
      .hide(stderr)
      .slice(-1000)
      .trim()
      .replace(/\s*\n\s*/g, ' ');
    const advice = options.isRedirected ? '; the server redirects, so if a login is needed, use the new address' : '';
    throw new OvermountError('NETWORK_FAILED', `git ${args[0]} failed for ${quote(this.#remote)}: ${reason}${advice}`);
  }
}
