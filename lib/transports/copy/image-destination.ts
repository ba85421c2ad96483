// Where an image is written to, with no repository.
import type { Digest } from '../../common/digest.js';
import type { TaskOptions } from '../../common/progress.js';
import type { ManifestFile } from '../../oci/manifest.js';
import type { OutgoingBlob } from '../writers/outgoing.js';

/** It is given blobs first, then each manifest before the index that lists it. Nothing has a name until `commit`. */
export interface ImageDestination extends AsyncDisposable {
  /** In full. */
  readonly name: string;
  /** Fails now if writing would, so that no long work is done in vain. */
  probe(): Promise<void>;
  /** Forgets what it has been given and has not yet written, since another source takes over. */
  startOver?(): void;
  /** It may read the blob as late as `commit`. `locations` are registries' repositories that have it. */
  putBlob(blob: OutgoingBlob, locations: readonly string[], task: TaskOptions): Promise<void>;
  /** One that an index lists under this digest. */
  putManifest(file: ManifestFile, digest: Digest): Promise<void>;
  commit(top: ManifestFile): Promise<void>;
}
