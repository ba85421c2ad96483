import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Change } from '../../archive/diff/differ.js';
import { type Digest, digestOf, hexOf } from '../../common/digest.js';
import { ifExists, OvermountError, operation } from '../../common/errors.js';
import type { JsonObject } from '../../common/json.js';
import { namesIn } from '../../common/list-directory.js';
import { checkOptions } from '../../common/options/check-options.js';
import { chainOf } from '../../drivers/index.js';
import { buildConfig, fromOciConfig, type ImageConfig, parseStoredConfig } from '../../oci/config.js';
import { type HistoryStep, historyOf } from '../../oci/history.js';
import { Lock } from '../../sys/files/lock.js';
import type { SignatureInfo } from '../../trust/signature.js';
import type { AdditionalStore } from '../additional/additional-store.js';
import { type ForceUnmountOptions, releaseHold } from '../mounts/holds.js';
import { type Mount, type MountOptions, mountLayer } from '../mounts/mount.js';
import type { FileUpdate } from '../records/blobs.js';
import { signatureRecordsIn } from '../records/kept-signatures.js';
import { lastUseOf, noteUse } from '../records/last-use.js';
import { damaged, unlessGone } from '../records/record-file.js';
import {
  documentsIn,
  getRecord,
  hasObject,
  type ImageRecord,
  type ResolvedLayer,
  requireOwn,
} from '../records/records.js';
import { INDEX_FOLDER, referrersOf } from '../records/refs.js';
import type { Store } from '../store.js';
import { type Removal, type RemoveOptions, removeObjects } from '../transactions/removal.js';
import type { Transaction } from '../transactions/transaction.js';
import { changesOf, getLayer, type Layer, type SinceOptions } from './layer.js';
import { StoredObject, storeOf } from './stored-object.js';

/** In the config of an image with open layers, which have no digests to tell it from another. Dropped on saving. */
export const OPEN_TOP = 'overmount.topLayer';

/** A stack of layers and a config. The image's ID is the SHA-256 of the config. */
export class Image extends StoredObject {
  /** The top layer's ID. Undefined for an image with no layers. */
  readonly layerId: string | undefined;
  readonly #home: AdditionalStore | undefined;

  /** A repository makes these. */
  constructor(...none: never);
  /** @internal */
  constructor(store: Store, record: ImageRecord);
  constructor(store: Store, record: ImageRecord) {
    super(store, 'image', record);
    this.layerId = record.layer;
    this.#home = record.home;
  }

  /** Gives the image's layers, bottom first. */
  async layers(): Promise<Layer[]> {
    return this.layerId === undefined ? [] : (await getLayer(storeOf(this), this.layerId)).chain();
  }

  /** Gives the image's config as a flat object. */
  async config(): Promise<ImageConfig> {
    return fromOciConfig(parseStoredConfig(await this.rawConfig(), `the config of image ${this.id}`));
  }

