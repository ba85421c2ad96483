import { join } from 'node:path';
import type { Change } from '../../archive/diff/differ.js';
import { OvermountError, operation } from '../../common/errors.js';
import { expectBoolean, expectString } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { ReadOptions, TaskOptions } from '../../common/progress.js';
import { heritableConfig, type ImageConfig, toOciConfig } from '../../oci/config.js';
import type {
  RunningCommand,
  RunOptions,
  RunResult,
  RuntimeSpec,
  RuntimeSpecOptions,
  SpawnOptions,
} from '../../runtime/index.js';
import type { IdRange } from '../../sys/process/user-namespace.js';
import { forkContainer } from '../containers/create.js';
import { restoreContainer } from '../containers/restore.js';
import { listSnapshots, type SnapshotKey, takeSnapshot } from '../containers/snapshot-files.js';
import { removeContainer } from '../containers/temporary-containers.js';
import { diffTar, layerTar } from '../layer-tars.js';
import { type ForceUnmountOptions, releaseHold } from '../mounts/holds.js';
import { deviceOf, type Mount, type MountOptions, mountLayer } from '../mounts/mount.js';
import { noteUse } from '../records/last-use.js';
import { checkFreeName, namesFrom } from '../records/names.js';
import { type ContainerRecord, existsAnywhere, getRecord } from '../records/records.js';
import { randomId } from '../records/schema.js';
import { runCaptured } from '../running/captured-run.js';
import { LiveCommand } from '../running/live-commands.js';
import { exportSpec } from '../running/prepare-command.js';
import type { Store } from '../store.js';
import type { RemoveOptions } from '../transactions/removal.js';
import { Transaction } from '../transactions/transaction.js';
import { configFor, getImage, type Image, stageImage } from './image.js';
import { getLayer, type Layer } from './layer.js';
import { type ForkOptions, type RestoreOptions, Snapshot, type SnapshotOptions, snapshotKey } from './snapshot.js';
import { StoredObject, storeOf } from './stored-object.js';

/** The options that name and describe a new image. */
export interface NewImageOptions extends ReadOptions {
  /** One or more names. If another image has one of them, that image loses it. Default: none. */
  name?: string | readonly string[] | undefined;
  /** Fields to set in the image's config. Each replaces the whole field of that name. Default: none. */
  config?: ImageConfig;
  /** A note for the image's history. Default: none. */
  message?: string;
}

/** The options of `container.commit`. */
export interface CommitOptions extends NewImageOptions {
  /**
   * Put all the container's files in one layer, with one step of history. The image then shares no layer with others.
   * Default: false.
   */
  squash?: boolean | undefined;
}

/** The names, config and history step that options ask for. Checked early, so that a typo costs no work. */
export function describeImage(base: ImageConfig, options: NewImageOptions, command: string) {
  const names = namesFrom('image', options.name);
  const config = { ...base, created: new Date().toISOString(), ...options.config };
  const comment = options.message === undefined ? undefined : expectString('options.message', options.message);
  const step = { created: config.created, created_by: command, author: options.config?.author, comment };
  return { names, step, document: toOciConfig({ ...config, extra: { ...base.extra, ...options.config?.extra } }) };
}

/** A writable filesystem: an open layer on top of an image. It can be mounted, run commands, and be committed. */
export class Container extends StoredObject implements AsyncDisposable {
  /** The ID of the image that the container was made from. */
  readonly imageId: string;
  /** The ID of the container's open layer. */
  readonly layerId: string;
  /** Which of the host's user IDs own the container's files. Empty if the IDs are not mapped. */
  readonly uidMap: readonly IdRange[];
  /** The same for group IDs. */
  readonly gidMap: readonly IdRange[];
  /** True if the container is removed when it is disposed of, or by `gc` once the process that made it has ended. */
  readonly temporary: boolean;

  /** A repository makes these. */
  constructor(...none: never);
  /** @internal */
  constructor(store: Store, record: ContainerRecord);
  constructor(store: Store, record: ContainerRecord) {
    super(store, 'container', record);
    this.imageId = record.image;
    this.layerId = record.layer;
    this.uidMap = record.mapping?.uidMap ?? [];
    this.gidMap = record.mapping?.gidMap ?? [];
    this.temporary = record.owner !== undefined;
  }

