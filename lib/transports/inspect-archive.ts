import { type Digest, digestOf, hexOf } from '../common/digest.js';
import { operation } from '../common/errors.js';
import { resolveLimits } from '../common/limits.js';
import { checkOptions } from '../common/options/check-options.js';
import { parsePlatform } from '../common/platform.js';
import { Input, type Source } from '../common/source.js';
import { fromOciConfig, type ImageConfig, parseConfig } from '../oci/config.js';
import { namesFrom } from '../store/internal.js';
import { scratchPath } from './copy/spool.js';
import { type LoadOptions, readImages } from './load.js';
import type { IncomingImage } from './readers/incoming.js';
import { openArchive } from './readers/open-archive.js';

/** What an archive says of one of its images. Its layers have not been verified. */
export interface ArchivedImage {
  /** The image's ID. Undefined in Docker's oldest format, where the ID depends on the layers' contents. */
  id: string | undefined;
  /** The image's names, in full. */
  names: string[];
  /** The digests of the layers' uncompressed tars, bottom first. Undefined if `id` is. */
  diffIds: Digest[] | undefined;
  /** The config as a flat object. */
  config: ImageConfig;
}

function describe({ names, layers, config }: IncomingImage): ArchivedImage {
  const isWhole = typeof config !== 'function';
  const document = parseConfig(isWhole ? config : config([]), 'the config');
  if (!isWhole) delete document.rootfs;
  return {
    id: isWhole ? hexOf(digestOf(config)) : undefined,
    names: namesFrom('image', names),
    diffIds: isWhole ? layers.map(({ diffId }) => diffId as Digest) : undefined,
    config: fromOciConfig(document),
  };
}

/**
 * Lists the images in anything that `load` reads. It needs no repository, and reads no layer. A stream or a compressed
 * archive is first copied to a temporary file.
 */
export function inspectArchive(source: Source, options: LoadOptions = {}): Promise<ArchivedImage[]> {
  return operation('inspectArchive', async () => {
    checkOptions('inspectArchive', options);
    await using input = new Input(source, options.signal);
    const limits = resolveLimits(options.limits);
    const platform = options.platform === undefined ? undefined : parsePlatform(options.platform);
    await using archive = await openArchive(input, scratchPath(), limits, options);
    const images = new Map<unknown, ArchivedImage>();
    const { signal, onWarning } = options;
    for (const image of (await readImages({ archive, limits, platform, signal, onWarning, spent: 0 })).map(describe)) {
      // An OCI index lists an image once for each name.
      const names = new Set([...(images.get(image.id)?.names ?? []), ...image.names]);
      images.set(image.id ?? image, { ...image, names: [...names] });
    }
    return [...images.values()];
  });
}
