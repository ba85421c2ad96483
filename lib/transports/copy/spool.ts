// Holds newly compressed layers until they have been sent, since a blob's digest and size must be known before it is.
import { randomUUID } from 'node:crypto';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Digester } from '../../common/digest.js';
import type { Limits } from '../../common/limits.js';
import { toAnonymousFile } from '../../common/sink.js';
import { type Chunks, readRange } from '../../common/source.js';
import { type LayerSource, verifyLayer } from '../../store/internal.js';
import type { OutgoingBlob } from './outgoing.js';

export const scratchPath = (): string => join(tmpdir(), `overmount-${randomUUID()}`);

/** Its files have no names, so a killed process leaves none behind. */
export class Spool implements AsyncDisposable {
  readonly #files: AsyncDisposable[] = [];

  /** `freePath` gives an unused path on the filesystem that is to hold the blobs. */
  constructor(
    readonly limits: Limits,
    readonly signal: AbortSignal | undefined,
    readonly freePath = scratchPath,
  ) {}

  async add(chunks: Chunks): Promise<OutgoingBlob> {
    const digester = new Digester();
    const file = await toAnonymousFile(this.freePath(), digester.tap(chunks), this.limits, this.signal);
    this.#files.push(file);
    return { digest: digester.digest, size: digester.size, chunks: () => readRange(file, 0) };
  }

  /** Verifies a layer, and adds the blob that `pack` makes of its tar. Also returns the tar's digest and size. */
  async addLayer(layer: LayerSource, task: Parameters<typeof verifyLayer>[1], pack: (tar: Chunks) => Chunks) {
    let blob!: OutgoingBlob;
    const [tar] = await verifyLayer(layer, task, async (chunks) => {
      blob = await this.add(pack(chunks));
    });
    return [blob, tar] as const;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const file of this.#files.splice(0)) await file[Symbol.asyncDispose]();
  }
}
