import { digestOf } from '../../common/digest.js';
import { OvermountError, operation } from '../../common/errors.js';
import { expectString, expectStrings, wrongArgument } from '../../common/expect.js';
import { checkLimit, type Limits, resolveLimits } from '../../common/limits.js';
import type { ReadOptions } from '../../common/progress.js';
import { quote } from '../../common/text.js';
import { hostPlatform, type Platform, parsePlatform, platformDistance } from '../../oci/platform.js';
import { formatReference, parseReference, type Reference, tryParseReference } from '../../oci/reference.js';
import { getImage, type Image, stageImage } from '../../store/objects/image.js';
import type { Repository } from '../../store/objects/repository.js';
import { storeOf } from '../../store/objects/stored-object.js';
import { Transaction } from '../../store/transactions/transaction.js';
import { joinLayers } from '../delta/delta-base.js';
import { deltaTarget, leaseBase } from '../delta/delta-image.js';
import type { LoadOptions } from '../load.js';
import { platformNotFound } from '../readers/incoming.js';
import { type DescribedImage, type Documents, ManifestReader } from '../readers/manifest-reader.js';
import { DownloadManager } from '../transfer/download.js';
import type { DownloadDescriptor } from '../transfer/layer-download.js';
import { type RegistryOptions, resolveSettings } from './options.js';
import type { Connection, Endpoint } from './protocol/connection.js';

/** What `pull` takes. */
export interface PullOptions extends LoadOptions, RegistryOptions {
  /** By registry, where to try first: `{ 'docker.io': ['mirror.example', 'cache.example/hub'] }`. */
  mirrors?: Readonly<Record<string, readonly string[]>>;
  /** Default: one that the repository's pulls share. */
  downloads?: DownloadManager;
}

const managers = new WeakMap<Repository, DownloadManager>();

/** Late, because undici and TLS take longer to load than all the rest. */
const loadClient = async () => ({
  ...(await import('./protocol/connection.js')),
  ...(await import('./protocol/fetching.js')),
});

