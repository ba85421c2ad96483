// A stage's files and history, as one layer or as a cached layer for each step.

import { nodeAt } from '../../archive/view/dir.js';
import { digestOf, hexOf } from '../../common/digest.js';
import { ifExists } from '../../common/errors.js';
import type { JsonObject } from '../../common/json.js';
import { findAccount } from '../../runtime/accounts.js';
import { unlessGone } from '../../store/records/record-file.js';
import type { ResolvedLayer } from '../../store/records/records.js';
import { type CachedStep, hasSteps, recallStep, rememberStep } from '../../store/records/step-cache.js';
import { Root } from '../../sys/files/root.js';
import type { Job } from '../job.js';
import { during, type Instruction } from '../language/instruction.js';
import type { Action } from '../steps/action.js';
import { nop } from '../steps/action.js';
import type { SourceTree } from '../steps/copy-parts.js';
import { Workspace } from '../steps/workspace.js';

const hashOf = (...parts: unknown[]): string => hexOf(digestOf(JSON.stringify(parts)));

/** What a stage begins with, and ends with. */
export interface StageBase {
  top: ResolvedLayer | undefined;
  document: JsonObject;
  /** Stands for all that has led here. */
  key: string;
  args?: ReadonlyMap<string, string>;
}

interface WorkingDirectory {
  path: string;
  user: string;
  instruction: Instruction;
}

export class StageLayers implements AsyncDisposable {
  /** This stage's own steps. With `layers`, one that changes no file has no time yet. */
  readonly history: JsonObject[] = [];
  top: ResolvedLayer | undefined;
  key: string;
  readonly #job: Job;
  #workspace: Workspace | undefined;
  /** Working directories, which are made along with the next change to files. */
  #pending: WorkingDirectory[] = [];

  constructor(job: Job, { top, key }: StageBase) {
    this.#job = job;
    this.top = top;
    this.key = hashOf(key, job.fixedTime);
  }

  want(directory: WorkingDirectory): void {
    this.#pending.push(directory);
  }

  /** A step that changes no file. `effect` is what the cache is to see of it. */
  note(description: string, effect: unknown): void {
    this.key = hashOf(this.key, description, effect);
    const created = this.#job.fixedTime ?? (this.#job.options.layers ? undefined : new Date().toISOString());
    this.history.push({ created, created_by: description, empty_layer: true });
  }

  /** Gives the paths that it wrote, where it tells them. */
  async apply(action: Action, onCached: () => void): Promise<string[] | undefined> {
    if (!this.#job.options.layers) {
      this.note(action.description, undefined);
      return (await action.perform(await this.#open(), false)).paths;
    }
    const { created, paths } = await this.#cached(action, onCached);
    this.#pending = [];
    this.key = hashOf(this.key, this.top?.record.id);
    this.history.push({ created, created_by: action.description });
    return paths;
  }

  /** After the last step: makes the working directories that no later step has. */
  async settle(): Promise<void> {
    if (this.#pending.length === 0) return;
    if (!this.#job.options.layers) return void (await this.#open());
    using viewer = this.#job.store.driver.viewer(this.#job.task);
    const root = this.top && (await viewer.view(this.top));
    if (this.#pending.every(({ path }) => root && nodeAt(root, path.slice(1))?.folder)) return;
    const description = nop(`WORKDIR ${this.#pending.at(-1)?.path}`);
    await this.apply({ description, identity: '', perform: async () => ({}) }, () => {});
  }

  /** Without `layers`, a stage that is only copied from never needs this. Call it once. */
  async seal(): Promise<void> {
    if (this.#job.options.layers) return;
    this.top = await this.#job.seal(await this.#open(), this.top);
    this.#workspace = undefined;
    if (this.history.length === 0) this.note('/bin/sh -c #(nop)', undefined);
    delete (this.history.at(-1) as JsonObject).empty_layer;
  }

  sourceTree(label: string): SourceTree {
    const workspace = this.#workspace;
    if (!workspace) return this.#job.sourceTreeOf(this.top, label);
    return {
      identity: undefined,
      open: async () => ({ ...this.#job.originAt(workspace.path, label), [Symbol.asyncDispose]: async () => {} }),
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#workspace?.[Symbol.asyncDispose]();
    this.#workspace = undefined;
  }

  async #open(): Promise<Workspace> {
    this.#workspace ??= await Workspace.open(this.#job.store, this.top, this.#job.task);
    const workspace = this.#workspace;
    for (const { path, user, instruction } of this.#pending.splice(0)) {
      await during(instruction, async () => {
        using root = await Root.open(workspace.path);
        if ((await ifExists(root.stat(path)))?.isDirectory()) return;
        const { uid, gid = 0 } = await findAccount(workspace.path, user);
        await workspace.makeDirectory(path, { uid, gid });
      });
    }
    return this.#workspace;
  }

  async #recall(place: string, value: string | undefined): Promise<CachedStep | undefined> {
    const job = this.#job;
    const step = value === undefined ? undefined : await recallStep(job.store, place, hashOf(value));
    const layer = step && (await unlessGone(job.lease(step.layer)));
    if (!layer || layer.record.parent !== this.top?.record.id) return undefined;
    this.top = layer;
    return step;
  }

  /** By what the step reads from, which is quick, and failing that by the content itself. */
  async #cached(action: Action, onCached: () => void): Promise<CachedStep> {
    const job = this.#job;
    const place = hashOf(this.key, action.description);
    const remember = async (step: CachedStep, ...values: (string | undefined)[]): Promise<CachedStep> => {
      for (const value of values) if (value !== undefined) await rememberStep(job.store, place, hashOf(value), step);
      return step;
    };
    if (job.options.cache !== false && (await hasSteps(job.store, place))) {
      const known = await this.#recall(place, action.identity);
      const step = known ?? (await this.#recall(place, await action.fingerprint?.()));
      if (step) onCached();
      if (step) return known ?? remember(step, action.identity);
    }
    const workspace = await this.#open();
    const { paths, fingerprint } = await action.perform(workspace, true);
    this.top = await job.seal(workspace, this.top);
    this.#workspace = undefined;
    const step = { layer: this.top.record.id, created: job.fixedTime ?? new Date().toISOString(), paths };
    return remember(step, action.identity, fingerprint);
  }
}
