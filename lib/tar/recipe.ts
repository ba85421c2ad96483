// A recipe is a tar with the bodies of its files left out, so that the unpacked tree can stand in for them.
// docs/store-format.md has the layout. It names each file outright, so reading one does not depend on the tar parser.
import { closeSync, openSync, writeFile } from 'node:fs';
import { open, readdir } from 'node:fs/promises';
import { promisify } from 'node:util';
import { deflate, inflate } from 'node:zlib';
import { ifExists, OvermountError } from '../common/errors.js';
import type { Chunks } from '../common/source.js';
import { quote } from '../common/text.js';
import { openDirectory } from '../sys/executor.js';
import type { Place } from '../sys/files/directory.js';
import type { Extent } from '../sys/files/file-metadata.js';
import { gather, type Piece } from '../sys/io/gather.js';
import { WireReader, WireWriter } from '../sys/wire.js';

const Record = { raw: 1, directory: 2, file: 3 } as const;
const FRAME_BYTES = 2 ** 20;
const MAX_IN_FLIGHT = 3;

/** The files of a sealed layer that was unpacked. */
export interface RecipePaths {
  recipe: string;
  rootfs: string;
  /** A directory for the bodies of files that a later entry replaced. They are named by number. */
  displaced: string;
}

export class RecipeWriter implements AsyncDisposable {
  readonly #fd: number;
  #out = new WireWriter(2 ** 14);
  readonly #spare: WireWriter[] = [];
  /** Where the length of the raw record at the end of `#out` stands, so that it can grow. */
  #rawAt = -1;
  #directory = '';
  #files = 0;
  readonly #inFlight: Promise<void>[] = [];

  constructor(path: string) {
    // Node leaks the descriptor of an asynchronous open if its worker is terminated meanwhile.
    this.#fd = openSync(path, 'wx', 0o600);
  }

  raw(bytes: Buffer): void {
    const out = this.#out;
    if (this.#rawAt < 0) {
      out.u32(Record.raw);
      this.#rawAt = out.blank(0) - 4;
    }
    const at = out.reserve(bytes.length) - 1;
    out.buffer.set(bytes, at);
    out.buffer[out.length - 1] = 0;
    out.buffer.writeUInt32LE(out.length - this.#rawAt - 5, this.#rawAt);
    if (out.length >= FRAME_BYTES) this.#flush();
  }

  /** Records a reference to these extents of a file. Returns the number that the file gets if it is displaced. */
  file(directory: string, name: string, extents: readonly Extent[]): number {
    const out = this.#out;
    this.#rawAt = -1;
    if (directory !== this.#directory) {
      this.#directory = directory;
      out.u32(Record.directory);
      out.name(directory);
    }
    out.u32(Record.file);
    out.name(name);
    out.u32(extents.length);
    for (const { offset, length } of extents) {
      out.i64(offset);
      out.i64(length);
    }
    return this.#files++;
  }

  get congested(): boolean {
    return this.#inFlight.length > MAX_IN_FLIGHT;
  }

  async relieve(): Promise<void> {
    while (this.congested) await this.#inFlight.shift();
  }

  async finish(): Promise<void> {
    this.#flush();
    await this.#inFlight.at(-1);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.allSettled(this.#inFlight);
    closeSync(this.#fd);
  }

  #flush(): void {
    const out = this.#out;
    if (out.length === 0) return;
    this.#out = this.#spare.pop() ?? new WireWriter(out.buffer.length);
    this.#rawAt = -1;
    // Headers are mostly zeros, so the fastest level loses little.
    const frame = promisify(deflate)(out.written, { level: 1, chunkSize: 2 ** 16 });
    const written = Promise.all([frame, this.#inFlight.at(-1)]).then(async ([bytes]) => {
      out.length = 0;
      this.#spare.push(out);
      const length = Buffer.alloc(4);
      length.writeUInt32LE(bytes.length);
      await promisify(writeFile)(this.#fd, Buffer.concat([length, bytes]));
    });
    written.catch(() => {}); // Each frame awaits the one before, and `finish` awaits the last.
    this.#inFlight.push(written);
  }
}

async function* readFrames(path: string): AsyncGenerator<Buffer> {
  await using file = await open(path);
  const { size } = await file.stat();
  for (let at = 0; at < size; ) {
    const length = (await file.read(Buffer.alloc(4), 0, 4, at)).buffer.readUInt32LE() || 1;
    const { buffer } = await file.read(Buffer.alloc(Math.min(length, size - at)), { position: at + 4 });
    at += 4 + length;
    yield await promisify(inflate)(buffer, { chunkSize: FRAME_BYTES }).catch((cause) => {
      throw new OvermountError('DAMAGED', `the recipe ${quote(path)} is damaged`, { path, cause });
    });
  }
}

/** The tar that a recipe was made from, byte for byte. */
export async function* replayRecipe(paths: RecipePaths): Chunks {
  using root = openDirectory(paths.rootfs);
  const displaced = new Set(await ifExists(readdir(paths.displaced)));
  using aside = displaced.size > 0 ? openDirectory(paths.displaced) : undefined;
  let place: Place = { root, path: '' };
  let files = 0;

  function* pieces(input: WireReader): Generator<Piece> {
    while (!input.done) {
      const record = input.u32();
      if (record === Record.raw) yield input.bytes();
      else if (record === Record.directory) place = { root, path: input.name() };
      else {
        const [own, number] = [input.name(), String(files++)];
        const spot = aside && displaced.has(number) ? { place: { root: aside, path: '' }, name: number } : undefined;
        for (let count = input.u32(); count > 0; count--) {
          yield { place: spot?.place ?? place, name: spot?.name ?? own, offset: input.i64(), length: input.i64() };
        }
      }
    }
  }
  async function* groups(): AsyncGenerator<Iterable<Piece>> {
    for await (const frame of readFrames(paths.recipe)) yield pieces(new WireReader(frame));
  }
  yield* gather(groups());
}
