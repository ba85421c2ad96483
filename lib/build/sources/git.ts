// Fetches a git repository with the git program. The Containerfile chooses the address, so git is given none of the
// caller's configuration, keys or stored passwords: only the secrets and the agent that the build was given.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { unescape as percentDecode } from 'node:querystring';
import { nodeAt } from '../../archive/view/dir.js';
import { OvermountError, offAbort, onAbort, throwIfAborted } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { GitAddress } from '../language/git-address.js';
import type { BuildState } from '../state.js';
import { directoryTree, type OpenTree, type SourceTree } from './source-tree.js';

const COMMIT = /^([0-9a-f]{40}|[0-9a-f]{64})$/;
const PASSED_ON =
  /^(PATH|((https?|all|no)_proxy)|SSL_CERT_(FILE|DIR)|GIT_SSL_CA(INFO|PATH)|GIT_SSH_(COMMAND|VARIANT))$/i;
/** A host that the caller knows must have its key. Any other is accepted, and noted nowhere. */
const SSH =
  "ssh -F /dev/null -o BatchMode=yes -o IdentityFile=none -o StrictHostKeyChecking=accept-new -o 'UserKnownHostsFile=/dev/null ~/.ssh/known_hosts'";
const MAX_OUTPUT = 2 ** 20;
/** The exit status of a shell that cannot find a program. */
const NOT_INSTALLED = 127;

interface Resolved {
  commit: string;
  name: string;
  /** The hash that the server lists under the name: the commit's, or an annotated tag's. */
  own: string;
}

/** To the folder that was asked for, and without git's own files unless they are to be kept. */
function narrowed(tree: OpenTree, { folder, keepsGit }: GitAddress): OpenTree {
  const root = nodeAt(tree.root, folder);
  if (root?.folder) return { ...tree, root, host: tree.host && { ...tree.host, exclude: keepsGit ? [] : ['**/.git'] } };
  tree[Symbol.dispose]();
  throw new OvermountError('NOT_FOUND', `the git repository has no folder ${quote(folder)}`, { path: folder });
}

const absent = (error: OvermountError) => (error.code === 'NETWORK_FAILED' ? '' : Promise.reject(error));

export class GitSource {
  readonly #state: BuildState;
  readonly #address: GitAddress;
  /** Without a password, so that it may be shown and stored. */
  readonly #remote: string;
  #resolved: Promise<Resolved> | undefined;

  constructor(state: BuildState, address: GitAddress) {
    this.#state = state;
    this.#address = address;
    this.#remote = address.remote.replace(/^(https?:\/\/)[^/]*@/i, '$1');
  }

