// Brings a test image into the shared repository. Its tag there is a hash of its source, so that every worker finds it
// without being told. Its metadata says which version of the source it was made from.

import { stat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { BuildOptions } from '../build/options.js';
import { resolveBuildSettings } from '../build/settings.js';
import { digestOf, hexOf } from '../common/digest.js';
import { ifExists, OvermountError, operation } from '../common/errors.js';
import { expectOneOf, expectPath, expectString, wrongArgument } from '../common/expect.js';
import { quote } from '../common/text.js';
import { type Image, type Repository, storeOf } from '../store/internal.js';
import { Lock } from '../sys/files/lock.js';
import { type LoadOptions, loadImages } from '../transports/load.js';
import { type PullOptions, pullImage } from '../transports/registry/pull.js';
import { importTar } from '../transports/rootfs.js';
import type { PolicyOptions } from '../transports/signatures/options.js';
import type { SharedRepository } from './shared-repository.js';

/** A Docker or OCI archive, an OCI directory, or a tar of a root filesystem. It is loaded again when it changes. */
export interface ArchiveSource extends LoadOptions, PolicyOptions {
  /** The path of the file or directory. */
  archive: string;
  /** The name of the image to use, if the archive has several. */
  image?: string | undefined;
}

/** An image in a registry. */
export interface RegistrySource extends PullOptions {
  /** The image's name, such as `node:20` or `registry.example/app:1`. */
  reference: string;
  /** With `always`, each worker asks the registry whether the tag has moved. Default: `missing`. */
  pull?: 'missing' | 'always' | undefined;
}

/** Where a test image comes from. With `context` it is built, and steps whose inputs are unchanged do not run again. */
export type TestImageSource = ArchiveSource | RegistrySource | BuildOptions;

interface ImageProvider {
  /** A value that differs between any two sources. */
  identity: unknown;
  /** A string that changes when the source's content does. Undefined if only `make` can tell. */
  version(): Promise<string | undefined>;
  make(repo: Repository): Promise<Image>;
}

const hashOf = (value: unknown): string => hexOf(digestOf(JSON.stringify(value))).slice(0, 32);

async function loadOne(
  repo: Repository,
  path: string,
  { archive: _, image: name, ...options }: ArchiveSource,
): Promise<Image> {
  const images = await loadImages(storeOf(repo), path, options).catch(async (error) => {
    if (error.code !== 'NOT_AN_IMAGE' || (await stat(path)).isDirectory()) throw error;
    return [await importTar(storeOf(repo), path, options)];
  });
  const wanted = name === undefined ? undefined : await repo.images.find(name);
  const fitting = images.filter(({ id }) => name === undefined || id === wanted?.id);
  if (fitting.length === 1) return fitting[0] as Image;
  if (name !== undefined) throw new OvermountError('NOT_FOUND', `${quote(path)} has no image ${quote(name)}`, { path });
  const problem = `${quote(path)} has ${images.length} images; choose one with the option image`;
  throw new OvermountError('AMBIGUOUS', problem, { path });
}

function fromArchive(source: ArchiveSource): ImageProvider {
  const path = resolve(expectPath('source.archive', source.archive));
  const stampOf = async (file: string): Promise<string> => {
    const stats = await ifExists(stat(file, { bigint: true }));
    return `${stats?.ino} ${stats?.size} ${stats?.mtimeNs} ${stats?.ctimeNs}`;
  };
  return {
    identity: ['archive', path, source.image, source.platform],
    async version() {
      if (!(await stat(path)).isDirectory()) return stampOf(path);
      return (await Promise.all(['index.json', 'manifest.json'].map((name) => stampOf(join(path, name))))).join();
    },
    make: (repo) => operation('load', () => loadOne(repo, path, source)),
  };
}

function fromRegistry({ reference, pull: when = 'missing', ...options }: RegistrySource): ImageProvider {
  expectOneOf('source.pull', when, ['missing', 'always']);
  return {
    identity: ['registry', expectString('source.reference', reference), options.platform],
    version: async () => (when === 'missing' ? '' : undefined),
    make: (repo) => operation('pull', () => pullImage(repo, reference, options)),
  };
}

function fromContainerfile(source: BuildOptions): ImageProvider {
  const context = resolve(expectPath('source.context', source.context));
  return {
    // Callbacks and signals leave no trace in JSON.
    identity: ['build', process.cwd(), { ...source, context }],
    version: async () => undefined,
    make: (repo) =>
      operation('build', async () => {
        const settings = resolveBuildSettings({ layers: true, ...source, context });
        const { runBuild } = await import('../build/build.js');
        return (await runBuild(repo, settings)).image;
      }),
  };
}

/** An image that another run, or a source with no policy, has left must not pass for one that has been checked. */
function underPolicy(provider: ImageProvider, { policy }: TestImageSource): ImageProvider {
  if (policy === undefined) return provider;
  const identity = [provider.identity, typeof policy === 'function' ? `${policy}` : policy];
  return { ...provider, identity, version: async () => undefined };
}

export function providerOf(source: TestImageSource): ImageProvider {
  const kinds = ['archive', 'reference', 'context'].filter((key) => Object(source)[key] !== undefined);
  if (kinds.length !== 1) throw wrongArgument('source', 'an object with one of archive, reference and context', source);
  if (kinds[0] === 'context') return underPolicy(fromContainerfile(source as BuildOptions), source);
  return underPolicy(
    kinds[0] === 'reference' ? fromRegistry(source as RegistrySource) : fromArchive(source as ArchiveSource),
    source,
  );
}

/**
 * Removes the images that newer ones have replaced. It does nothing while an image is being made, since that has no
 * name yet either.
 */
async function removeNameless({ repo, locks }: SharedRepository): Promise<void> {
  using quiet = Lock.try(locks);
  for (const image of quiet ? await repo.images.list() : []) {
    if (image.additionalStore !== undefined || (await image.names.list()).length > 0) continue;
    await image.remove().catch((error) => error.code === 'IN_USE' || Promise.reject(error));
  }
}

/** Gives the name under which the source's latest image is found. One worker makes it, and the others wait. */
export async function prepare(shared: SharedRepository, provider: ImageProvider): Promise<string> {
  const { repo, locks } = shared;
  const [key, version] = [hashOf(provider.identity), await provider.version()];
  const name = `localhost/overmount-testing:${key}`;
  const isReady = async (): Promise<boolean> => {
    const image = version === undefined ? undefined : await repo.images.find(name);
    return image !== undefined && Object(await image.metadata.get())[key] === version;
  };
  if (await isReady()) return name;
  {
    using _busy = await Lock.acquire(locks, { shared: true });
    using _turn = await Lock.acquire(join(locks, key), { create: true });
    if (await isReady()) return name;
    const image = await provider.make(repo);
    await image.metadata.update<Record<string, string>>((versions) => ({ ...versions, [key]: version ?? '' }));
    await image.names.add(name);
  }
  await removeNameless(shared);
  return name;
}
