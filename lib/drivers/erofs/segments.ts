// Bytes that grow at their end, in pieces, so that growing neither copies them nor leaves an outgrown buffer behind.
import type { FileHandle } from 'node:fs/promises';
import { writeAt } from '../../common/file-writer.js';
import { WireWriter } from '../../sys/wire.js';

const SEGMENT_BYTES = 2 ** 18;
/** Nearly every record is shorter. A longer one makes its segment grow. */
const USUAL_RECORD = 2 ** 12;

/** Offsets in it count from `base`. */
export class Segment extends WireWriter {
  constructor(readonly base: number) {
    super(base === 0 ? USUAL_RECORD : SEGMENT_BYTES, 4);
  }
}

export class Segments {
  #last = new Segment(0);
  #recent = this.#last;
  readonly #all = [this.#last];

  get length(): number {
    return this.#last.base + this.#last.length;
  }

  /** The segment to which the next record is appended, whole. It begins at a multiple of `alignment`. */
  begin(alignment: number): Segment {
    this.#last.reserve(-this.length & (alignment - 1));
    if (this.#last.length > SEGMENT_BYTES - USUAL_RECORD) {
      this.#last = new Segment(this.length);
      this.#all.push(this.#last);
    }
    return this.#last;
  }

  /** The segment that has an offset. */
  find(offset: number): Segment {
    const recent = this.#recent;
    if (offset >= recent.base && offset < recent.base + recent.length) return recent;
    let low = 0;
    for (let high = this.#all.length; high - low > 1; ) {
      const middle = (low + high) >>> 1;
      if ((this.#all[middle] as Segment).base <= offset) low = middle;
      else high = middle;
    }
    this.#recent = this.#all[low] as Segment;
    return this.#recent;
  }

  getUint32(offset: number): number {
    const { view, base } = this.find(offset);
    return view.getUint32(offset - base, true);
  }

  setUint32(offset: number, value: number): void {
    const { view, base } = this.find(offset);
    view.setUint32(offset - base, value, true);
  }

  async writeTo(file: FileHandle, position: number): Promise<void> {
    for (const { written, base } of this.#all) await writeAt(file, written, position + base);
  }
}