  /** Asks the server, unless the address names a commit. */
  async commit(): Promise<string> {
    this.#resolved ??= this.#resolve();
    return (await this.#resolved).commit;
  }

  /** `directory` does not exist yet. */
  async checkOut(directory: string): Promise<SourceTree> {
    const commit = await this.commit();
    const { name, own } = await (this.#resolved as Promise<Resolved>);
    const git = (...args: string[]): Promise<string> => this.#git(directory, args);
    await mkdir(directory);
    await git('init', '-q', '--template=', ...(commit.length > 40 ? ['--object-format=sha256'] : []));
    await git('remote', 'add', '--', 'origin', this.#remote);
    // Some servers give no shallow copy, and some no commit by its hash.
    await git(
      'fetch',
      '-q',
      '--depth=1',
      '--no-tags',
      'origin',
      name.startsWith('refs/tags/') ? `${name}:${name}` : name,
    ).catch(() => git('fetch', '-q', '--tags', 'origin', ...(name === commit ? [] : [name])));
    // The checksum may be the tag's, and so far only the server says which commit that tag names.
    if (own !== commit && (await git('rev-parse', '-q', '--verify', `${own}^{commit}`).catch(absent)).trim() !== commit)
      throw new OvermountError('DIGEST_MISMATCH', `the server lists ${commit} for the tag ${own}, which names another`);
    await git('checkout', '-q', '--detach', commit);
    if (this.#address.submodules) await git('submodule', '-q', 'update', '--init', '--recursive');
    // These tell of this machine and this moment.
    for (const name of ['logs', 'FETCH_HEAD'])
      await rm(join(directory, '.git', name), { recursive: true, force: true });
    const tree = directoryTree(directory, 'the git repository');
    const { folder, submodules, keepsGit } = this.#address;
    const identity = JSON.stringify([commit, folder, submodules, keepsGit ? [this.#remote, name] : false]);
    return { identity, open: async () => narrowed(await tree.open(), this.#address) };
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

  /** For the address's own server alone, so that a submodule elsewhere is not sent it. */
  #authorization(): Record<string, string> {
    if (!/^https?:/i.test(this.#remote)) return {};
    const { origin, host, username, password } = new URL(this.#address.remote);
    const secret = (name: string) =>
      (this.#state.secrets.get(`${name}.${host}`) ?? this.#state.secrets.get(name))?.toString().trim();
    const token = secret('GIT_AUTH_TOKEN');
    const login = username ? percentDecode(`${username}:${password}`) : token && `x-access-token:${token}`;
    const header = secret('GIT_AUTH_HEADER') ?? (login && `Basic ${Buffer.from(login).toString('base64')}`);
    if (!header) return {};
    return {
      GIT_CONFIG_COUNT: '1',
      GIT_CONFIG_KEY_0: `http.${origin}/.extraHeader`,
      GIT_CONFIG_VALUE_0: `Authorization: ${header}`,
    };
  }

  async #git(cwd: string, args: string[]): Promise<string> {
    const { signal } = this.#state.task;
    const env = {
      GIT_SSH_COMMAND: SSH,
      ...Object.fromEntries(Object.entries(process.env).filter(([name]) => PASSED_ON.test(name))),
      ...{ HOME: '/dev/null', GIT_CONFIG_NOSYSTEM: '1', GIT_TERMINAL_PROMPT: '0', LC_ALL: 'C' },
      // Neither a path of this machine, nor a command, may pass for an address: a submodule's is a stranger's too.
      GIT_ALLOW_PROTOCOL: 'http:https:git:ssh',
      SSH_AUTH_SOCK: await this.#state.agents.socketOf('default'),
      ...this.#authorization(),
    };
    throwIfAborted(signal);
    // Through a shell for the umask, which in this process is not ours to change. In a group of its own, to end as one.
    const child = spawn('/bin/sh', ['-c', 'umask 022; exec git "$@"', 'sh', ...args], {
      cwd,
      env,
      stdio: ['ignore', 'pipe', 'pipe'],
      detached: true,
    });
    const said = { stdout: '', stderr: '' };
    child.stdout.setEncoding('utf8').on('data', (text) => {
      said.stdout += said.stdout.length < MAX_OUTPUT ? text : '';
    });
    child.stderr.setEncoding('utf8').on('data', (text) => {
      said.stderr = (said.stderr + text).slice(-1000);
    });
    const stop = (): void => {
      if (child.pid !== undefined && child.exitCode === null) process.kill(-child.pid, 'SIGKILL');
    };
    onAbort(signal, stop);
    const [status] = await once(child, 'close').finally(() => offAbort(signal, stop));
    throwIfAborted(signal);
    if (status === 0) return said.stdout;
    if (status === NOT_INSTALLED)
      throw new OvermountError('UNSUPPORTED', 'a git repository needs the program git, which is not on PATH');
    const complaint = this.#state.secrets
      .hide(said.stderr)
      .trim()
      .replace(/\s*\n\s*/g, ' ');
    throw new OvermountError('NETWORK_FAILED', `git ${args[0]} failed for ${quote(this.#remote)}: ${complaint}`);
  }
}
