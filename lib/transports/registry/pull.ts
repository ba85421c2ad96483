import { digestOf } from '../../common/digest.js';
import { operation } from '../../common/errors.js';
import { expectBoolean, expectInteger, expectString, wrongArgument } from '../../common/expect.js';
import { resolveLimits } from '../../common/limits.js';
import { checkOptions } from '../../common/options/check-options.js';
import { parsePlatform } from '../../common/platform.js';
import type { ReadOptions } from '../../common/progress.js';
import { formatReference, parseReference } from '../../oci/reference.js';
import {
  findStore,
  getImage,
  hasLazyPulls,
  type Image,
  originUpdate,
  type Repository,
  type ResolvedLayer,
  signaturesUpdate,
  stageImage,
  storeOf,
  Transaction,
} from '../../store/internal.js';
import type { Signed } from '../../trust/signature.js';
import { joinLayers } from '../delta/base.js';
import { deltaTarget, leaseBase } from '../delta/image.js';
import type { PendingPull } from '../lazy/pending-pull.js';
import type { LoadOptions } from '../load.js';
import type { ManifestImage } from '../readers/incoming.js';
import type { PolicyOptions, SignatureLocationOptions } from '../signatures/options.js';
import { enforcerFor } from '../signatures/verify-image.js';
import { DownloadManager } from '../transfer/download.js';
import type { DownloadDescriptor } from '../transfer/layer-download.js';
import type { MirrorOptions, RegistryOptions } from './options.js';
import type { Resolved } from './resolve.js';

/** The options of `pull`. */
export interface PullOptions extends LoadOptions, MirrorOptions, PolicyOptions, SignatureLocationOptions {
  /** The manager that queues the downloads. Default: one that all pulls into the repository share. */
  downloads?: DownloadManager;
  /**
   * Return as soon as the image can be mounted, and fetch its bytes as they are read. An image that cannot be pulled
   * lazily is pulled whole, with a warning. Default: false.
   */
  lazy?: boolean | undefined;
  /** With `lazy`: a read that has waited this many milliseconds for the registry fails with EIO. Default: 30000. */
  readTimeout?: number | undefined;
  /**
   * From a zstd:chunked layer, fetch only the files that the repository lacks. Default: the repository's
   * `partialPulls`.
   */
  partial?: boolean | undefined;
}

const managers = new WeakMap<Repository, DownloadManager>();

/** Gives the image's ID, if it is in the store now. */
async function receiveLazily(pending: PendingPull, name: string, { lazy = false, readTimeout = 30_000 }: PullOptions) {
  const join = async () =>
    hasLazyPulls(pending.store) ? (await import('../lazy/join-pull.js')).joinPull(pending, lazy) : undefined;
  const joined = await join();
  if (joined || !lazy) return joined;
  // Another process may have begun the same pull meanwhile.
  return (await (await import('../lazy/lazy-pull.js')).pullLazily(pending, name, readTimeout)) ?? join();
}

