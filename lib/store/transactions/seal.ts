// One pass over a layer's bytes: decompress, hash, and hand on.
import { algorithmOf, type Digest, Digester, verifyDigest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { type TaskOptions, track } from '../../common/progress.js';
import { type Chunks, type Input, peek } from '../../common/source.js';
import { quote } from '../../common/text.js';
import type { Driver, TaskContext } from '../../drivers/driver.js';
import { type Compression, decompress, detectCompression } from '../../tar/compression/compression.js';
import { BLOCK } from '../../tar/header.js';

/** One form of a layer's tar. */
export interface LayerBlob {
  digest: Digest;
  size: number;
  compression: Compression;
}

/** A layer that is to be read, and what is claimed of it. */
export interface LayerSource {
  /** What to call it in messages and progress. */
  label: string;
  /** Not called if the layer is already in the store. `start` is its offset in an archive that has it in one piece. */
  open(): Promise<{ chunks: Chunks; size?: number | undefined; start?: number | undefined }>;
  /** In place of the driver's, where the layer's files are on the disk already. */
  seal?: Driver['seal'] | undefined;
  /** It is being committed from a container, not loaded. */
  committed?: true;
  /** The digest of the uncompressed tar. */
  diffId?: Digest | undefined;
  /** The digest and size of the bytes as they come. */
  blob?: { digest: Digest; size: number | undefined } | undefined;
  /** The registry's repository that they come from. */
  location?: string | undefined;
}

/** A layer of which nothing is claimed. `input` must be open. */
export function sourceFrom(input: Input): LayerSource {
  const label = input.path === undefined ? 'from the stream' : quote(input.path);
  return { label, open: async () => ({ chunks: input, size: input.size }) };
}

/** Hashes one stream with each algorithm that is asked for, once. */
class Hashes {
  readonly sha256 = new Digester();
  readonly #sha512: Digester | undefined;

  constructor(...claims: (Digest | undefined)[]) {
    if (claims.some((claim) => claim && algorithmOf(claim) === 'sha512')) this.#sha512 = new Digester('sha512');
  }

  tap(chunks: Chunks): Chunks {
    return this.sha256.tap(this.#sha512?.tap(chunks) ?? chunks);
  }

  verify(what: string, claim: Digest | undefined): void {
    if (claim) verifyDigest(what, claim, ((algorithmOf(claim) === 'sha512' && this.#sha512) || this.sha256).digest);
  }
}

/** Gives `consume` the uncompressed tar, which it must read to the end, and then checks every claim. */
export async function verifyLayer(
  source: LayerSource,
  task: TaskContext & Pick<TaskOptions, 'onProgress'>,
  consume: (tar: Chunks, origin: { compression: Compression; start: number | undefined }) => Promise<void>,
): Promise<[tar: LayerBlob, ...compressed: LayerBlob[]]> {
  const { chunks, size, start } = await source.open();
  const checkSize = (actual: number | undefined): void => {
    if (source.blob?.size === undefined || actual === undefined || actual === source.blob.size) return;
    throw new OvermountError('DIGEST_MISMATCH', `its blob should have ${source.blob.size} bytes, but has ${actual}`);
  };
  checkSize(size);
  const [head, raw] = await peek(track(chunks, { phase: 'unpack', id: source.label, total: size }, task), BLOCK);
  const compression = detectCompression(head);
  const plain = compression === 'none';
  const tar = new Hashes(source.diffId, plain ? source.blob?.digest : undefined);
  const blob = plain ? tar : new Hashes(source.blob?.digest);
  const content = plain ? raw : (await decompress(blob.tap(raw), task.limits))[0];
  await consume(tar.tap(content), { compression, start });

  checkSize(blob.sha256.size);
  blob.verify('its blob', source.blob?.digest);
  tar.verify('its tar', source.diffId);
  const summarize = ({ sha256: { digest, size } }: Hashes) => ({ digest, size });
  const uncompressed = { ...summarize(tar), compression: 'none' } as const;
  return plain ? [uncompressed] : [uncompressed, { ...summarize(blob), compression }];
}
