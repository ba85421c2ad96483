// What a provisional layer has of its tar. Nothing here is synced before the end: a span that an earlier process
// stored is verified again before it is first read, so a power cut costs only a download.
import { type FileHandle, open, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { writeAt } from '../../common/file-writer.js';
import { tarOf } from '../../drivers/index.js';
import { type LayerIndex, matches, type Span, type SpanCompression } from '../../tar/spans/span.js';
import { damaged, readRecord } from '../records/record-file.js';

const [PARTIAL, SPANS, STORED] = ['partial.tar', 'spans.json', 'spans.stored'];
export const SPAN_FILES = [PARTIAL, SPANS, STORED];
export const partialOf = (directory: string): string => join(directory, PARTIAL);

/** On disk there are only the first two. */
const [MISSING, UNCHECKED, SOUND] = [0, 1, 2];
/** So that the last sync has little to do. */
const SYNC_BYTES = 2 ** 24;
/** Of the spans that are kept in memory because the disk would not take them. */
const SPILL_BYTES = 2 ** 26;

/** In a staged layer, whose `layer.tar` is all holes. */
export async function createSpanFiles(directory: string, { compression, spans }: LayerIndex): Promise<void> {
  await rename(tarOf(directory), partialOf(directory));
  await writeFile(join(directory, SPANS), JSON.stringify({ compression, spans }), { mode: 0o600 });
  await writeFile(join(directory, STORED), Buffer.alloc(spans.length), { mode: 0o600 });
}

export class SpanStore {
  /** Of the blob, in the spans that are on disk. */
  bytes = 0;
  readonly compression: SpanCompression;
  readonly spans: readonly Span[];
  readonly #tar: FileHandle;
  readonly #marks: FileHandle;
  readonly #states: Buffer;
  readonly #durable: boolean;
  readonly #spilled = new Map<number, Buffer>();
  #unsynced = 0;
  #syncing = Promise.resolve();

  private constructor(
    index: Omit<LayerIndex, 'skeleton'>,
    files: [tar: FileHandle, marks: FileHandle],
    marks: Buffer,
    durable: boolean,
  ) {
    this.compression = index.compression;
    this.spans = index.spans;
    [this.#tar, this.#marks] = files;
    this.#durable = durable;
    this.#states = Buffer.alloc(index.spans.length);
    for (const at of this.spans.keys()) if (marks[at]) this.#set(at, UNCHECKED);
  }

  /** Its files stay open as long as the process lives. */
  static async open(directory: string, durable: boolean): Promise<SpanStore> {
    const path = join(directory, SPANS);
    const index = await readRecord<LayerIndex>(path, ({ spans }) => Array.isArray(spans) && spans.length > 0);
    if (!index) throw damaged(path, 'is missing');
    const [tar, marks] = [await open(partialOf(directory), 'r+'), await open(join(directory, STORED), 'r+')];
    return new SpanStore(index, [tar, marks], await readFile(marks), durable);
  }

  get size(): number {
    const { start, length } = this.spans.at(-1) as Span;
    return start + length;
  }

  /** Tells this layer from its twin in a copy of the repository. */
  async identity(): Promise<string> {
    const { dev, ino } = await this.#tar.stat({ bigint: true });
    return `${dev}-${ino}`;
  }

  isStored(at: number): boolean {
    return this.#states[at] !== MISSING;
  }

  isReadable(at: number): boolean {
    return this.isStored(at) || this.#spilled.has(at);
  }

  /** The first span from `at` on that is not on disk, or -1. */
  nextMissing(at: number): number {
    return this.#states.indexOf(MISSING, at);
  }

  /** Verified bytes of one span. Undefined if it has to be fetched. */
  async read(at: number, offset = 0, length = (this.spans[at] as Span).length): Promise<Buffer | undefined> {
    const span = this.spans[at] as Span;
    if (this.#states[at] === SOUND) return this.#readAt(span.start + offset, length);
    if (this.#states[at] === MISSING) return this.#spilled.get(at)?.subarray(offset, offset + length);
    const bytes = await this.#readAt(span.start, span.length).catch(() => undefined);
    const isSound = bytes !== undefined && matches(span, bytes);
    if (this.#states[at] === UNCHECKED) this.#set(at, isSound ? SOUND : MISSING);
    return isSound ? bytes.subarray(offset, offset + length) : undefined;
  }

  /** `bytes` have been verified. If this fails they can be read all the same, for a while. */
  async write(at: number, bytes: Buffer): Promise<void> {
    if (this.#states[at] === SOUND) return;
    await writeAt(this.#tar, bytes, (this.spans[at] as Span).start).catch((error) => {
      this.#spill(at, bytes);
      throw error;
    });
    this.#set(at, SOUND);
    this.#spilled.delete(at);
    // Without the mark, the next process only fetches it again.
    await this.#marks.write(Buffer.of(UNCHECKED), 0, 1, at).catch(() => {});
    this.#unsynced += bytes.length;
    if (this.#unsynced >= SYNC_BYTES) this.#flush().catch(() => {});
  }

  /** Fails if a write has been lost since the last call. Then every span is fetched again. */
  async sync(): Promise<void> {
    await this.#flush().catch((error) => {
      this.#syncing = Promise.resolve();
      for (const at of this.spans.keys()) this.#set(at, MISSING);
      throw error;
    });
  }

  /** The kernel reports a lost write only once, so a failure is handed on from each sync to the next. */
  #flush(): Promise<void> {
    this.#unsynced = 0;
    if (this.#durable) this.#syncing = this.#syncing.then(() => this.#tar.datasync());
    return this.#syncing;
  }

  #set(at: number, state: number): void {
    const { from, to } = this.spans[at] as Span;
    this.bytes += (to - from) * (Number(state !== MISSING) - Number(this.isStored(at)));
    this.#states[at] = state;
  }

  #spill(at: number, bytes: Buffer): void {
    this.#spilled.delete(at);
    let held = [...this.#spilled.values()].reduce((sum, { length }) => sum + length, 0);
    for (const [oldest, { length }] of this.#spilled) {
      if (held <= SPILL_BYTES) break;
      this.#spilled.delete(oldest);
      held -= length;
    }
    this.#spilled.set(at, bytes);
  }

  async #readAt(position: number, length: number): Promise<Buffer> {
    const { buffer, bytesRead } = await this.#tar.read(Buffer.allocUnsafeSlow(length), 0, length, position);
    if (bytesRead < length) throw damaged(PARTIAL, 'is cut short');
    return buffer;
  }
}
