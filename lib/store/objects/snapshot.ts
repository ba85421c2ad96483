import { operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import { removeSnapshot, type SnapshotKey, type SnapshotRecord, snapshotPath } from '../containers/snapshot-files.js';
import { storedBytes } from '../maintenance/usage.js';
import { checkFreeName } from '../records/names.js';
import type { Store } from '../store.js';
import { bind, storeOf } from './stored-object.js';

/** The options of `container.snapshot`. */
export interface SnapshotOptions extends Pick<TaskOptions, 'signal'> {
  /** Replace a snapshot that already has the name, instead of failing. Default: false. */
  overwrite?: boolean | undefined;
}

/** The options of `container.restore` and `container.reset`. */
export interface RestoreOptions extends Pick<TaskOptions, 'signal'> {
  /** Unmount the container first, even if others are using it. Default: false. */
  force?: boolean | undefined;
}

/** The options of `container.fork`. */
export interface ForkOptions extends Pick<TaskOptions, 'signal'> {
  /** One or more names for the new container. A name that another container has is an error. Default: none. */
  name?: string | readonly string[] | undefined;
  /** The snapshot to start from. Default: the container's files as they are now. */
  snapshot?: Snapshot | string | undefined;
  /** Make the new container temporary. Default: true if this container is temporary. */
  temporary?: boolean | undefined;
}

/** A container's files as they were at one moment. It is removed with its container. */
export class Snapshot {
  /** A random ID. A snapshot that replaces another has the same name, but a new ID. */
  readonly id: string;
  /** A name that is unique among the container's snapshots. */
  readonly name: string;
  /** The ID of the container that the snapshot belongs to. */
  readonly containerId: string;
  /** When the snapshot was taken. */
  readonly created: Date;

  /** A container makes these. */
  constructor(...none: never);
  /** @internal */
  constructor(store: Store, containerId: string, record: SnapshotRecord);
  constructor(store: Store, containerId: string, record: SnapshotRecord) {
    bind(this, store);
    this.id = record.id;
    this.name = record.name;
    this.containerId = containerId;
    this.created = new Date(record.created);
  }

  /**
   * Counts the bytes that the snapshot takes on disk. Blocks that the filesystem shares between files count in full.
   */
  diskUsage(options: Pick<TaskOptions, 'signal'> = {}): Promise<number> {
    return operation('diskUsage', async () => {
      checkOptions('snapshot.diskUsage', options, storeOf(this));
      return storedBytes(storeOf(this), snapshotPath(storeOf(this), this), options.signal);
    });
  }

  /**
   * Removes the snapshot, and leaves the container's files as they are. It is not an error if the snapshot is already
   * gone.
   */
  remove(): Promise<void> {
    return operation('remove', () => removeSnapshot(storeOf(this), this));
  }
}

/** A name means one of `container`'s own snapshots. */
export function snapshotKey(container: { id: string }, snapshot: Snapshot | string): SnapshotKey {
  if (typeof snapshot === 'string') return { containerId: container.id, name: checkFreeName('snapshot', snapshot) };
  if (snapshot instanceof Snapshot && storeOf(snapshot).root === storeOf(container).root) return snapshot;
  throw wrongArgument('the snapshot', "a name, or one of this repository's snapshots", snapshot);
}