  /** Gives the config's bytes, exactly as they came. */
  rawConfig(): Promise<Buffer> {
    return operation('config', async () => {
      const path = (await this.#documents())?.config ?? '';
      const bytes = await ifExists(readFile(path));
      if (bytes && hexOf(digestOf(bytes)) === this.id) return bytes;
      await getRecord(storeOf(this), 'image', this.id);
      throw damaged(path, 'is not the config that the image came with');
    });
  }

  /** Gives the steps that made the image, oldest first, each with the layer that it added. */
  history(): Promise<HistoryStep[]> {
    return operation('history', async () =>
      historyOf(parseStoredConfig(await this.rawConfig(), `the config of image ${this.id}`), await this.layers()),
    );
  }

  /**
   * Lists what the image's top layer changes, sorted. With `since`, it compares the image's files with another layer's
   * instead.
   */
  changes(options: SinceOptions = {}): Promise<Change[]> {
    return operation('changes', async () => {
      checkOptions('image.changes', options, storeOf(this));
      if (this.layerId !== undefined) return changesOf(await getLayer(storeOf(this), this.layerId), options);
      if (options.since) throw new OvermountError('INVALID_LAYER', `image ${this.id} has no layer to compare`);
      return [];
    });
  }

  /**
   * Gives when the image was last stored, mounted, saved, exported, pushed or built on, or when a container of it was
   * last made or removed. `pruneImages` goes by this time. For an image of an additional store it is `created`.
   */
  lastUsed(): Promise<Date> {
    return operation('lastUsed', async () => new Date((await lastUseOf(storeOf(this), this.id)) ?? this.created));
  }

  /**
   * Gives the manifests that the image came with, byte for byte, by digest. An image from a Docker archive has none.
   */
  manifests(): Promise<Map<Digest, Buffer>> {
    return operation('manifests', async () => readByDigest((await this.#documents())?.manifests ?? []));
  }

  /** Gives the multi-platform indexes that the image was pulled or loaded through, byte for byte, by digest. */
  indexes(): Promise<Map<Digest, Buffer>> {
    return operation('indexes', async () => {
      const folder = join(this.location(), INDEX_FOLDER);
      return readByDigest((await namesIn(folder)).sort().map((name) => join(folder, name)));
    });
  }

  /**
   * Lists the signatures that were verified when the image was pulled under a policy, or made when it was pushed with a
   * key. `verifyImage` checks them again.
   */
  signatures(): Promise<SignatureInfo[]> {
    return operation('signatures', async () => {
      const all = [...(await signatureRecordsIn(this.location())).values()].flatMap(({ signatures }) =>
        signatures.flatMap(({ info }) => info ?? []),
      );
      return [
        ...new Map(all.map((info) => [`${[info.format, info.digest, info.signer, info.identity]}`, info])).values(),
      ];
    });
  }

  /** @internal Its directory, which may be in an additional store. */
  location(): string {
    return this.#home?.directory(this.key) ?? storeOf(this).directory('image', this.id);
  }

  /** Mounts the image. The mount is read-only, unless the top layer is an open layer. */
  async mount(options: MountOptions = {}): Promise<Mount> {
    checkOptions('image.mount', options, storeOf(this));
    await noteUse(storeOf(this), this.id);
    if (this.layerId !== undefined) return mountLayer(storeOf(this), this.layerId, options);
    throw new OvermountError('IMAGE_CANNOT_BE_COMPOSED', `image ${this.id} has no layer to mount`, {
      operation: 'mount',
    });
  }

  /**
   * Undoes one persistent mount, and gives true if others still keep the image mounted. It is not an error if the image
   * is not mounted.
   */
  unmount(options: ForceUnmountOptions = {}): Promise<boolean> {
    const { layerId } = this;
    return operation('unmount', async () => {
      checkOptions('image.unmount', options, storeOf(this));
      return layerId !== undefined && releaseHold(storeOf(this), layerId, undefined, options);
    });
  }

  /**
   * Removes the image, and the sealed layers that only it used. It fails, saying why, if the image has containers, or
   * if it is mounted and `force` is not set.
   */
  remove(options: RemoveOptions = {}): Promise<void> {
    const store = storeOf(this);
    return operation('remove', async () => {
      checkOptions('image.remove', options, storeOf(this));
      const choose = async (removal: Removal): Promise<void> => {
        await unlessGone(requireOwn(store, this.key));
        if (!(await hasObject(store, this.key))) return;
        await removal.refuse(this.key, (await removal.obstacle(this.key)) ?? (await this.#mountedAlone(removal)));
        removal.take(this.key);
        await removal.prune(this.layerId);
      };
      await removeObjects(store, choose, { force: options?.force });
    });
  }

  #documents(): ReturnType<AdditionalStore['documents']> {
    return this.#home?.documents(this.id) ?? documentsIn(storeOf(this).directory('image', this.id));
  }

  /** A mount is the top layer's, so it is this image's to answer for only if no other image has that layer. */
  async #mountedAlone(removal: Removal): Promise<string | undefined> {
    const store = storeOf(this);
    if (this.layerId === undefined) return undefined;
    const users = await referrersOf(store, { kind: 'layer', id: this.layerId });
    if (users.some(({ kind, id }) => kind === 'image' && id !== this.id)) return undefined;
    using unleased = Lock.tryIfExists(store.directory('layer', this.layerId));
    return await removal.mountOf(this.layerId, !unleased);
  }
}

async function readByDigest(paths: readonly string[]): Promise<Map<Digest, Buffer>> {
  const all = await Promise.all(paths.map((path) => readFile(path)));
  return new Map(all.map((bytes) => [digestOf(bytes), bytes]));
}

export async function getImage(store: Store, id: string): Promise<Image> {
  return new Image(store, await getRecord(store, 'image', id));
}

/** A config for the layers up to `top`. */
export function configFor(top: ResolvedLayer | undefined, document: JsonObject, step?: JsonObject): Buffer {
  const digests = chainOf(top).map(({ record }) => record.tar?.digest);
  const sealed = digests.filter((digest) => digest !== undefined).reverse();
  if (sealed.length === digests.length) return buildConfig({ ...document, [OPEN_TOP]: undefined }, sealed, step);
  return buildConfig({ ...document, [OPEN_TOP]: top?.record.id }, sealed, step);
}

interface ImageParts {
  config: Buffer;
  manifest?: Buffer | undefined;
  indexes?: readonly Buffer[] | undefined;
  names: readonly string[];
  updates?: readonly FileUpdate[];
}

/** Adds an image on `top` to a transaction, and returns the image's ID. */
export async function stageImage(transaction: Transaction, top: ResolvedLayer | undefined, parts: ImageParts) {
  const { config, manifest, indexes = [], names, updates } = parts;
  const id = hexOf(digestOf(config));
  const files: Record<string, Buffer> = { 'config.json': config };
  if (manifest) files[`manifests/${hexOf(digestOf(manifest))}`] = manifest;
  for (const index of indexes) files[`${INDEX_FOLDER}/${hexOf(digestOf(index))}`] = index;
  const record = { id, layer: top?.record.id, created: new Date().toISOString() };
  await transaction.addObject('image', record, names, files, updates);
  transaction.stagedImages.set(id, top);
  return id;
}
