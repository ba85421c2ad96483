// Prepares the mounts of one RUN, and holds them until it ends.
import { IMPLIED_DIRECTORY } from '../../archive/extract/writers/tree-writer.js';
import type { Owner } from '../../archive/ownership/id-map.js';
import { packItems } from '../../archive/pack/packer.js';
import { literally } from '../../archive/select/pattern.js';
import { OvermountError } from '../../common/errors.js';
import { compareNames, hasRawBytes, quote } from '../../common/text.js';
import { applyMapped, toHost } from '../../drivers/index.js';
import type { ExtraMount } from '../../runtime/mounts/extra-mounts.js';
import { holdCacheMount } from '../../store/internal.js';
import { makeEntry } from '../../tar/encode.js';
import { fingerprintOf, hashOf } from '../cache/fingerprint.js';
import type { MountRequest } from '../language/mount-request.js';
import { asCopied, findSource, type Part, partsOf } from '../sources/parts.js';
import type { OpenTree, SourceTree } from '../sources/source-tree.js';
import type { BuildState } from '../state.js';
import { Copier } from '../steps/copier.js';
import { Draft } from '../steps/draft.js';
import { forwardAgent } from './ssh-agents.js';

export interface WantedMount extends MountRequest {
  /** What a bind mount shows, or what a new cache starts with. */
  tree: SourceTree | undefined;
}

export class RunMounts implements AsyncDisposable {
  readonly mounts: ExtraMount[] = [];
  /** Each as `NAME=VALUE`. They may be secrets. */
  readonly env: string[] = [];
  /** Where the first agent's socket is in the container, or would be if the build had that agent. */
  agent: string | undefined;
  readonly #state: BuildState;
  readonly #wanted: readonly WantedMount[];
  readonly #found = new Map<WantedMount, { tree: OpenTree; parts?: Promise<Part[]> }>();
  readonly #held: AsyncDisposable[] = [];

  constructor(state: BuildState, wanted: readonly WantedMount[]) {
    this.#state = state;
    this.#wanted = wanted;
  }