function mirrorsOf({ registry, repository }: Reference, { mirrors = {}, tlsVerify = true }: PullOptions): Endpoint[] {
  const given = Object.hasOwn(mirrors, registry)
    ? expectStrings(`options.mirrors[${quote(registry)}]`, mirrors[registry])
    : [];
  return given.map((mirror) => {
    if (tlsVerify && mirror.startsWith('http:'))
      throw new TypeError('expected TLS verification to be off for an http mirror');
    const name = mirror.replace(/^https?:\/\//, '').replace(/\/+$/, '');
    const parsed = tryParseReference(`${name}/${repository}`);
    if (parsed && parsed.registry === name.split('/')[0]) return parsed;
    // Not shown, since a URL may hold a password.
    throw new TypeError('expected each mirror to be HOST[:PORT][/PATH]');
  });
}

async function describe(
  connection: Connection,
  reference: Reference,
  platform: Platform | undefined,
  context: { limits: Limits; signal: AbortSignal | undefined },
) {
  const { fetchConfig, fetchManifest } = await loadClient();
  const first = await fetchManifest(connection, reference.digest ?? (reference.tag as string), context);
  const top = { mediaType: '', digest: digestOf(first), size: first.length };
  let [count, spent] = [0, 0];
  const documents: Documents = {
    has: async () => true,
    async read(descriptor, kind) {
      if (descriptor === top) return first;
      checkLimit(context.limits, 'images', ++count / 2, 'the number of images');
      const bytes = await (kind === 'config' ? fetchConfig : fetchManifest)(connection, descriptor.digest, context);
      spent += bytes.length;
      checkLimit(context.limits, 'metadataBytes', spent, 'the size of its manifests and configs');
      return bytes;
    },
  };
  const reader = new ManifestReader(documents, { limits: context.limits, platform });
  const [image, name] = [await reader.image(top), formatReference(reference)];
  if (image?.platform && platform && platformDistance(platform, image.platform) === Infinity)
    throw platformNotFound(platform, [image.platform], name);
  if (image) return image;
  if (reader.others.length > 0) throw platformNotFound(platform ?? hostPlatform(), reader.others, name);
  throw new OvermountError('NOT_AN_IMAGE', `${name} is no container image, but some other artifact`);
}

async function receive(
  connection: Connection,
  image: DescribedImage,
  name: string,
  downloads: DownloadManager,
  options: PullOptions,
) {
  const { fetchBlob } = await loadClient();
  const store = storeOf(downloads.repository);
  const target = deltaTarget(image.config, image.layers.length);
  await using transaction = await Transaction.begin(store, options);
  const lower = target && (await leaseBase(store, transaction, target));
  await using deltaBase = target && joinLayers(store, lower, () => transaction.scratchPath(), store.task(options));
  const { registry, repository } = connection.endpoint;
  const descriptors = image.layers.map(
    ({ blob, diffId }, at): DownloadDescriptor => ({
      // A patch is not shared with another call, since its base lasts only as long as this one.
      key: target ? `${blob.digest} ${transaction.scratchPath()}` : blob.digest,
      id: blob.digest,
      digest: blob.digest,
      size: blob.size,
      diffId: target ? target.diffIds[at] : diffId,
      deltaBase,
      location: `${registry}/${repository}`,
      download: ({ signal }) => fetchBlob(connection, blob, signal),
      close: connection.retain().close,
    }),
  );
  const downloaded = await downloads.download(descriptors, options);
  let id: string | undefined;
  try {
    const top = downloaded.layers.at(-1);
    const content = target ? { config: target.config } : image;
    const staged = await stageImage(transaction, top && (await transaction.lease(top.id)), {
      ...content,
      names: [name],
    });
    await transaction.commit();
    id = staged;
    return await getImage(store, id);
  } finally {
    await transaction[Symbol.asyncDispose]();
    await downloaded.release({ discard: id === undefined });
  }
}

/**
 * Fetches an image from a registry, verifies it, and gives it the reference as its name. Layers that the repository
 * has are not fetched. On failure the repository is as it was.
 */
export function pull(repo: Repository, reference: string, options: PullOptions = {}): Promise<Image> {
  return operation('pull', async () => {
    const { limits } = storeOf(repo).task(options);
    const parsed = parseReference(expectString('reference', reference));
    const name = formatReference(parsed.digest ? { ...parsed, tag: undefined } : parsed);
    const platform = options.platform === undefined ? undefined : parsePlatform(options.platform);
    const settings = resolveSettings(options);
    if (!managers.has(repo)) managers.set(repo, new DownloadManager(repo));
    const downloads = options.downloads ?? managers.get(repo);
    if (!(downloads instanceof DownloadManager) || downloads.repository.path !== repo.path)
      throw wrongArgument('options.downloads', "one of this repository's DownloadManagers", downloads);
    const { Connection } = await loadClient();
    const from = async (connection: Connection): Promise<Image> => {
      await using _retained = connection.retain();
      const image = await describe(connection, parsed, platform, { limits, signal: options.signal });
      return await receive(connection, image, name, downloads, options);
    };
    // There is somewhere else to go, so a mirror is not waited for long.
    const attempts = Math.min(settings.attempts, 2);
    for (const mirror of mirrorsOf(parsed, options)) {
      try {
        return await from(
          new Connection(mirror, 'pull', { ...settings, attempts, credentials: undefined, certDir: undefined }),
        );
      } catch (error) {
        // Whatever is wrong with a mirror, the registry itself may do better.
        if (!(error instanceof OvermountError) || error.code === 'ABORTED') throw error;
      }
    }
    return from(new Connection(parsed, 'pull', settings));
  });
}

/** Every tag of a registry's repository, in the registry's order. A tag or a digest in `reference` is ignored. */
export function listTags(
  reference: string,
  options: RegistryOptions & Omit<ReadOptions, 'onProgress'> = {},
): Promise<string[]> {
  return operation('listTags', async () => {
    const { Connection, fetchTags } = await loadClient();
    const connection = new Connection(
      parseReference(expectString('reference', reference)),
      'pull',
      resolveSettings(options),
    );
    await using _retained = connection.retain();
    return await fetchTags(connection, { limits: resolveLimits(options.limits), signal: options.signal });
  });
}
