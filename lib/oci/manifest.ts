// Manifests and indexes, Docker's and the OCI's, which differ only in their media types.
import { algorithmOf, type Digest, digestOf, isDigest } from '../common/digest.js';
import { OvermountError } from '../common/errors.js';
import { isObject, parseJson } from '../common/json.js';
import type { Platform } from '../common/platform.js';
import { asDigest, asList, asObject, asString, invalidImage } from './validate.js';

export const MEDIA_TYPES = {
  index: 'application/vnd.oci.image.index.v1+json',
  manifest: 'application/vnd.oci.image.manifest.v1+json',
  config: 'application/vnd.oci.image.config.v1+json',
  layer: 'application/vnd.oci.image.layer.v1.tar',
} as const;
export const DOCKER_TYPES = {
  index: 'application/vnd.docker.distribution.manifest.list.v2+json',
  manifest: 'application/vnd.docker.distribution.manifest.v2+json',
  config: 'application/vnd.docker.container.image.v1+json',
  layer: 'application/vnd.docker.image.rootfs.diff.tar.gzip',
} as const;
/** Old versions of Docker pushed configs as plain bytes. */
const CONFIG_TYPES = new Set(['', MEDIA_TYPES.config, DOCKER_TYPES.config, 'application/octet-stream']);

export const REF_NAME = 'org.opencontainers.image.ref.name';
/** Where containerd and Docker put the whole name, keeping only the tag in `REF_NAME`. */
export const FULL_NAME = 'io.containerd.image.name';

export interface Descriptor {
  mediaType: string;
  digest: Digest;
  size: number;
  platform?: Platform;
  annotations?: Record<string, string>;
  /** The blob itself, in base64. */
  data?: string;
  /** Where else the blob may be fetched. */
  urls?: string[];
}

/** A manifest or an index, as it travels. */
export interface ManifestFile {
  bytes: Buffer;
  mediaType: string;
  /** Its SHA-256. */
  digest: Digest;
}

export interface Manifest {
  schemaVersion?: unknown;
  config: Descriptor;
  layers: Descriptor[];
}

export interface Index {
  schemaVersion?: unknown;
  manifests: Descriptor[];
}

function asDescriptor(where: string, value: unknown): Descriptor {
  const { mediaType = '', digest, size, platform, annotations, data, urls } = asObject(where, value);
  if (!Number.isSafeInteger(size) || (size as number) < 0) throw invalidImage(`${where}.size is not a size`);
  const descriptor: Descriptor = {
    mediaType: asString(`${where}.mediaType`, mediaType),
    digest: asDigest(`${where}.digest`, digest),
    size: size as number,
  };
  if (isObject(platform) && platform.os && platform.architecture) {
    descriptor.platform = {
      os: asString(`${where}.platform.os`, platform.os),
      architecture: asString(`${where}.platform.architecture`, platform.architecture),
      variant: asString(`${where}.platform.variant`, platform.variant ?? '') || undefined,
    };
  }
  if (isObject(annotations)) {
    const pairs = Object.entries(annotations).filter((pair): pair is [string, string] => typeof pair[1] === 'string');
    descriptor.annotations = Object.fromEntries(pairs);
  }
  if (typeof data === 'string') descriptor.data = data;
  if (Array.isArray(urls)) descriptor.urls = urls.filter((url) => typeof url === 'string');
  return descriptor;
}

/** Whether a descriptor claims to lead to a manifest or an index. One with no type is taken to. */
export function isManifestType(mediaType: string): boolean {
  return /^$|^application\/vnd\.(oci\.image\.(manifest|index)|docker\.distribution\.manifest)\./.test(mediaType);
}

/** None for a blob of an unknown type whose digest we could not verify either: that must not fail the index. */
function asIndexEntry(where: string, value: unknown): Descriptor[] {
  const { mediaType, digest } = asObject(where, value);
  const isOpaque = typeof mediaType === 'string' && !isManifestType(mediaType) && !isDigest(digest);
  return isOpaque ? [] : [asDescriptor(where, value)];
}

/** Told apart by their fields, since media types are optional and often wrong. */
export function parseManifest(bytes: Uint8Array, what: string): Manifest | Index {
  const document = asObject(what, parseJson(bytes, what, 'INVALID_IMAGE'));
  if (document.schemaVersion === 1) {
    throw new OvermountError('UNSUPPORTED', `${what} has Docker's retired schema 1; copy the image with skopeo first`);
  }
  // Tools have disagreed on which of the two such a document is.
  if (document.manifests && document.layers) throw invalidImage(`${what} is both a manifest and an index`);
  const { schemaVersion } = document;
  if ('manifests' in document)
    return { schemaVersion, manifests: asList(`${what}: manifests`, document.manifests, asIndexEntry).flat() };
  return {
    schemaVersion,
    config: asDescriptor(`${what}: config`, document.config),
    layers: asList(`${what}: layers`, document.layers, asDescriptor),
  };
}

/** False for signatures, charts and other artifacts that travel as manifests. */
export function isImageManifest({ config, layers }: Manifest): boolean {
  return CONFIG_TYPES.has(config.mediaType) && !layers.some(({ mediaType }) => mediaType.endsWith('json'));
}

export function isAttestation({ platform, annotations }: Descriptor): boolean {
  return platform?.os === 'unknown' || annotations?.['vnd.docker.reference.type'] === 'attestation-manifest';
}

/** The type is the one that it states, if that is true to its fields. Only the OCI's may state none. */
export function manifestFile(bytes: Buffer): ManifestFile {
  const digest = digestOf(bytes);
  const document = asObject(`the manifest ${digest}`, parseJson(bytes, `the manifest ${digest}`, 'INVALID_IMAGE'));
  const kind = 'manifests' in document ? 'index' : 'manifest';
  return { bytes, digest, mediaType: (document.mediaType === DOCKER_TYPES[kind] ? DOCKER_TYPES : MEDIA_TYPES)[kind] };
}

export const isIndexType = (type: string): boolean => type === MEDIA_TYPES.index || type === DOCKER_TYPES.index;

/** A layer that registries are not meant to hold, such as the base of Windows. */
export function isForeign({ mediaType, urls = [] }: Descriptor): boolean {
  return Array.isArray(urls) && urls.length > 0 && /\.(foreign|nondistributable)\./.test(mediaType);
}

/** The copy of a blob that its descriptor holds, if it is right. */
export function inlined({ data, digest }: Descriptor): Buffer | undefined {
  const bytes = data === undefined ? undefined : Buffer.from(data, 'base64');
  return bytes && digestOf(bytes, algorithmOf(digest)) === digest ? bytes : undefined;
}
