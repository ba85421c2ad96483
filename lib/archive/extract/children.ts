// The names in a tree's directories. A layer can have millions, so they are packed into segments of bytes that the
// garbage collector need not look at, and an ordinary file has no object of its own.
import { decodeName, encodeName } from '../../common/text.js';
import type { Node } from '../view/view.js';

/** Anything but a directory. `Children` keeps its value and not the object, so `set` it again after a change. */
export interface Leaf {
  /** For a symlink. */
  linkTarget: string | undefined;
  /** For the writer's own use: where it has put the file. */
  body: number | undefined;
  /** For a file that exists elsewhere and is not on disk here. */
  node: Node | undefined;
}

const SEGMENT_BITS = 14;
const SEGMENT_WORDS = 1 << SEGMENT_BITS;
const IN_SEGMENT = SEGMENT_WORDS - 1;
/** A record is these 32-bit words, and then its name. */
const [NEXT, HASH, VALUE, KIND, LENGTH, HEAD_WORDS] = [0, 1, 2, 3, 4, 5];
/** The value of a `BODY` is the leaf's body, and that of an `OBJECT` its place among the arena's objects. */
const [ABSENT, BARE, BODY, OBJECT] = [0, 1, 2, 3];
/** In UTF-16 units, of at most three bytes each. No file has a longer name. */
const LONGEST_NAME = 255;
const LONGEST_RECORD = HEAD_WORDS + LONGEST_NAME;
/** Up to this many names are searched one by one. */
const FEW = 16;
/** So that an archive cannot choose names that collide. */
const SEED = (Math.random() * 2 ** 32) | 0;

/** The records of one tree. A record's address counts words, and 0 stands for none. */
export class Arena {
  readonly objects: object[] = [];
  readonly #words: Int32Array[] = [];
  readonly #bytes: Buffer[] = [];
  #free = 1;
  #drafted: string | undefined;

  words(record: number): Int32Array {
    return this.#words[record >>> SEGMENT_BITS] as Int32Array;
  }

  bytes(record: number): Buffer {
    return this.#bytes[record >>> SEGMENT_BITS] as Buffer;
  }

  field(record: number, field: number): number {
    return this.words(record)[(record & IN_SEGMENT) + field] as number;
  }

  setField(record: number, field: number, value: number): void {
    this.words(record)[(record & IN_SEGMENT) + field] = value;
  }

  /** Writes a record for a name in the free space, to compare others with. The next draft replaces it, unless it is kept. */
  draft(name: string): number {
    if (name === this.#drafted) return this.#free;
    if (this.#free + LONGEST_RECORD > this.#words.length * SEGMENT_WORDS) this.#grow();
    const record = this.#free;
    const bytes = this.bytes(record);
    const start = nameAt(record);
    let end = start;
    let bits = 0;
    for (let at = 0; at < name.length; at++) bits |= bytes[end++] = name.charCodeAt(at);
    if (bits >= 0x80) end = start + encodeName(name).copy(bytes, start);
    let hash = SEED;
    for (let at = start; at < end; at++) {
      hash = Math.imul(hash ^ (bytes[at] as number), 0x5bd1e995);
      hash ^= hash >>> 15;
    }
    this.setField(record, HASH, hash >>> 2);
    this.setField(record, LENGTH, end - start);
    this.#drafted = name;
    return record;
  }

  keepDraft(): void {
    this.#free += HEAD_WORDS + ((this.field(this.#free, LENGTH) + 3) >>> 2);
    this.#drafted = undefined;
  }

  sameName(a: number, b: number): boolean {
    if (this.field(a, HASH) !== this.field(b, HASH)) return false;
    const [from, to] = [nameAt(a), nameAt(b)];
    return (
      this.bytes(a).compare(this.bytes(b), to, to + this.field(b, LENGTH), from, from + this.field(a, LENGTH)) === 0
    );
  }

  #grow(): void {
    this.#free = Math.max(1, this.#words.length * SEGMENT_WORDS);
    const words = new Int32Array(SEGMENT_WORDS);
    this.#words.push(words);
    this.#bytes.push(Buffer.from(words.buffer));
  }
}

const nameAt = (record: number): number => 4 * ((record & IN_SEGMENT) + HEAD_WORDS);

function childAt<Subtree>(arena: Arena, record: number): Subtree | Leaf | undefined {
  const kind = record === 0 ? ABSENT : arena.field(record, KIND);
  if (kind === ABSENT) return undefined;
  if (kind === OBJECT) return arena.objects[arena.field(record, VALUE)] as Subtree | Leaf;
  return { linkTarget: undefined, body: kind === BODY ? arena.field(record, VALUE) : undefined, node: undefined };
}

/** Visits children without making a string of each name: it is `bytes` from `start` to `end`. */
export class Cursor<Subtree> {
  child!: Subtree | Leaf;
  bytes!: Buffer;
  start = 0;
  end = 0;
  readonly #arena: Arena;
  #next: number;

