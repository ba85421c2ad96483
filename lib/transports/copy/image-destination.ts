// Where an image is sent to: a registry, an OCI layout or an archive.
import type { Digest } from '../../common/digest.js';
import type { TaskOptions } from '../../common/progress.js';
import type { ManifestFile } from '../../oci/manifest.js';
import type { Reference } from '../../oci/reference.js';
import type { OutgoingBlob } from './outgoing.js';

/** Takes content by its digest. It is given blobs first, and then each manifest before the index that lists it. */
export interface ContentDestination {
  /** A foreign layer is left at its URLs, unless this is set. */
  readonly needsForeignLayers?: boolean;
  /** Skips a blob that it has. It may read the blob as late as `commit`. */
  putBlob(blob: OutgoingBlob, task: TaskOptions): Promise<void>;
  putManifest(file: ManifestFile, digest: Digest): Promise<void>;
}

/** Given what a tag names, if anything, returns what it is to name. Undefined leaves the tag alone. */
export type TagUpdate = (present: ManifestFile | undefined) => Promise<ManifestFile | undefined>;

/** The image has no name until `commit`. */
export interface ImageDestination extends ContentDestination, AsyncDisposable {
  /** In full. */
  readonly name: string;
  /** Only a registry has one. */
  readonly reference?: Reference;
  /** Fails now if writing would, so that no long work is done in vain. */
  probe(): Promise<void>;
  /** Forgets what it has been given and has not yet written, since another source takes over. */
  reset(): void;
  /** Puts a manifest that has a subject, so that it is found among that subject's referrers after `commit`. */
  putReferrer(file: ManifestFile, digest: Digest): Promise<void>;
  /** Changes one of the tags that hold signatures or list referrers. It may call `update` as late as `commit`. */
  updateTag(tag: string, update: TagUpdate): Promise<void>;
  commit(top: ManifestFile): Promise<void>;
}