  /** Gives the image that the container was made from. */
  image(): Promise<Image> {
    return getImage(storeOf(this), this.imageId);
  }

  /**
   * Gives the open layer that holds the container's changes. Use it to `pack` those changes, or to `unpack` a tar into
   * the container without mounting it.
   */
  layer(): Promise<Layer> {
    return getLayer(storeOf(this), this.layerId);
  }

  /** Mounts the container, writable. */
  mount(options: MountOptions = {}): Promise<Mount> {
    checkOptions('container.mount', options, storeOf(this));
    return mountLayer(storeOf(this), this.layerId, options);
  }

  /**
   * Undoes one persistent mount, and gives true if others still keep the container mounted. It is not an error if the
   * container is not mounted.
   */
  unmount(options: ForceUnmountOptions = {}): Promise<boolean> {
    return operation('unmount', () => {
      checkOptions('container.unmount', options, storeOf(this));
      return releaseHold(storeOf(this), this.layerId, undefined, options);
    });
  }

  /**
   * Runs a command, by default the image's, and gives its exit status and output. A status other than 0 is not an
   * error. A command that cannot be started fails with `START_FAILED`.
   */
  run(argv: readonly string[] | undefined, options: RunOptions & { encoding: 'buffer' }): Promise<RunResult<Buffer>>;
  /** The output is text, unless `encoding` is `buffer`. */
  run(argv?: readonly string[], options?: RunOptions): Promise<RunResult>;
  run(argv?: readonly string[], options: RunOptions = {}): Promise<RunResult<string | Buffer>> {
    checkOptions('container.run', options, storeOf(this));
    return runCaptured(storeOf(this), this.id, argv, options);
  }

  /** Starts a command, and gives its streams at once. */
  spawn(argv?: readonly string[], options: SpawnOptions = {}): RunningCommand {
    checkOptions('container.spawn', options, storeOf(this));
    return new LiveCommand(storeOf(this), this.id, argv, options, 'spawn');
  }

  /**
   * Gives the config.json with which an OCI runtime can run a command in this container. Keep the container mounted
   * while that command runs.
   */
  runtimeSpec(options: RuntimeSpecOptions = {}): Promise<RuntimeSpec> {
    return operation('runtimeSpec', () => {
      checkOptions('container.runtimeSpec', options, storeOf(this));
      return exportSpec(storeOf(this), this.id, options);
    });
  }

  /**
   * Gives the path of the block device that holds the container's files. This needs the `devmapper` driver, and the
   * container must not be mounted.
   */
  device(): Promise<string> {
    return operation('device', async () => deviceOf(storeOf(this), this.layerId));
  }

  /** Lists how the container's files differ from its image's, sorted. The container need not be mounted. */
  async changes(options: Pick<TaskOptions, 'signal'> = {}): Promise<Change[]> {
    checkOptions('container.changes', options, storeOf(this));
    return (await this.layer()).changes({ signal: options.signal });
  }

  /** Gives a directory for your own files, which lasts as long as the container. */
  dataDirectory(): Promise<string> {
    return this.#directory('dataDirectory', (store) => join(store.directory('container', this.id), 'userdata'));
  }

  /** Gives a directory for sockets, PID files and the like. After a reboot it is a new, empty directory. */
  runDirectory(): Promise<string> {
    return this.#directory('runDirectory', (store) => store.runDirectory(this.id));
  }

  /**
   * Makes an image from the container's image and one more layer with its changes. The container may be mounted, but
   * its files should not change meanwhile.
   */
  commit(options: CommitOptions = {}): Promise<Image> {
    const store = storeOf(this);
    return operation('commit', async () => {
      checkOptions('container.commit', options, storeOf(this));
      const squash = expectBoolean('options.squash', options.squash ?? false);
      await using transaction = await Transaction.begin(store, options);
      const layer = await transaction.lease(this.layerId);
      if (!(await existsAnywhere(store, { kind: 'image', id: this.imageId }))) {
        const advice = "load it again, or keep the container's files with export and import";
        throw new OvermountError('DAMAGED', `the container's image ${this.imageId} is missing; ${advice}`);
      }
      const base = heritableConfig(await (await this.image()).config());
      const { names, document, step } = describeImage(base, options, 'overmount commit');
      if (squash) delete document.history;
      const task = store.task(options);
      const source = {
        label: this.layerId,
        committed: true as const,
        open: async () => ({ chunks: squash ? diffTar(store, undefined, layer, task) : layerTar(store, layer, task) }),
      };
      const top = await transaction.addLayers([source], squash ? undefined : layer.parent);
      const imageId = await stageImage(transaction, top, { config: configFor(top, document, step), names });
      await transaction.commit();
      return await getImage(store, imageId);
    });
  }