async function receive(
  { reference, connection, source }: Resolved,
  image: ManifestImage,
  signatures: Signed[],
  downloads: DownloadManager,
  options: PullOptions,
  named: boolean,
) {
  // The protocol is loaded late, like all that only a registry needs.
  const { fetchBlob } = await import('./protocol/blob-download.js');
  const [store, name, { location }] = [storeOf(downloads.repository), formatReference(reference), connection];
  const target = deltaTarget(image.config, image.layers.length);
  await using transaction = await Transaction.begin(store, options);
  const lower = target && (await leaseBase(store, transaction, target));
  await using deltaBase = target && joinLayers(store, lower, () => transaction.scratchPath(), store.task(options));
  const descriptors = (count?: number) =>
    image.layers.slice(0, count).map(
      ({ blob, diffId }, at): DownloadDescriptor => ({
        // A patch is not shared with another call, since its base lasts only as long as this one.
        key: target ? `${blob.digest} ${transaction.scratchPath()}` : blob.digest,
        id: blob.digest,
        digest: blob.digest,
        size: blob.size,
        diffId: target ? target.diffIds[at] : diffId,
        deltaBase,
        location,
        download: ({ signal }) => fetchBlob(connection, blob, signal),
        close: connection.retain().close,
      }),
    );
  const { signal, onProgress, limits, attempts, retryDelay } = options;
  const download = (some: DownloadDescriptor[]) =>
    downloads.download(some, { signal, onProgress, limits, attempts, retryDelay });
  const documents = [...image.indexes, image.manifest];
  const updates = [
    originUpdate({ manifest: digestOf(image.manifest), name, location }),
    signaturesUpdate({ name, documents, deltaConfig: target && image.config, signatures }),
  ];
  const stage = (into: Transaction, top: ResolvedLayer | undefined) =>
    stageImage(into, top, {
      ...(target ? { config: target.config } : image),
      names: named ? [name] : [],
      updates,
    });
  const pending = { store, connection, source, image, options, descriptors, download, stage };
  if (target && options.lazy) connection.warn(`${name} is pulled whole: it is a delta image`);
  const early = target ? undefined : await receiveLazily(pending, name, options);
  if (early) return await getImage(store, early);
  // A blob that is to be kept has to be fetched.
  const isPartial = (options.partial ?? store.partialPulls) && !target && !store.keepBlobs;
  const downloaded =
    (isPartial &&
      (await (await import('../lazy/partial-pull.js')).downloadPartially(pending, () => transaction.scratchPath()))) ||
    (await download(descriptors()));
  let id: string | undefined;
  try {
    const last = downloaded.layers.at(-1);
    const top = last && (await transaction.lease(last.id));
    if (!target) await transaction.keepBlobs(top, image.layers);
    const staged = await stage(transaction, top);
    await transaction.commit();
    id = staged;
    return await getImage(store, id);
  } finally {
    await transaction[Symbol.asyncDispose]();
    await downloaded.release({ discard: id === undefined });
  }
}

/** @internal With `named: false`, the image is stored without its name, which stays where it is. */
export async function pullImage(
  repo: Repository,
  reference: string,
  options: PullOptions,
  { named = true } = {},
): Promise<Image> {
  const { limits } = storeOf(repo).task(options);
  const platform = options.platform === undefined ? undefined : parsePlatform(options.platform);
  for (const key of ['lazy', 'partial'] as const) expectBoolean(`options.${key}`, options[key] ?? false);
  expectInteger('options.readTimeout', options.readTimeout ?? 1, 3_600_000, 1);
  if (!managers.has(repo)) managers.set(repo, new DownloadManager(repo));
  const downloads = options.downloads ?? managers.get(repo);
  if (!(downloads instanceof DownloadManager) || downloads.repository.path !== repo.path)
    throw wrongArgument('options.downloads', "one of this repository's DownloadManagers", downloads);
  const { withRegistrySource } = await import('./resolve.js');
  const enforcer = await enforcerFor(options);
  return withRegistrySource(reference, { ...options, checkName: enforcer?.checkName }, limits, async (resolved) => {
    // A layer is verified as it is unpacked, so the source cannot know that what it gave was wrong.
    resolved.source.hasFailed = true;
    const image = await resolved.source.image(platform, options.signal);
    const signatures = (await enforcer?.verifyImage(resolved.source, [...image.indexes, image.manifest])) ?? [];
    return receive(resolved, image, signatures, downloads, options, named);
  });
}

/**
 * Fetches an image from a registry, verifies it, and names it by the reference. Layers that the repository has are not
 * fetched. On failure the repository is unchanged.
 */
export function pull(repo: Repository, reference: string, options: PullOptions = {}): Promise<Image> {
  return operation('pull', async () => {
    checkOptions('pull', options, findStore(repo));
    return pullImage(repo, reference, options);
  });
}

/**
 * Lists every tag that a registry has for an image's name, in the registry's order. A tag or a digest in `reference` is
 * ignored.
 */
export function listTags(
  reference: string,
  options: RegistryOptions & Omit<ReadOptions, 'onProgress'> = {},
): Promise<string[]> {
  return operation('listTags', async () => {
    checkOptions('listTags', options);
    const [{ connect }, { fetchTags }] = [await import('./connect.js'), await import('./protocol/fetching.js')];
    const parsed = parseReference(expectString('reference', reference));
    const connection = await connect(parsed, `${parsed.registry}/${parsed.repository}`, 'pull', options);
    await using _retained = connection.retain();
    return await fetchTags(connection, { limits: resolveLimits(options.limits), signal: options.signal });
  });
}
