import type { Digest } from '../../common/digest.js';
import type { Foreign, Mapping } from '../../drivers/index.js';
import type { Key, ObjectKind, RecordFields } from '../records/schema.js';

/** An image that a store has, and that cannot be used from here. */
export interface LeftOut {
  id: string;
  names: string[];
  reason: string;
}

/** Someone else's images and sealed layers, under the IDs that they would have here. Nothing may write to it. */
export interface AdditionalStore {
  readonly path: string;
  ids(kind: ObjectKind): Promise<string[]>;
  record<K extends ObjectKind>(kind: K, id: string): Promise<RecordFields[K] | undefined>;
  names(key: Key): Promise<string[]>;
  /** The ID of the object that has exactly this name. */
  owner(kind: ObjectKind, name: string): Promise<string | undefined>;
  byDigest(kind: ObjectKind, digest: Digest): Promise<string[]>;
  /** The paths of an image's config and manifests. */
  documents(id: string): Promise<{ config: string; manifests: string[] } | undefined>;
  /** Where an object's metadata and data are, if it has them in our format. */
  directory(key: Key): string | undefined;
  /** Undefined if the layer is gone. */
  foreign(id: string): Promise<Foreign | undefined>;
  /** The IDs that its containers have, where they draw on the same pool as ours. */
  mappings?(): Promise<Mapping[]>;
  /** Keeps the owner from removing a layer. Undefined if there is nothing to lock. */
  lock(id: string, signal: AbortSignal | undefined): Promise<Disposable | undefined>;
}
