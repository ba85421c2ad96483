// What a build needs to fetch its sources: secrets, SSH agents, network settings and room on the disk. A check has
// these too, though it opens no repository.
import { randomUUID } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import { mkdir } from 'node:fs/promises';
import { join } from 'node:path';
import { offAbort, onAbort } from '../common/errors.js';
import type { Limits } from '../common/limits.js';
import { type RegistrySettings, resolveSettings } from '../transports/registry/options.js';
import { Secrets } from './run/secrets.js';
import { SshAgents } from './run/ssh-agents.js';
import type { BuildSettings } from './settings.js';

/** Makes a directory, which is removed when it is disposed of. */
type MakeScratch = (signal: AbortSignal) => Promise<AsyncDisposable & { path: string }>;

export class BuildResources implements AsyncDisposable {
  /** Its signal fires when the caller's does, and on `stop`. */
  readonly task: { signal: AbortSignal; limits: Limits };
  readonly http: RegistrySettings;
  readonly agents: SshAgents;
  readonly #makeScratch: MakeScratch;
  readonly #abort = new AbortController();
  readonly #onAbort = (): void => this.#abort.abort(this.settings.signal?.reason);
  #scratch: ReturnType<MakeScratch> | undefined;

  private constructor(
    readonly settings: BuildSettings,
    readonly secrets: Secrets,
    limits: Limits,
    makeScratch: MakeScratch,
  ) {
    this.task = { signal: this.#abort.signal, limits };
    this.http = resolveSettings(settings);
    this.agents = new SshAgents(settings.ssh, this.task.signal);
    this.#makeScratch = makeScratch;
    setMaxListeners(0, this.task.signal);
    onAbort(settings.signal, this.#onAbort);
    if (settings.signal?.aborted) this.#onAbort();
  }

  static async open(settings: BuildSettings, limits: Limits, makeScratch: MakeScratch): Promise<BuildResources> {
    return new BuildResources(settings, await Secrets.read(settings.secrets), limits, makeScratch);
  }

  /** Aborts the work of every stage. */
  stop(): void {
    this.#abort.abort();
  }

  /** Returns an unused path. What is put there is removed when the build ends. */
  async scratchPath(): Promise<string> {
    this.#scratch ??= this.#makeScratch(this.task.signal);
    return join((await this.#scratch).path, randomUUID());
  }

  /** Makes an empty directory at a `scratchPath`. */
  async scratchDirectory(): Promise<string> {
    const path = await this.scratchPath();
    await mkdir(path);
    return path;
  }

  /** The image may have its names by now, so a failure here is only a warning. */
  async [Symbol.asyncDispose](): Promise<void> {
    offAbort(this.settings.signal, this.#onAbort);
    try {
      await using _agents = this.agents;
      await using _scratch = await this.#scratch?.catch(() => undefined);
    } catch (error) {
      this.settings.onWarning?.(`the build's temporary files were not removed: ${(error as Error).message}`);
    }
  }
}
