// Repositories and image archives for tests. The outer archives are written by tar-stream.
import { createHash } from 'node:crypto';
import { chmodSync, mkdirSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { load, Repository } from 'overmount';
import tarStream from 'tar-stream';
import { newDisk } from './disk.js';
import { collect, run, tempDir } from './system.js';
import { sha256 } from './tar.js';

export const HOST = { os: 'linux', architecture: { x64: 'amd64' }[process.arch] ?? process.arch };
/** Set by test/suites/vm/support/suites.js. The suites then run on that one driver, which this kernel lacks. */
const { testPool } = globalThis;

export const STACKING_DRIVERS = testPool ? [] : ['overlay', 'fuse-overlayfs', 'erofs'];
/** The conformance tests run on each of these. */
export const MOUNTING_DRIVERS = testPool ? [testPool.driver] : [...STACKING_DRIVERS, 'btrfs', 'vfs'];
export const DRIVERS = testPool ? MOUNTING_DRIVERS : [...MOUNTING_DRIVERS, 'virtual'];
/** Their containers are mounts of their own, and not links to a directory. */
export const POOL_DRIVERS = ['zfs', 'devmapper'];

export const hex = (bytes) => sha256(bytes).slice(7);
export const json = (value) => Buffer.from(JSON.stringify(value));

/** A new directory on a filesystem that suits a driver. */
export const placeFor = (driver) => (driver === 'btrfs' ? newDisk('btrfs').path : tempDir());

/** With the pool that its driver may need. */
export const openRepoAt = (path, options) => Repository.open(path, { sync: false, ...testPool?.options, ...options });

export const openRepo = (options) => openRepoAt(join(placeFor(options?.driver), 'store'), options);

/** Every name in a repository. Node's own recursive listing would follow the symlinks in layers. */
export const listStore = (repo) =>
  run('find', [repo.path, '-mindepth', '1', '-printf', '%P\\0']).split('\0').slice(0, -1).sort();

/** A directory as a layer with no `./` entry finds its root. */
export function emptyRoot() {
  const directory = join(tempDir(), 'root');
  mkdirSync(directory);
  chmodSync(directory, 0o755);
  utimesSync(directory, 0, 0);
  return directory;
}

export function configOf(layers, rest = {}) {
  return json({ ...HOST, config: {}, rootfs: { type: 'layers', diff_ids: layers.map(sha256) }, ...rest });
}

/** `files` maps names to bytes, or to `{ symlink }`. */
export function archive(files) {
  const pack = tarStream.pack();
  for (const [name, value] of Object.entries(files)) {
    if (value.symlink) pack.entry({ name, type: 'symlink', linkname: value.symlink });
    else pack.entry({ name }, value);
  }
  pack.finalize();
  return collect(pack);
}

/** The files of a `docker save`, with manifest.json last. An image is `{ layers, tags, config, blobs }`. */
export function dockerFiles(...images) {
  const files = {};
  const manifest = images.map(({ layers, tags = null, config = configOf(layers), blobs = layers }) => {
    const names = layers.map((layer) => `${hex(layer)}/layer.tar`);
    for (const [at, name] of names.entries()) files[name] = blobs[at];
    files[`${hex(config)}.json`] = config;
    return { Config: `${hex(config)}.json`, RepoTags: tags, Layers: names };
  });
  return { ...files, 'manifest.json': json(manifest) };
}

export async function loadLayers(repo, layers, tags) {
  return (await load(repo, await archive(dockerFiles({ layers, tags }))))[0];
}

/** Builds the files of an OCI layout. Each method gives the descriptor of what it added. */
export class Layout {
  files = { 'oci-layout': json({ imageLayoutVersion: '1.0.0' }) };

  constructor(algorithm = 'sha256') {
    this.algorithm = algorithm;
  }

  blob(bytes, type) {
    const hash = createHash(this.algorithm).update(bytes).digest('hex');
    this.files[`blobs/${this.algorithm}/${hash}`] = bytes;
    return { mediaType: `application/vnd.oci.image.${type}`, digest: `${this.algorithm}:${hash}`, size: bytes.length };
  }

  image({ layers, blobs = layers, config = configOf(layers), layerType = 'layer.v1.tar', edit = () => {} }) {
    const manifest = {
      schemaVersion: 2,
      config: this.blob(config, 'config.v1+json'),
      layers: blobs.map((blob) => this.blob(blob, layerType)),
    };
    edit(manifest);
    return this.blob(json(manifest), 'manifest.v1+json');
  }

  index(manifests) {
    return this.blob(json({ schemaVersion: 2, manifests }), 'index.v1+json');
  }

  finish(...manifests) {
    return { ...this.files, 'index.json': json({ schemaVersion: 2, manifests }) };
  }
}

export const named = (descriptor, name) => ({
  ...descriptor,
  annotations: { 'org.opencontainers.image.ref.name': name },
});