  /**
   * Saves the container's files as they are now, under a random name unless one is given. The files should not change
   * meanwhile.
   */
  snapshot(name: string = randomId().slice(0, 12), options: SnapshotOptions = {}): Promise<Snapshot> {
    const store = storeOf(this);
    return operation('snapshot', async () => {
      checkOptions('container.snapshot', options, storeOf(this));
      const key = { containerId: this.id, name: checkFreeName('snapshot', name) };
      const overwrite = expectBoolean('options.overwrite', options.overwrite ?? false);
      return new Snapshot(store, this.id, await takeSnapshot(store, key, { overwrite, signal: options.signal }));
    });
  }

  /** Lists the container's snapshots, oldest first. */
  snapshots(): Promise<Snapshot[]> {
    const store = storeOf(this);
    return operation('snapshots', async () =>
      (await listSnapshots(store, this.id)).map((record) => new Snapshot(store, this.id, record)),
    );
  }

  /**
   * Puts the container's files back to a snapshot: one of its own, or one of a fork. It fails while the container is
   * mounted, unless `force` is set.
   */
  restore(snapshot: Snapshot | string, options: RestoreOptions = {}): Promise<void> {
    return operation('restore', async () => {
      checkOptions('container.restore', options, storeOf(this));
      return this.#restore(snapshotKey(this, snapshot), options);
    });
  }

  /**
   * Discards the container's changes, and keeps its snapshots. It fails while the container is mounted, unless `force`
   * is set.
   */
  reset(options: RestoreOptions = {}): Promise<void> {
    return operation('reset', async () => {
      checkOptions('container.reset', options, storeOf(this));
      return this.#restore(undefined, options);
    });
  }

  /** Makes another container with the same files and settings, and no snapshots. */
  fork(options: ForkOptions = {}): Promise<Container> {
    const store = storeOf(this);
    return operation('fork', async () => {
      checkOptions('container.fork', options, storeOf(this));
      const { name, signal, snapshot } = options;
      const temporary = expectBoolean('options.temporary', options.temporary ?? this.temporary);
      const from = snapshot === undefined ? undefined : snapshotKey(this, snapshot);
      return new Container(store, await forkContainer(store, this.id, from, { name, temporary, signal }));
    });
  }

  /**
   * Deletes the container and its changes. It fails, saying why, while the container is mounted or something runs in
   * it, unless `force` is set.
   */
  remove(options: RemoveOptions = {}): Promise<void> {
    const store = storeOf(this);
    return operation('remove', async () => {
      checkOptions('container.remove', options, storeOf(this));
      await noteUse(store, this.imageId);
      await removeContainer(store, { id: this.id, layer: this.layerId }, { force: options?.force });
    });
  }

  /** Removes a temporary container, with `force`. It does nothing to any other container. */
  async [Symbol.asyncDispose](): Promise<void> {
    // Closing the repository has removed it.
    if (this.temporary && !storeOf(this).closed) await this.remove({ force: true });
  }

  #restore(snapshot: SnapshotKey | undefined, { force = false, signal }: RestoreOptions): Promise<void> {
    return restoreContainer(storeOf(this), this.id, snapshot, { force: expectBoolean('options.force', force), signal });
  }

  #directory(name: string, pathIn: (store: Store) => string): Promise<string> {
    const store = storeOf(this);
    return operation(name, () =>
      store.locked(async () => {
        await getRecord(store, 'container', this.id);
        await store.makeDirectory(pathIn(store), 0o700);
        return pathIn(store);
      }),
    );
  }
}
