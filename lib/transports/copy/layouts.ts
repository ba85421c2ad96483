// The files that make up an OCI layout and a Docker archive.
import { dirname } from 'node:path';
import { packItems } from '../../archive/pack/packer.js';
import { type Digest, hexOf } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { type TaskOptions, track } from '../../common/progress.js';
import type { Chunks } from '../../common/source.js';
import { describeFile } from '../../oci/compose.js';
import { type Descriptor, isImageManifest, type ManifestFile, MEDIA_TYPES, parseManifest } from '../../oci/manifest.js';
import { parseReference } from '../../oci/reference.js';
import { makeEntry } from '../../tar/encode.js';
import { blobPath, nameOf } from '../readers/oci-reader.js';
import type { ContentDestination } from './image-destination.js';
import { blobOf, jsonBlob, type OutgoingBlob } from './outgoing.js';

/** By path, in the order of writing. */
export type Files = Map<string, OutgoingBlob>;

export interface NamedManifest {
  top: ManifestFile;
  names: readonly string[];
}

/** Collects the blobs and the entries of an OCI layout. No blob is read until the layout is written. */
export class Layout implements ContentDestination {
  readonly blobs: Files = new Map();
  /** The entries of index.json. */
  readonly entries: Descriptor[] = [];

  async putBlob(blob: OutgoingBlob, { onProgress }: TaskOptions): Promise<void> {
    const subject = { phase: 'write', id: blob.digest, total: blob.size } as const;
    const chunks = (signal?: AbortSignal) => track(blob.chunks(signal), subject, { onProgress });
    this.blobs.set(blobPath(blob.digest), { ...blob, chunks });
  }

  async putManifest({ bytes }: ManifestFile, digest: Digest): Promise<void> {
    this.blobs.set(blobPath(digest), blobOf(bytes));
  }

  /** Puts a manifest, and lists it in index.json. */
  async addEntry(file: ManifestFile, annotations: Record<string, string> | undefined): Promise<void> {
    await this.putManifest(file, file.digest);
    this.entries.push({ ...describeFile(file), annotations });
  }

  /** Returns the entries for a directory that has `old` already. A new entry replaces the old ones of its name. */
  async mergeEntries(old: readonly Descriptor[]): Promise<Descriptor[]> {
    return this.replaceEntries(old, ({ annotations }) => nameOf({ annotations: annotations ?? {} }));
  }

  /** An entry that has no name is known by its digest. */
  protected replaceEntries(old: readonly Descriptor[], name: (entry: Descriptor) => string | undefined): Descriptor[] {
    const replaced = new Set(this.entries.map((entry) => name(entry) ?? entry.digest));
    return [...old.filter((entry) => !replaced.has(name(entry) ?? entry.digest)), ...this.entries];
  }

  /** All the files of the layout. */
  files(): Files {
    return new Map([...ociIndexFiles(this.entries), ...this.blobs]);
  }
}

export function ociIndexFiles(manifests: readonly unknown[], rest: object = {}): Files {
  return new Map([
    ['oci-layout', jsonBlob({ imageLayoutVersion: '1.0.0' })],
    ['index.json', jsonBlob({ schemaVersion: 2, mediaType: MEDIA_TYPES.index, ...rest, manifests })],
  ]);
}

/** The manifest.json of a Docker archive. `pathOf` says where the archive has a config or a layer. */
export function dockerManifest(
  images: readonly NamedManifest[],
  pathOf: (digest: Digest, extension: 'json' | 'tar') => string,
): Files {
  const items = images.map(({ top, names }) => {
    const document = parseManifest(top.bytes, 'the manifest');
    if ('manifests' in document) {
      const advice = 'use oci-archive, or leave out --all';
      throw new OvermountError('UNSUPPORTED', `a docker-archive holds one platform, not an index; ${advice}`);
    }
    if (!isImageManifest(document))
      throw new OvermountError('NOT_AN_IMAGE', 'a docker-archive holds only images; use oci-archive');
    return {
      Config: pathOf(document.config.digest, 'json'),
      // Docker refuses a whole archive over a name with a digest.
      RepoTags: names.filter((name) => !parseReference(name).digest),
      Layers: document.layers.map(({ digest }) => pathOf(digest, 'tar')),
    };
  });
  return new Map([['manifest.json', jsonBlob(items)]]);
}

/** The files of a Docker archive that has no OCI layout in it, as `podman save` writes one. */
export function dockerFiles(layout: Layout, images: readonly NamedManifest[]): Files {
  const blobs: Files = new Map();
  const manifest = dockerManifest(images, (digest, extension) => {
    const path = `${hexOf(digest)}.${extension}`;
    blobs.set(path, layout.blobs.get(blobPath(digest)) as OutgoingBlob);
    return path;
  });
  return new Map([...manifest, ...blobs]);
}

export function archiveOf(files: Files, signal: AbortSignal | undefined): Chunks {
  const directories = new Set(
    [...files.keys()].flatMap((path) => (path.includes('/') ? ['blobs', dirname(path)] : [])),
  );
  return packItems([
    ...[...directories].map((path) => ({ entry: makeEntry({ path, type: 'directory' }) })),
    ...[...files].map(([path, blob]) => ({
      entry: makeEntry({ path, type: 'file', size: blob.size }),
      body: blob.chunks(signal),
    })),
  ]);
}
