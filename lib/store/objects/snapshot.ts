import { operation } from '../../common/errors.js';
import { wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import { removeSnapshot, type SnapshotKey, type SnapshotRecord, snapshotPath } from '../containers/snapshot-files.js';
import { storedBytes } from '../maintenance/usage.js';
import { checkFreeName } from '../records/names.js';
import type { Store } from '../store.js';
import { bind, storeOf } from './stored-object.js';

/** What `container.snapshot` takes. */
export interface SnapshotOptions extends Pick<TaskOptions, 'signal'> {
  /** Replace a snapshot that has the name. Without this, such a snapshot is an error. */
  overwrite?: boolean | undefined;
}

/** What `container.restore` and `container.reset` take. */
export interface RestoreOptions extends Pick<TaskOptions, 'signal'> {
  /** Unmount the container first, whoever uses it. */
  force?: boolean | undefined;
}

/** What `container.fork` takes. */
export interface ForkOptions extends Pick<TaskOptions, 'signal'> {
  /** One or several. One that another container has is an error. */
  name?: string | readonly string[] | undefined;
  /** Start from this snapshot, instead of from the container's files as they are now. */
  snapshot?: Snapshot | string | undefined;
  /** Default: whether this container is temporary. */
  temporary?: boolean | undefined;
}

/** A container's files as they were at one moment. It is removed with its container. */
export class Snapshot {
  /** Random. A snapshot that replaces another has the same name, and another ID. */
  readonly id: string;
  /** Unique among the snapshots of its container. */
  readonly name: string;
  /** The container that has it. */
  readonly containerId: string;
  /** When it was taken. */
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

  /** The bytes that its files take on disk. Blocks that a filesystem shares between files count in full. */
  diskUsage(options: Pick<TaskOptions, 'signal'> = {}): Promise<number> {
    return operation('diskUsage', async () => {
      checkOptions('snapshot.diskUsage', options, storeOf(this));
      return storedBytes(storeOf(this), snapshotPath(storeOf(this), this), options.signal);
    });
  }

  /** The container's files stay as they are. Its being gone already is no error. */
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