  constructor(arena: Arena, first: number) {
    this.#arena = arena;
    this.#next = first;
  }

  /** Moves to the next child, or to the first. False if there is none. */
  advance(): boolean {
    for (const arena = this.#arena; this.#next !== 0; ) {
      const record = this.#next;
      const child = childAt<Subtree>(arena, record);
      this.#next = arena.field(record, NEXT);
      if (!child) continue;
      this.child = child;
      this.bytes = arena.bytes(record);
      this.start = nameAt(record);
      this.end = this.start + arena.field(record, LENGTH);
      return true;
    }
    return false;
  }
}

/** What one directory holds, by name, in the order in which the names first came. */
export class Children<Subtree extends object> {
  readonly arena: Arena;
  #first = 0;
  #last = 0;
  #count = 0;
  /** Records by their hashes, with linear probing. At most half full. */
  #table: Int32Array | undefined;
  /** A name is usually asked for, and then set. */
  #recentName: string | undefined;
  #recentRecord = 0;

  constructor(arena: Arena) {
    this.arena = arena;
  }

  get(name: string): Subtree | Leaf | undefined {
    return childAt(this.arena, this.#find(name));
  }

  has(name: string): boolean {
    return this.get(name) !== undefined;
  }

  set(name: string, child: Subtree | Leaf): void {
    const { arena } = this;
    const record = this.#find(name) || this.#add(name);
    if (arena.field(record, KIND) === OBJECT) {
      arena.objects[arena.field(record, VALUE)] = child;
    } else if ('body' in child && !child.linkTarget && !child.node && (child.body ?? 0) < 2 ** 31) {
      arena.setField(record, KIND, child.body === undefined ? BARE : BODY);
      arena.setField(record, VALUE, child.body ?? 0);
    } else {
      arena.setField(record, KIND, OBJECT);
      arena.setField(record, VALUE, arena.objects.push(child) - 1);
    }
  }

  delete(name: string): void {
    const record = this.#find(name);
    if (record !== 0) this.arena.setField(record, KIND, ABSENT);
  }

  cursor(): Cursor<Subtree> {
    return new Cursor(this.arena, this.#first);
  }

  *[Symbol.iterator](): Generator<[name: string, child: Subtree | Leaf]> {
    for (const at = this.cursor(); at.advance(); ) yield [decodeName(at.bytes, at.start, at.end), at.child];
  }

  #find(name: string): number {
    if (name === this.#recentName) return this.#recentRecord;
    if (this.#count === 0 || name.length > LONGEST_NAME) return 0;
    const { arena } = this;
    const table = this.#table;
    const draft = arena.draft(name);
    let record = this.#first;
    if (table) {
      const mask = table.length - 1;
      let slot = arena.field(draft, HASH) & mask;
      for (; table[slot] !== 0 && !arena.sameName(table[slot] as number, draft); slot = (slot + 1) & mask);
      record = table[slot] as number;
    } else {
      while (record !== 0 && !arena.sameName(record, draft)) record = arena.field(record, NEXT);
    }
    this.#recentName = name;
    this.#recentRecord = record;
    return record;
  }

  #add(name: string): number {
    if (name.length > LONGEST_NAME) throw new RangeError('the name is too long for a tree');
    const { arena } = this;
    const record = arena.draft(name);
    arena.keepDraft();
    arena.setField(record, NEXT, 0);
    arena.setField(record, KIND, ABSENT);
    if (this.#last === 0) this.#first = record;
    else arena.setField(this.#last, NEXT, record);
    this.#last = this.#recentRecord = record;
    this.#recentName = name;
    if (++this.#count <= FEW) return record;
    if (this.#table && 2 * this.#count <= this.#table.length) {
      this.#enter(this.#table, record);
      return record;
    }
    this.#table = new Int32Array(4 * (this.#table?.length ?? 4 * FEW));
    for (let each = this.#first; each !== 0; each = arena.field(each, NEXT)) this.#enter(this.#table, each);
    return record;
  }

  #enter(table: Int32Array, record: number): void {
    const mask = table.length - 1;
    let slot = this.arena.field(record, HASH) & mask;
    while (table[slot] !== 0) slot = (slot + 1) & mask;
    table[slot] = record;
  }
}
