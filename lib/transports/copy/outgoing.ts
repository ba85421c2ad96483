// The description of an image that is being sent. Every source produces it, and every destination consumes it.
import { type Digest, digestOf } from '../../common/digest.js';
import type { Chunks } from '../../common/source.js';
import type { ManifestFormat } from '../../oci/compose.js';
import type { ManifestFile } from '../../oci/manifest.js';
import type { Signed } from '../../trust/signature.js';

export interface OutgoingBlob {
  digest: Digest;
  size: number;
  /** The registries' repositories that have it, from which it may be mounted. */
  locations?: readonly string[] | undefined;
  /** A layer that stays at its URLs, such as the base of Windows. */
  isForeign?: boolean;
  /** Reads it from its start, each time that it is called. */
  chunks(signal?: AbortSignal): Chunks;
}

/** The signatures that a push or a copy has made, and the name that it signed at. */
export interface NewSignatures {
  name: string;
  signatures: Signed[];
}

/** An image, an index or any other artifact. */
export interface OutgoingImage {
  top: ManifestFile;
  /** The manifests beneath `top`, each before the index that lists it, under the digest by which it is listed. */
  manifests: ReadonlyMap<Digest, ManifestFile>;
  /** The layers and configs that the destination may still lack. */
  blobs: readonly OutgoingBlob[];
  /** Returns the same image in another format. Absent if the format must not change. */
  convert?: ((format: ManifestFormat, refusal: Error) => Promise<OutgoingImage>) | undefined;
  /** Called once the destination has given its name to `top`, which is this image or an index that lists it. */
  onSent?: ((top: ManifestFile, signed: NewSignatures | undefined) => Promise<void>) | undefined;
}

export function blobOf(bytes: Buffer): OutgoingBlob {
  async function* chunks(): Chunks {
    yield bytes;
  }
  return { digest: digestOf(bytes), size: bytes.length, chunks };
}

export const jsonBlob = (document: unknown): OutgoingBlob => blobOf(Buffer.from(JSON.stringify(document)));

/** Puts images of one manifest each under an index that lists them. */
export function underIndex(index: ManifestFile, members: readonly OutgoingImage[]): OutgoingImage {
  return {
    top: index,
    manifests: new Map(members.map(({ top }) => [top.digest, top])),
    blobs: members.flatMap(({ blobs }) => blobs),
    async onSent(top, signed) {
      for (const member of members) await member.onSent?.(top, signed);
    },
  };
}
