import { operation } from '../common/errors.js';
import { expectOneOf, expectPath, wrongArgument } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import type { TaskOptions } from '../common/progress.js';
import { type Destination, Output } from '../common/sink.js';
import type { Chunks } from '../common/source.js';
import { FULL_NAME, REF_NAME } from '../oci/manifest.js';
import { findStore, type Image, noteUse, type Repository, type Store, storeOf } from '../store/internal.js';
import { type CompressionOptions, compress } from '../tar/compression/compression.js';
import { archiveOf, dockerFiles, Layout, type NamedManifest } from './copy/layouts.js';
import { indexForFile, type Member } from './copy/multi-platform.js';
import { writeOciDirectory } from './copy/oci-directory.js';
import { wouldChange } from './copy/originals.js';
import type { OutgoingImage } from './copy/outgoing.js';
import { sendContent } from './copy/send-image.js';
import { type FileSettings, type StoredImage, StoreSource, storedImage } from './copy/store-source.js';
import { givenName } from './registry/push.js';

const SAVE_FORMATS = ['docker-archive', 'oci-archive', 'oci-dir'] as const;

/**
 * The options of `save`. `compression` applies to a Docker archive as a whole, and to each layer in the OCI formats
 * (gzip or zstd). Without `compression`, the OCI formats use the blobs that `keepBlobs` has kept.
 */
export interface SaveOptions extends TaskOptions, CompressionOptions {
  /** The format to write. Default: `docker-archive`. */
  format?: 'docker-archive' | 'oci-archive' | 'oci-dir';
  /** Fail unless each image can be written with the manifest that it came with. Default: false. */
  preserveDigests?: boolean | undefined;
}

/** An image or an index, and the names to save it under. */
export interface SavedImage {
  names: readonly string[];
  describe(source: StoreSource, settings: FileSettings): Promise<OutgoingImage>;
}

export function savedImage(stored: StoredImage, names: readonly string[]): SavedImage {
  return { names, describe: (source, settings) => source.image(stored, settings) };
}

export function savedIndex(members: readonly Member[], names: readonly string[]): SavedImage {
  return { names, describe: (source, settings) => indexForFile(source, members, settings) };
}

/** In a Docker archive the layers are plain, and `compression` applies to the whole. */
function layerSettings({ format = 'docker-archive', compression, level, preserveDigests }: SaveOptions): FileSettings {
  if (format === 'docker-archive') return { compression: 'none' };
  if (compression) expectOneOf('options.compression, for an OCI format,', compression, ['none', 'gzip', 'zstd']);
  return { compression, level, preserveDigests };
}

async function layOut(source: StoreSource, images: readonly SavedImage[], options: SaveOptions) {
  const [layout, settings, manifests] = [new Layout(), layerSettings(options), [] as NamedManifest[]];
  for (const { names, describe } of images) {
    const image = await describe(source, settings);
    await sendContent(image, layout, { signal: options.signal });
    if (names.length === 0) await layout.addEntry(image.top, undefined);
    for (const name of names) await layout.addEntry(image.top, { [FULL_NAME]: name, [REF_NAME]: name });
    manifests.push({ top: image.top, names });
  }
  return { layout, manifests };
}

/** The same images always give the same bytes. */
export async function* imageArchive(store: Store, images: readonly SavedImage[], options: SaveOptions): Chunks {
  await using source = new StoreSource(store, options);
  const { layout, manifests } = await layOut(source, images, options);
  if (options.format === 'oci-archive') yield* archiveOf(layout.files(), options.signal);
  else yield* compress(archiveOf(dockerFiles(layout, manifests), options.signal), options);
}

/** `save`, for callers inside the library. */
export async function saveImages(store: Store, images: readonly SavedImage[], output: Output, options: SaveOptions) {
  const { format, signal } = options;
  if (format !== 'oci-dir') return await output.write(imageArchive(store, images, options), signal);
  const directory = expectPath('destination, for oci-dir,', output.destination);
  await using source = new StoreSource(store, options);
  await writeOciDirectory(directory, (await layOut(source, images, options)).layout, signal);
}

async function findImages(repo: Repository, wanted: readonly (Image | string)[]) {
  const found = new Map<string, { stored: StoredImage; names: string[] }>();
  for (const query of wanted) {
    const image = await repo.images.get(query);
    await noteUse(storeOf(repo), image.id);
    const name = await givenName(image, query);
    const names = name ? [name] : await image.names.list();
    found.set(image.id, {
      stored: await storedImage(image, name ?? (typeof query === 'string' ? query : undefined)),
      names: [...new Set([...(found.get(image.id)?.names ?? []), ...names])],
    });
  }
  return [...found.values()];
}

/**
 * Writes images to an archive or a directory. Their IDs and the digests of their uncompressed layers stay the same. An
 * image that is given by name is saved under that name, and any other under all its names. A file is replaced only once
 * the new one is complete.
 */
export function save(
  repo: Repository,
  images: Image | string | readonly (Image | string)[],
  destination: Destination,
  options: SaveOptions = {},
): Promise<void> {
  return operation('save', async () => {
    checkOptions('save', options, findStore(repo));
    using output = new Output(destination);
    const store = storeOf(repo);
    const format = expectOneOf('options.format', options.format ?? 'docker-archive', SAVE_FORMATS);
    const found = await findImages(repo, [images].flat());
    if (found.length === 0) throw wrongArgument('images', 'at least one image', images);
    const original = found.flatMap(({ stored }) => stored.originals).find(({ cameIn }) => cameIn);
    if (original && options.preserveDigests && format === 'docker-archive')
      throw wouldChange(original, 'a docker-archive holds no manifest; use oci-archive');
    const saved = found.map(({ stored, names }) => savedImage(stored, names));
    await saveImages(store, saved, output, options);
  });
}
