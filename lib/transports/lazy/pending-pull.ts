import type { ReadOptions } from '../../common/progress.js';
import type { Descriptor } from '../../oci/manifest.js';
import { hasObject, type ResolvedLayer, type Store, sealedId, type Transaction } from '../../store/internal.js';
import type { ImageSource } from '../readers/image-source.js';
import type { ManifestImage } from '../readers/incoming.js';
import type { Connection } from '../registry/protocol/connection.js';
import type { Downloaded } from '../transfer/download.js';
import type { DownloadDescriptor } from '../transfer/layer-download.js';

/** A pull whose manifest has been verified and admitted, and whose layers are still to come. */
export interface PendingPull {
  store: Store;
  connection: Connection;
  source: ImageSource;
  image: ManifestImage;
  options: ReadOptions;
  /** The layers as an ordinary pull fetches them, bottom first. Each call gives new descriptors, for one download. */
  descriptors(count?: number): DownloadDescriptor[];
  download(descriptors: DownloadDescriptor[]): Promise<Downloaded>;
  /** Stages the image on `top`, with its name, origin and signatures. Returns its ID. */
  stage(transaction: Transaction, top: ResolvedLayer | undefined): Promise<string>;
}

/** A blob of up to this size comes as quickly as its index would. */
export const SMALL_BLOB = 2 ** 16;

export const warnWhole = ({ connection }: PendingPull, { digest }: Descriptor, reason: string): void =>
  connection.warn(`layer ${digest} is pulled whole: ${reason}`);

/** Bottom first. Empty if a diff ID is no SHA-256, since only reading the layer then tells its ID. */
export function layerIds({ layers }: ManifestImage): string[] {
  if (!layers.every(({ diffId }) => diffId.startsWith('sha256:'))) return [];
  let id: string | undefined;
  return layers.map(({ diffId }) => {
    id = sealedId(id === undefined ? undefined : { id }, diffId);
    return id;
  });
}

/** How many of the bottom layers the store has. */
export async function countPresent(store: Store, ids: readonly string[]): Promise<number> {
  let count = 0;
  for (const id of ids) {
    if (!(await hasObject(store, { kind: 'layer', id }))) break;
    count++;
  }
  return count;
}