  /** A cache key that needs no file to be read. Undefined if only the content of a mount's source can tell. */
  get identity(): string | undefined {
    const identities = this.#withSources.map(({ tree }) => tree?.identity);
    return identities.includes(undefined) ? undefined : hashOf(this.#settings, identities);
  }

  /** A cache key from the files that the mounts show, so that a change elsewhere in their sources does not count. */
  async fingerprint(): Promise<string | undefined> {
    const contents = [];
    for (const mount of this.#withSources) contents.push(await this.#fingerprintOf(mount));
    return contents.length > 0 ? hashOf(this.#settings, contents) : undefined;
  }

  async prepare(): Promise<void> {
    const ofType = (type: MountRequest['type']): WantedMount[] => this.#wanted.filter((each) => each.type === type);
    for (const mount of ofType('secret')) this.#secret(mount);
    for (const { target, size } of ofType('tmpfs')) this.mounts.push({ type: 'tmpfs', target, size });
    for (const [at, mount] of ofType('ssh').entries()) await this.#agent(mount, at);
    for (const mount of ofType('bind')) await this.#bind(mount);
    // In one order everywhere, so that two steps never each hold a lock that the other waits for.
    const caches = [];
    for (const mount of ofType('cache')) caches.push({ mount, key: await this.#cacheKey(mount) });
    const paths = new Map<string, string>();
    for (const { mount, key } of caches.sort((a, b) => compareNames(a.key, b.key))) {
      if (!paths.has(key)) paths.set(key, await this.#cache(mount, key));
      this.mounts.push({ source: paths.get(key) as string, target: mount.target, readOnly: mount.readOnly });
    }
  }

  /** Releases what was mounted. `fingerprint` still works afterwards. */
  async release(): Promise<void> {
    await using _first = this.#held.shift();
    if (this.#held.length > 0) await this.release();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const { tree } of this.#found.values()) tree[Symbol.dispose]();
    await this.release();
  }

  /** Leaves out the name of a source, a cache's content and a secret's value, which do not count for the cache. */
  get #settings(): unknown {
    return this.#wanted.map(({ tree, from, ...mount }) => [mount, tree !== undefined]);
  }

  get #withSources(): WantedMount[] {
    return this.#wanted.filter(({ tree }) => tree);
  }

  /** A step also sees the mounted directory's own owner and mode, except those of the context's root. */
  async #fingerprintOf(mount: WantedMount): Promise<string> {
    const { node, isContextRoot } = await this.#sourceOf(mount);
    const top = isContextRoot ? [] : [node.mode, node.uid, node.gid, [...node.xattrs]];
    return fingerprintOf(top, await this.#partsOf(mount), this.#state.digests);
  }

  async #sourceOf(mount: WantedMount) {
    if (!this.#found.has(mount)) this.#found.set(mount, { tree: await (mount.tree as SourceTree).open() });
    const found = this.#found.get(mount) as { tree: OpenTree; parts?: Promise<Part[]> };
    const [match] = await findSource(found.tree, literally(mount.source));
    if (!match) throw new OvermountError('NOT_FOUND', `${quote(mount.source)} does not exist in ${found.tree.label}`);
    const { realPath, target } = match;
    const isContextRoot = realPath === '' && found.tree.host !== undefined;
    return { found, realPath, isContextRoot, node: asCopied(found.tree, target) };
  }

  async #partsOf(mount: WantedMount): Promise<Part[]> {
    const { found } = await this.#sourceOf(mount);
    found.parts ??= partsOf(found.tree, literally(mount.source), this.#state.task);
    return found.parts;
  }

  #onHost({ uid, gid }: Owner): Owner {
    return toHost(this.#state.store.mapping)({ ...IMPLIED_DIRECTORY, uid, gid }, '');
  }

  #secret({ id, required, target, env, uid, gid, mode }: MountRequest): void {
    const content = this.#state.resources.secrets.get(id);
    if (!content && required)
      throw new OvermountError(
        'NOT_FOUND',
        `it needs the secret ${quote(id)}, which was not given; use --secret id=NAME,src=FILE`,
      );
    if (!content) return;
    if (env !== undefined && content.includes(0))
      throw new OvermountError('UNSUPPORTED', `the secret ${quote(id)} has a NUL byte, which no variable can hold`);
    if (env !== undefined) this.env.push(`${env}=${content}`);
    if (target) this.mounts.push({ type: 'content', target, content, uid, gid, mode });
  }

  async #agent(mount: MountRequest, at: number): Promise<void> {
    const agent = await this.#state.resources.agents.socketOf(mount.id);
    if (agent === undefined && mount.required)
      throw new OvermountError(
        'NOT_FOUND',
        `it needs the SSH agent ${quote(mount.id)}, which was not given; use --ssh`,
      );
    const target = mount.target || `/run/buildkit/ssh_agent.${at}`;
    this.agent ??= target;
    if (agent === undefined) return;
    const source = await this.#state.resources.scratchPath();
    this.#held.push(await forwardAgent(agent, source, this.#onHost(mount), mount.mode));
    this.mounts.push({ source, target });
  }

  /** Always through a workspace of its own, so that writes are thrown away, and ignored files are not there. */
  async #bind(mount: WantedMount): Promise<void> {
    const { realPath, node, isContextRoot } = await this.#sourceOf(mount);
    // A runtime cannot be given a path that is not UTF-8, so such a source is copied to one that is.
    const layer = hasRawBytes(realPath) ? undefined : mount.tree?.layer;
    const draft = new Draft(this.#state, layer);
    this.#held.push(draft);
    if (!layer) {
      if (node.folder && !isContextRoot) (await draft.plan()).put('source', node);
      await new Copier(this.#state, { destination: '/source', intoDirectory: false }, () => {}).copy(
        await this.#partsOf(mount),
        draft,
      );
    }
    const source = await (await draft.workspace()).hostPathOf(layer ? realPath : 'source');
    this.mounts.push({ source, target: mount.target, readOnly: mount.readOnly });
  }

  /** A cache that starts from other files is another cache. */
  async #cacheKey(mount: WantedMount): Promise<string> {
    const { id, uid, gid, mode, source, tree } = mount;
    const seed = tree && [tree.identity ?? (await this.#fingerprintOf(mount)), source];
    return hashOf(id, uid, gid, mode, seed, this.#state.store.mapping);
  }

  async #cache(mount: WantedMount, key: string): Promise<string> {
    const { store, task } = this.#state;
    const fill = async (directory: string): Promise<void> => {
      const parts = mount.tree ? await this.#partsOf(mount) : [];
      if (parts.some(({ kind }) => kind !== 'directory'))
        throw new OvermountError(
          'NOT_DIRECTORY',
          `a cache's source must be a directory, and ${quote(mount.source)} is none`,
        );
      const { uid, gid, mode } = mount.tree && mount.source !== '/' ? (await this.#sourceOf(mount)).node : mount;
      const root = { entry: makeEntry({ path: '', type: 'directory', uid, gid, mode }) };
      const manner = { restrictions: store.driver.restrictions, mapping: store.mapping, layer: false };
      await applyMapped(packItems([root, ...parts.flatMap(({ files }) => files)]), directory, manner, task);
    };
    await this.#state.useCacheMount(key);
    const held = await holdCacheMount(store, { key, id: mount.id, sharing: mount.sharing, fill }, task.signal);
    this.#held.push(held);
    return held.path;
  }
}
