import { lstat } from 'node:fs/promises';
import { applyTar } from '../../archive/extract/extract.js';
import { packItems } from '../../archive/pack/packer.js';
import { viewOf } from '../../archive/view/view.js';
import { walkAll } from '../../archive/view/walk.js';
import { DIGEST_ALGORITHMS, type Digest, type DigestAlgorithm, Digester } from '../../common/digest.js';
import { ifExists, OvermountError, operation } from '../../common/errors.js';
import { expectBoolean, expectOneOf, expectPath } from '../../common/expect.js';
import { resolveLimits } from '../../common/limits.js';
import { checkOptions } from '../../common/options/check-options.js';
import { type ReadOptions, type TaskOptions, track } from '../../common/progress.js';
import { type Destination, Output, writeTo } from '../../common/sink.js';
import { type Chunks, drain, Input, type Source } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { openDirectory } from '../../sys/executor.js';
import type { Directory } from '../../sys/files/directory.js';
import { isRoot } from '../../sys/process/process.js';
import { decompress } from '../../tar/compression/decompress.js';

/** The options of `new Asset`. */
export interface AssetOptions {
  /** The hash for digests. Default: `sha256`. */
  algorithm?: DigestAlgorithm;
  /** The path is a tar file instead of a directory. Default: false. */
  virtual?: boolean;
}

/** A directory that tars are unpacked into or packed from, and hashed on the way. An asset belongs to no repository. */
export class Asset {
  /** The directory, or for a virtual asset the tar. */
  readonly path: string;
  readonly #algorithm: DigestAlgorithm;
  readonly #virtual: boolean;
  #digest: Digest | undefined;

  /** Makes an asset for a path. Nothing is read or written yet. */
  constructor(path: string, options: AssetOptions = {}) {
    checkOptions('new Asset', options);
    this.path = expectPath('path', path);
    this.#algorithm = expectOneOf('options.algorithm', options.algorithm ?? 'sha256', DIGEST_ALGORITHMS);
    this.#virtual = expectBoolean('options.virtual', options.virtual ?? false);
  }

  /** The digest of the uncompressed tar that was last unpacked or packed. */
  get digest(): Digest | undefined {
    return this.#digest;
  }

  /**
   * Extracts a tar into the directory, and gives its digest. Root keeps all owners and modes. A virtual asset stores
   * the tar, uncompressed.
   */
  unpack(source: Source, options: ReadOptions = {}): Promise<Digest> {
    checkOptions('asset.unpack', options);
    return this.#hashing('unpack', async (digester) => {
      await using input = new Input(source, options.signal);
      await Promise.all([this.#check(false), input.open()]);
      const tracked = track(input, { phase: 'unpack', id: this.path, total: input.size }, options);
      const tar = digester.tap((await decompress(tracked, { limits: resolveLimits(options.limits) })).chunks);
      const { signal, limits } = options;
      if (this.#virtual) await writeTo(this.path, tar, signal);
      else await applyTar(tar, this.path, { signal, limits, preserve: isRoot() }, { layer: false, create: true });
    });
  }

  /** Writes the directory as a tar, and gives its digest. The same files always give the same bytes. */
  pack(destination: Destination, options: TaskOptions = {}): Promise<Digest> {
    checkOptions('asset.pack', options);
    return this.#hashing('pack', async (digester) => {
      using output = new Output(destination);
      await this.#check(true);
      const tar = track(digester.tap(this.#read(options.signal)), { phase: 'write', id: this.path }, options);
      await output.write(tar, options.signal);
    });
  }

  /** Computes the digest that `pack` would give now. */
  loadDigest(options: Pick<TaskOptions, 'signal'> = {}): Promise<Digest> {
    checkOptions('asset.loadDigest', options);
    return this.#hashing('loadDigest', async (digester) => {
      await this.#check(true);
      await drain(digester.tap(this.#read(options.signal)), options.signal);
    });
  }

  #hashing(name: string, body: (digester: Digester) => Promise<void>): Promise<Digest> {
    return operation(name, async () => {
      const digester = new Digester(this.#algorithm);
      await body(digester);
      this.#digest = digester.digest;
      return this.#digest;
    });
  }

  async #check(mustExist: boolean): Promise<void> {
    const stats = await ifExists(lstat(this.path));
    if (stats ? (this.#virtual ? stats.isFile() : stats.isDirectory()) : !mustExist) return;
    const problem = stats ? `is not a ${this.#virtual ? 'regular file' : 'directory'}` : 'does not exist';
    throw new OvermountError('INVALID_ASSET', `the asset ${quote(this.path)} ${problem}`, { path: this.path });
  }

  async *#read(signal?: AbortSignal): Chunks {
    await using file = this.#virtual ? new Input(this.path, signal) : undefined;
    using root = file ? undefined : openDirectory(this.path);
    yield* file ?? packItems(walkAll(viewOf([root as Directory])));
  }
}
