import type { Digest } from '../common/digest.js';
import { OvermountError, operation } from '../common/errors.js';
import { checkOptions } from '../common/options/check-options.js';
import { type Platform, parsePlatform, platformDistance } from '../common/platform.js';
import type { ReadOptions } from '../common/progress.js';
import { Input, type Source } from '../common/source.js';
import { chainOf } from '../drivers/index.js';
import { invalidImage } from '../oci/validate.js';
import {
  findStore,
  getImage,
  type Image,
  type Repository,
  type Store,
  stageImage,
  storeOf,
  Transaction,
} from '../store/internal.js';
import { addPatched, deltaTarget } from './delta/image.js';
import { readDockerLegacy, readDockerManifest } from './readers/docker-reader.js';
import { missingMember } from './readers/image-archive.js';
import { type IncomingImage, platformNotFound, type ReadContext } from './readers/incoming.js';
import { readMixed } from './readers/mixed-reader.js';
import { readOciLayout } from './readers/oci-reader.js';
import { openArchive } from './readers/open-archive.js';
import type { PolicyOptions } from './signatures/options.js';
import { enforcerFor } from './signatures/verify-image.js';

/** The options of `load` and `inspectArchive`. */
export interface LoadOptions extends ReadOptions {
  /**
   * The platform to choose, such as `linux/arm64`. Default: this machine's image of an index, and a single image
   * whatever its platform.
   */
  platform?: string | Platform;
  /** Called with each warning, such as a config that has been edited, or a name that is ignored. */
  onWarning?: ((message: string) => void) | undefined;
}

/** In order of precedence, each with the files that tell it. */
const FORMATS = [
  [['manifest.json', 'index.json'], readMixed],
  [['manifest.json'], readDockerManifest],
  [['index.json'], readOciLayout],
  [['repositories'], readDockerLegacy],
] as const;

const IMAGE_PART = /^(oci-layout$|blobs\/sha\d+\/|.*\/layer\.tar$|[0-9a-f]{64}(\.json$|\.tar|\/))/;

function notAnImage(reason: string): OvermountError {
  return new OvermountError(
    'NOT_AN_IMAGE',
    `this is not an image archive: ${reason}; for a root filesystem, use import`,
  );
}

export async function readImages(context: ReadContext): Promise<IncomingImage[]> {
  const { names } = context.archive;
  const hasParts = names.some((name) => IMAGE_PART.test(name));
  const isForeign = names.length > 0 && !hasParts;
  for (const [files, read] of FORMATS) {
    if (!(await Promise.all(files.map((name) => context.archive.find(name)))).every(Boolean)) continue;
    const images = await read(context).catch((error) => {
      // A root filesystem may have a manifest.json of its own.
      if (error.code === 'INVALID_IMAGE' && isForeign) throw notAnImage(error.message);
      throw error;
    });
    if (images.length === 0) throw invalidImage(`${files.at(-1)} lists no image that the archive holds`);
    const { platform: wanted } = context;
    const fitting = images.filter(
      ({ platform }) => !wanted || !platform || platformDistance(wanted, platform) < Infinity,
    );
    if (fitting.length > 0) return fitting;
    throw platformNotFound(
      wanted as Platform,
      images.flatMap(({ platform }) => platform ?? []),
    );
  }
  for (const [[name]] of FORMATS)
    if (await context.archive.isLink?.(name)) throw await missingMember(context.archive, name);
  const lack = 'it has no manifest.json, index.json or repositories';
  throw hasParts ? invalidImage(`this image archive is cut short: ${lack}`) : notAnImage(lack);
}

/** @internal */
export async function loadImages(store: Store, source: Source, options: LoadOptions & PolicyOptions): Promise<Image[]> {
  await using input = new Input(source, options.signal);
  const { limits } = store.task(options);
  const platform = options.platform === undefined ? undefined : parsePlatform(options.platform);
  const enforcer = await enforcerFor(options);
  await using transaction = await Transaction.begin(store, options);
  const ids = new Set<string>();
  {
    // Closed before the commit, so that a spooled copy is never written out.
    await using archive = await openArchive(input, transaction.scratchPath(), limits, options);
    await enforcer?.verifyUnsigned(input.path, archive);
    const { signal, onWarning } = options;
    const images = await readImages({ archive, limits, platform, signal, onWarning, spent: 0 });
    const all = images.map((image) => ({ image, target: deltaTarget(image.config, image.layers.length) }));
    for (const { image } of all.filter(({ target }) => !target)) {
      const top = await transaction.addLayers(image.layers);
      await transaction.keepBlobs(top, image.blobs ?? image.layers);
      const diffIds = chainOf(top).map(({ record }) => record.tar?.digest as Digest);
      const config = typeof image.config === 'function' ? image.config(diffIds.reverse()) : image.config;
      ids.add(await stageImage(transaction, top, { ...image, config }));
    }
    // Last, since their bases may be among the others.
    for (const { image, target } of all) {
      if (!target) continue;
      const top = await addPatched(store, transaction, image.layers, target, options);
      ids.add(await stageImage(transaction, top, { names: image.names, config: target.config }));
    }
  }
  await transaction.commit();
  return await Promise.all([...ids].map((id) => getImage(store, id)));
}

/**
 * Loads every image of a Docker archive, an OCI archive or an OCI directory, and verifies each digest. Layers that the
 * repository has are not read again. A delta image becomes its target. On failure the repository is unchanged.
 */
export function load(repo: Repository, source: Source, options: LoadOptions & PolicyOptions = {}): Promise<Image[]> {
  return operation('load', async () => {
    checkOptions('load', options, findStore(repo));
    return loadImages(storeOf(repo), source, options);
  });
}
