// Turns a COPY or an ADD into the parts that it reads, without reading them before that is needed.

import { chmod, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { literally } from '../../archive/select/pattern.js';
import { fingerprintOf } from '../cache/fingerprint.js';
import type { CopyRequest, CopySource } from '../language/copy-request.js';
import type { Instruction } from '../language/instruction.js';
import type { BuildResources } from '../resources.js';
import { GitSource } from '../sources/git.js';
import { HttpSource } from '../sources/http.js';
import { type Part, type PartOptions, partsOf } from '../sources/parts.js';
import { directoryTree, type OpenTree, type RemoteSource, type SourceTree } from '../sources/source-tree.js';
import type { BuildState } from '../state.js';
import { type Action, nop } from './action.js';
import { Copier } from './copier.js';
import type { Draft } from './draft.js';

export function remoteOf(resources: BuildResources, source: CopySource & { kind: 'git' | 'url' }): RemoteSource {
  if (source.kind === 'git') return new GitSource(resources, source.address);
  return new HttpSource(resources, source.url, source.checksum);
}

export class CopyAction implements Action {
  readonly description: string;
  readonly standalone: boolean;
  readonly #state: BuildState;
  readonly #request: CopyRequest;
  /** What `--from` names. */
  readonly #from: SourceTree | undefined;
  readonly #copier: Copier;
  readonly #remotes = new Map<CopySource, RemoteSource>();
  readonly #opened = new Map<SourceTree, OpenTree>();
  #parts: Promise<Part[]> | undefined;

  constructor(state: BuildState, instruction: Instruction, request: CopyRequest, from: SourceTree | undefined) {
    this.description = nop(instruction.source);
    // An owner's name is looked up in the stage.
    this.standalone = request.link && /^[\d:]*$/.test(request.chown ?? '');
    this.#state = state;
    this.#request = request;
    this.#from = from;
    this.#copier = new Copier(state, request, (message) => state.warn(message, instruction));
    for (const source of request.sources)
      if (source.kind === 'git' || source.kind === 'url') this.#remotes.set(source, remoteOf(state.resources, source));
  }

  async identity(): Promise<string | undefined> {
    const known: (string | undefined)[] = [];
    for (const source of this.#request.sources) {
      if (source.kind === 'path') known.push(this.#from?.identity);
      else known.push(source.kind === 'inline' ? '' : await this.#remotes.get(source)?.version());
    }
    return known.includes(undefined) ? undefined : JSON.stringify([this.#request, known]);
  }

  async fingerprint(): Promise<string | undefined> {
    const { sources, ...placement } = this.#request;
    // Where the identity says all, to fetch the files would tell nothing more.
    const isPinned = (source: CopySource): boolean =>
      source.kind !== 'path' && (source.kind !== 'url' || !!source.checksum);
    if (sources.every(isPinned)) return undefined;
    return fingerprintOf(placement, await this.#allParts(), this.#state.digests);
  }

  async perform(draft: Draft): Promise<string[] | undefined> {
    await this.#copier.copy(await this.#allParts(), draft);
    return this.#from && [...this.#copier.written].sort();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const tree of this.#opened.values()) tree[Symbol.dispose]();
    await this.#copier[Symbol.asyncDispose]();
  }

  #allParts(): Promise<Part[]> {
    const find = async (): Promise<Part[]> => {
      const parts: Part[][] = [];
      for (const source of this.#request.sources) parts.push(await this.#partsOf(source));
      return parts.flat();
    };
    this.#parts ??= find();
    return this.#parts;
  }

  async #partsOf(source: CopySource): Promise<Part[]> {
    const [state, { exclude, parents, unpacks }] = [this.#state, this.#request];
    const read = async (tree: SourceTree, pattern: string, options: Partial<PartOptions>): Promise<Part[]> => {
      if (!this.#opened.has(tree)) this.#opened.set(tree, await tree.open());
      return partsOf(this.#opened.get(tree) as OpenTree, pattern, { ...state.task, ...options });
    };
    if (source.kind === 'path')
      return read(this.#from ?? state.context, source.pattern, { exclude, parents, unpacks: unpacks.path });
    if (source.kind === 'inline') {
      const directory = await state.resources.scratchDirectory();
      await writeFile(join(directory, source.name), source.content);
      await chmod(join(directory, source.name), 0o644);
      return read(directoryTree(directory, 'the heredoc'), literally(source.name), {});
    }
    const remote = this.#remotes.get(source) as RemoteSource;
    if (remote instanceof HttpSource)
      return read(await remote.fetch(), literally(remote.name), { unpacks: unpacks.url });
    return read(await remote.fetch(), '/', { exclude });
  }
}
