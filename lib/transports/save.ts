import { operation } from '../common/errors.js';
import { expectOneOf, expectPath, wrongArgument } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import type { TaskOptions } from '../common/progress.js';
import { type Destination, Output } from '../common/sink.js';
import type { Chunks } from '../common/source.js';
import type { Image } from '../store/objects/image.js';
import type { Repository } from '../store/objects/repository.js';
import { findStore, storeOf } from '../store/objects/stored-object.js';
import { noteUse } from '../store/records/last-use.js';
import { resolveName } from '../store/records/names.js';
import type { Store } from '../store/store.js';
import { type CompressionOptions, compress } from '../tar/compression/compression.js';
import { archiveOf, dockerFiles, ociBlobs, ociIndexFiles } from './writers/layouts.js';
import { writeOciDirectory } from './writers/oci-directory.js';
import { originalsOf, wouldChange } from './writers/originals.js';
import { type OutgoingImage, Shipment, type Subject } from './writers/outgoing.js';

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

function ociCompression({ compression }: SaveOptions) {
  return compression && expectOneOf('options.compression, for an OCI format,', compression, ['none', 'gzip', 'zstd']);
}

async function prepareAll(shipment: Shipment, subjects: readonly Subject[]): Promise<OutgoingImage[]> {
  const images: OutgoingImage[] = [];
  for (const subject of subjects) images.push(await shipment.prepare(subject));
  return images;
}

/** The same images always give the same bytes. */
export async function* imageArchive(store: Store, subjects: readonly Subject[], options: SaveOptions): Chunks {
  const docker = options.format !== 'oci-archive';
  const compression = docker ? 'none' : ociCompression(options);
  const pinned =
    docker && options.preserveDigests && subjects.flatMap(({ manifests }) => manifests).find(({ cameIn }) => cameIn);
  if (pinned) throw wouldChange(pinned, 'a docker-archive holds no manifest; use oci-archive');
  await using shipment = new Shipment(store, { ...options, compression });
  const images = await prepareAll(shipment, subjects);
  if (docker) return yield* compress(archiveOf(dockerFiles(images)), options);
  const [blobs, entries] = ociBlobs(images);
  yield* archiveOf(new Map([...ociIndexFiles(entries), ...blobs]));
}

async function subjectsOf(repo: Repository, wanted: readonly (Image | string)[]): Promise<Subject[]> {
  const subjects = new Map<string, Subject>();
  for (const query of wanted) {
    const image = await repo.images.get(query);
    await noteUse(storeOf(repo), image.id);
    const named = typeof query === 'string' ? await resolveName(storeOf(repo), 'image', query) : undefined;
    const names = named?.id === image.id ? [named.name] : await image.names.list();
    subjects.set(image.id, {
      top: image.layerId,
      names: [...new Set([...(subjects.get(image.id)?.names ?? []), ...names])],
      config: await image.rawConfig(),
      manifests: await originalsOf(image, named?.name ?? (typeof query === 'string' ? query : undefined)),
    });
  }
  return [...subjects.values()];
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
    const subjects = await subjectsOf(repo, [images].flat());
    if (subjects.length === 0) throw wrongArgument('images', 'at least one image', images);
    if (format !== 'oci-dir') return await output.write(imageArchive(store, subjects, options), options.signal);
    const directory = expectPath('destination, for oci-dir,', destination);
    await using shipment = new Shipment(store, { ...options, compression: ociCompression(options) });
    await writeOciDirectory(directory, ...ociBlobs(await prepareAll(shipment, subjects)), options.signal);
  });
}
