// Decompresses a layer and verifies its digests, in the same pass that stores it.
import { algorithmOf, type Digest, type DigestAlgorithm, type Tally, verifyDigest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import type { TaskOptions } from '../../common/progress.js';
import type { ByteSource, Chunks, Input } from '../../common/source.js';
import { quote } from '../../common/text.js';
import type { Driver, TaskContext } from '../../drivers/index.js';
import type { Compression } from '../../tar/compression/compression.js';
import { decompress } from '../../tar/compression/decompress.js';

/** One form of a layer's tar. */
export interface LayerBlob {
  /** The digest of these bytes. */
  digest: Digest;
  /** Their length. */
  size: number;
  /** How the tar is compressed. */
  compression: Compression;
}

/** A layer to read, with the digests and size that it is expected to have. */
export interface LayerSource {
  /** What to call it in messages and progress. */
  label: string;
  /** Not called if the layer is already in the store. `start` is its offset in an archive that has it in one piece. */
  open(): Promise<{ chunks: Chunks; size?: number | undefined; start?: number | undefined }>;
  /** Replaces the driver's `seal`, for example when the layer's files are already on the disk. */
  seal?: Driver['seal'] | undefined;
  /** True if the layer is being committed from a container. */
  committed?: true;
  /** The digest of the uncompressed tar. */
  diffId?: Digest | undefined;
  /** The digest and size of the blob, before decompression. */
  blob?: { digest: Digest; size: number | undefined } | undefined;
  /** The registry repository that the blob comes from. */
  location?: string | undefined;
}

/** A layer with no expected digests. `input` must be open. */
export function sourceFrom(input: Input): LayerSource {
  const label = input.path === undefined ? 'from the stream' : quote(input.path);
  return { label, open: async () => ({ chunks: input, size: input.size }) };
}

/** The store indexes tars and blobs by SHA-256, so that is computed even if another algorithm is expected. */
const algorithmsFor = (claim: Digest | undefined): DigestAlgorithm[] =>
  claim ? ['sha256', algorithmOf(claim)] : ['sha256'];

function verify(what: string, claim: Digest | undefined, { digests }: Tally): void {
  if (claim) verifyDigest(what, claim, digests[algorithmOf(claim)] as Digest);
}

/** Gives `consume` the uncompressed tar, which it must read to the end, and then checks every claim. */
export async function verifyLayer(
  source: LayerSource,
  task: TaskContext & Pick<TaskOptions, 'onProgress'>,
  consume: (tar: ByteSource, origin: { compression: Compression; start: number | undefined }) => Promise<void>,
): Promise<[tar: LayerBlob, ...compressed: LayerBlob[]]> {
  const { chunks, size, start } = await source.open();
  const checkSize = (actual: number | undefined): void => {
    if (source.blob?.size === undefined || actual === undefined || actual === source.blob.size) return;
    throw new OvermountError('DIGEST_MISMATCH', `its blob should have ${source.blob.size} bytes, but has ${actual}`);
  };
  checkSize(size);
  const decoded = await decompress(chunks, {
    ...task,
    subject: { phase: 'unpack', id: source.label, total: size },
    hashes: { input: algorithmsFor(source.blob?.digest), output: algorithmsFor(source.diffId) },
  });
  const { compression } = decoded;
  await consume(decoded.chunks, { compression, start });

  const { input: blob, output: tar } = decoded.tallies();
  checkSize(blob.size);
  verify('its blob', source.blob?.digest, blob);
  verify('its tar', source.diffId, tar);
  const summarize = ({ digests, size }: Tally) => ({ digest: digests.sha256 as Digest, size });
  const uncompressed = { ...summarize(tar), compression: 'none' } as const;
  return compression === 'none' ? [uncompressed] : [uncompressed, { ...summarize(blob), compression }];
}
