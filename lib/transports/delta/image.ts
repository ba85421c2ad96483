// Delta images, as balenaEngine makes them: each layer rebuilds one of the target's from the base image's tars.

import { packItems } from '../../archive/pack/packer.js';
import { type Digest, digestOf, hexOf } from '../../common/digest.js';
import { OvermountError, operation } from '../../common/errors.js';
import { NO_LIMITS } from '../../common/limits.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { ReadOptions } from '../../common/progress.js';
import { track } from '../../common/progress.js';
import { toAnonymousFile } from '../../common/sink.js';
import { type Chunks, readRange } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { chainOf } from '../../drivers/index.js';
import { fromOciConfig, parseConfig, toOciConfig } from '../../oci/config.js';
import {
  configFor,
  findAnywhere,
  findStore,
  getImage,
  hasObject,
  type Image,
  type LayerSource,
  layerTar,
  type NewImageOptions,
  namesFrom,
  type Repository,
  type ResolvedLayer,
  type Store,
  stageImage,
  storeOf,
  Transaction,
} from '../../store/internal.js';
import { makeEntry } from '../../tar/encode.js';
import { type IncomingImage, readConfig } from '../readers/incoming.js';
import { joinLayers, type OpenBase } from './base.js';
import { diff } from './diff.js';
import { invalidDelta, patchLayer } from './patch.js';
import { ENTRY_NAME } from './rdiff-format.js';

const BASE_LABEL = 'io.resin.delta.base';
const CONFIG_LABEL = 'io.resin.delta.config';

/** What a delta image stands for. */
export interface DeltaTarget {
  baseId: string;
  config: Buffer;
  diffIds: Digest[];
}

/** Undefined for an ordinary image. */
export function deltaTarget(config: IncomingImage['config'], layerCount: number): DeltaTarget | undefined {
  if (typeof config === 'function') return undefined;
  const { [BASE_LABEL]: base, [CONFIG_LABEL]: text } = fromOciConfig(parseConfig(config, 'the config')).labels ?? {};
  if (base === undefined) return undefined;
  const [, baseId] = /^(?:sha256:)?([0-9a-f]{64})$/.exec(base) ?? [];
  if (!baseId) throw invalidDelta(`image's label ${BASE_LABEL} is no image ID: ${quote(String(base).slice(0, 80))}`);
  if (typeof text !== 'string') throw invalidDelta(`image lacks the label ${CONFIG_LABEL}`);
  const bytes = Buffer.from(text);
  return { baseId, config: bytes, diffIds: readConfig(bytes, `the config in ${CONFIG_LABEL}`, layerCount).diffIds };
}

/** Leased until the transaction ends. A target that is here already needs no base. */
export async function leaseBase(store: Store, transaction: Transaction, { baseId, config }: DeltaTarget) {
  const record = await findAnywhere(store, 'image', baseId);
  if (record) return record.layer === undefined ? undefined : transaction.lease(record.layer);
  if (await hasObject(store, { kind: 'image', id: hexOf(digestOf(config)) })) return undefined;
  const problem = `this is a delta against the image sha256:${baseId}, which the repository lacks`;
  throw new OvermountError('NOT_FOUND', `${problem}; pull or load that first`);
}

/** Stages the layers that a delta image's layers stand for, and gives the top one. */
export async function addPatched(
  store: Store,
  transaction: Transaction,
  patches: readonly LayerSource[],
  target: DeltaTarget,
  options: ReadOptions,
): Promise<ResolvedLayer | undefined> {
  const task = store.task(options);
  // The base may have come in the same archive.
  const top = transaction.stagedImages.get(target.baseId) ?? (await leaseBase(store, transaction, target));
  await using base = joinLayers(store, top, () => transaction.scratchPath(), task);
  const sources = patches.map(({ label, open }, at): LayerSource => {
    const diffId = target.diffIds[at];
    const shared = chainOf(top).find(({ record }) => record.tar?.digest === diffId);
    const chunks = async () =>
      shared ? layerTar(store, shared, task) : patchLayer((await open()).chunks, base, task.limits);
    return { label, diffId, open: async () => ({ chunks: await chunks() }) };
  });
  return await transaction.addLayers(sources);
}

/** A tar states its entry's size ahead, so the delta is written out first. */
async function* deltaTar(base: OpenBase, target: Chunks, scratch: string, signal: AbortSignal | undefined): Chunks {
  await using file = await toAnonymousFile(scratch, diff(base, target, signal), NO_LIMITS);
  const entry = makeEntry({ path: ENTRY_NAME, type: 'file', size: (await file.stat()).size });
  yield* packItems([{ entry, body: readRange(file, 0) }]);
}

/**
 * Makes a delta image, which is small if `target` is much like `base`. When the delta image is pulled or loaded into a
 * repository that has the base, it becomes the target.
 */
export function createDeltaImage(
  repo: Repository,
  base: Image | string,
  target: Image | string,
  options: Omit<NewImageOptions, 'config' | 'message'> = {},
): Promise<Image> {
  return operation('createDeltaImage', async () => {
    checkOptions('createDeltaImage', options, findStore(repo));
    const store = storeOf(repo);
    const names = namesFrom('image', options.name);
    const [from, to] = [await repo.images.get(base), await repo.images.get(target)];
    const raw = await to.rawConfig();
    if (!raw.equals(Buffer.from(raw.toString())))
      throw invalidDelta("cannot hold the target's config, which is not UTF-8");
    // Progress is that of reading the target, which is the work.
    await using transaction = await Transaction.begin(store, { ...options, onProgress: undefined });
    const lease = async ({ layerId }: Image) => (layerId === undefined ? undefined : transaction.lease(layerId));
    const [task, bottom] = [store.task(options), await lease(from)];
    await using joined = joinLayers(store, bottom, () => transaction.scratchPath(), task);
    const shared = new Set(chainOf(bottom).map(({ record }) => record.id));
    const sources = chainOf(await lease(to)).map((layer): LayerSource => {
      const { id, tar } = layer.record;
      if (!tar) throw new OvermountError('INVALID_LAYER', `the open layer ${id} cannot be in a delta; commit it first`);
      const read = track(layerTar(store, layer, task), { phase: 'read', id: tar.digest, total: tar.size }, options);
      const chunks = () =>
        shared.has(id) ? packItems([]) : deltaTar(joined, read, transaction.scratchPath(), task.signal);
      return { label: tar.digest, open: async () => ({ chunks: chunks() }) };
    });
    const top = await transaction.addLayers(sources.reverse());
    const { created, os, architecture, variant } = await to.config();
    const labels = { [BASE_LABEL]: `sha256:${from.id}`, [CONFIG_LABEL]: raw.toString() };
    const config = configFor(top, toOciConfig({ created, os, architecture, variant, labels }));
    const id = await stageImage(transaction, top, { config, names });
    await transaction.commit();
    return await getImage(store, id);
  });
}
