// The description of an image that is being read. Every format's reader produces it, and so does a registry.
import type { Digest } from '../../common/digest.js';
import { OvermountError, throwIfAborted } from '../../common/errors.js';
import type { JsonObject } from '../../common/json.js';
import { checkLimit, type Limits } from '../../common/limits.js';
import { formatPlatform, type Platform } from '../../common/platform.js';
import { quote } from '../../common/text.js';
import { diffIdsOf, parseConfig, platformOf } from '../../oci/config.js';
import type { Descriptor } from '../../oci/manifest.js';
import { invalidImage } from '../../oci/validate.js';
import type { LayerSource } from '../../store/internal.js';
import { type ImageArchive, type Member, requireMember } from './image-archive.js';

export interface IncomingImage {
  names: string[];
  /** Bottom first. */
  layers: LayerSource[];
  /** A function where the format has no config, and one must be made once the layers' digests are known. */
  config: Buffer | ((diffIds: Digest[]) => Buffer);
  manifest?: Buffer;
  /** The indexes that led to the manifest. */
  indexes?: Buffer[];
  /** The layers as the manifest names them, where `layers` are from another list. */
  blobs?: LayerSource[];
  platform: Platform | undefined;
}

/** An incoming image that has a manifest, as all have but those of Docker's own archives. */
export interface ManifestImage extends IncomingImage {
  layers: (LayerSource & { blob: Descriptor; diffId: Digest })[];
  config: Buffer;
  manifest: Buffer;
  indexes: Buffer[];
}

export interface ReadContext {
  archive: ImageArchive;
  limits: Limits;
  /** Set only if the caller asked for one. */
  platform: Platform | undefined;
  signal: AbortSignal | undefined;
  onWarning?: ((message: string) => void) | undefined;
  /** The bytes of all the documents that have been read. */
  spent: number;
}

/** A manifest, an index or a config. */
export async function readDocument(context: ReadContext, name: string, found?: Member): Promise<Buffer> {
  throwIfAborted(context.signal);
  const member = found ?? (await requireMember(context.archive, name));
  checkLimit(context.limits, 'jsonBytes', member.size, `the size of ${quote(name)}`);
  context.spent += member.size;
  checkLimit(context.limits, 'metadataBytes', context.spent, 'the size of its manifests and configs');
  const parts: Buffer[] = [];
  for await (const chunk of member.chunks()) parts.push(Buffer.from(chunk));
  return Buffer.concat(parts);
}

/** Opens a file of the archive as a layer or a blob. */
export const openMember = ({ chunks, size, start }: Member) => ({ chunks: chunks(), size, start });

/** The config's diff IDs, which must be as many as the manifest's layers, and its platform. */
export function readConfig(bytes: Buffer, what: string, layerCount: number) {
  const document = parseConfig(bytes, what);
  const diffIds = diffIdsOf(document, what);
  const { type } = document.rootfs as JsonObject;
  if (type && type !== 'layers')
    throw invalidImage(`${what}: rootfs.type is not "layers", the only type that is known`);
  if (diffIds.length !== layerCount) {
    throw invalidImage(`${what} lists ${diffIds.length} layers, but its manifest lists ${layerCount}`);
  }
  return { diffIds, platform: platformOf(document) };
}

export function platformNotFound(wanted: Platform, present: readonly Platform[], what = 'the archive'): OvermountError {
  const names = [...new Set(present.map(formatPlatform))].join(', ');
  const rest = names ? `it has ${names}; choose one with --platform, or the option platform` : 'it has no other either';
  return new OvermountError('PLATFORM_NOT_FOUND', `${what} has no image for ${formatPlatform(wanted)}: ${rest}`);
}
