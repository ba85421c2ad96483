// Decides which spans of a lazy pull are fetched when: those that a reader waits for, then those that the image reads
// at start-up, then the rest, layer by layer. The line is shared, so the rest gives way, and in small requests at first.

import { abortable, isError } from '../../common/errors.js';
import type { Limits } from '../../common/limits.js';
import type { SpanStore } from '../../store/internal.js';
import { type Span, spanAt } from '../../tar/spans/span.js';
import type { Connection } from '../registry/protocol/connection.js';
import { MAX_RETRY_AFTER_S } from '../transfer/retry.js';
import type { BlobName } from './blob-ranges.js';
import type { HeadStart } from './head-start.js';
import { auditSpan, fetchSpans } from './span-runs.js';

export interface ArrivingLayer {
  spans: SpanStore;
  blob: BlobName;
  /** The numbers of the spans to fetch first. */
  startup: readonly number[];
  /** Told if the blob is the one that was named, and yet a span of it does not match its index. */
  onMismatch(problem: string): void;
}

type Purpose = 'read' | 'startup' | 'rest';

/** One request. It has still to deliver the spans from `next` up to `end`. */
interface Run {
  layer: ArrivingLayer;
  purpose: Purpose;
  next: number;
  end: number;
  abort: AbortController;
}

const AT_ONCE: Record<Purpose, number> = { read: 8, startup: 6, rest: 4 };
/** Of the blob, in one request. */
const MAX_RUN_BYTES = 2 ** 23;
/** A request that is this close to a span, or to its end, is left to get there. */
const NEAR_BYTES = 2 ** 19;
/** One read is soon followed by another, so the rest waits this long after each. */
const QUIET_MS = 100;
/** After a head start, a command may be starting. For this long the rest is only fetched, which takes little work. */
const OPENING_MS = 1000;
/** A request for the rest is this share of what has come since a reader last had to wait. */
const GROWTH = 1 / 8;
const [MAX_DELAY_MS, MAX_READ_DELAY_MS] = [30_000, 1000];
/** A span that has come wrong this often is not being spoilt on the way. */
const SUSPICIOUS = 3;

const bytesOf = ({ spans: { spans } }: ArrivingLayer, first: number, end: number): number =>
  first < end ? (spans[end - 1] as Span).to - (spans[first] as Span).from : 0;

export class SpanFetcher {
  /** The rounds that have failed since a span was last stored, and how the last one did. */
  failures = 0;
  failure: unknown;
  /** While a whole blob is read to find out who is at fault, failures are not final. */
  audits = 0;
  #head: HeadStart | undefined;
  #connection: Connection;
  #layers: readonly ArrivingLayer[];
  readonly #limits: Limits;
  readonly #readTimeout: number;
  readonly #runs = new Set<Run>();
  readonly #reads = new Set<{ layer: ArrivingLayer; at: number }>();
  readonly #mismatches = new Map<Span, number>();
  readonly #audited = new Set<ArrivingLayer>();
  readonly #waiting: (() => void)[] = [];
  /** By `performance.now`, when each kind of request may next begin. */
  readonly #notBefore: Record<Purpose, number> = { read: 0, startup: 0, rest: 0 };
  /** The last request for a reader. One that goes on from there is made larger. */
  #streak: { layer?: ArrivingLayer; end: number; bytes: number } = { end: 0, bytes: 0 };
  #undisturbed = 0;
  /** When a reader began to wait, if nothing has arrived since. */
  #starvedSince: number | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(layers: readonly ArrivingLayer[], connection: Connection, limits: Limits, readTimeout: number) {
    this.#layers = layers;
    this.#connection = connection;
    this.#limits = limits;
    this.#readTimeout = readTimeout;
  }

  /** Begins, or after failures tries again at once, perhaps from another source. */
  start(connection = this.#connection): void {
    if (connection !== this.#connection) for (const run of this.#runs) run.abort.abort();
    this.#connection = connection;
    if (this.failures > 0) Object.assign(this.#notBefore, { read: 0, startup: 0, rest: 0 });
    this.failures = 0;
    this.#pump();
  }

  /** Before `start`. The head start goes on until a reader needs the line. */
  takeOver(head: HeadStart): void {
    this.#head = head;
    setTimeout(() => head.stop(), OPENING_MS);
    void head.ended.then(() => this.#pump());
  }

  drop(layer: ArrivingLayer): void {
    this.#layers = this.#layers.filter((each) => each !== layer);
    for (const run of this.#runs) if (run.layer === layer) run.abort.abort();
  }

  /** Verified bytes of a layer's tar. It fails if they are not there by the deadline. */
  read(layer: ArrivingLayer, offset: number, length: number): Promise<Buffer[]> {
    const { spans } = layer.spans;
    const parts: Promise<Buffer>[] = [];
    for (let [at, position] = [spanAt(spans, offset), offset]; position < offset + length; at++) {
      const span = spans[at] as Span;
      const end = Math.min(offset + length, span.start + span.length);
      parts.push(this.#demand(layer, at, position - span.start, end - position));
      position = end;
    }
    return Promise.all(parts);
  }

  /** A layer's whole tar, as it reaches the disk. This hurries nothing. */
  async *follow(layer: ArrivingLayer, signal: AbortSignal): AsyncGenerator<Buffer> {
    for (let at = 0; at < layer.spans.spans.length; ) {
      if (!layer.spans.isStored(at)) {
        this.#pump();
        await abortable(this.#pending(), signal);
      }
      const bytes = layer.spans.isStored(at) && (await layer.spans.read(at));
      if (!bytes) continue;
      yield bytes;
      at++;
    }
  }

  #pending(): Promise<void> {
    return new Promise((resolve) => this.#waiting.push(resolve));
  }

  async #demand(layer: ArrivingLayer, at: number, offset: number, length: number): Promise<Buffer> {
    let bytes = await layer.spans.read(at, offset, length);
    if (bytes) return bytes;
    // A loop device asks for one read at a time. In an outage, each that is queued must not take the whole time anew.
    this.#starvedSince ??= performance.now();
    const left = Math.max(this.#starvedSince + this.#readTimeout - performance.now(), this.#readTimeout / 10);
    const [read, deadline] = [{ layer, at }, AbortSignal.timeout(Math.ceil(left))];
    this.#reads.add(read);
    try {
      while (!bytes) {
        this.#pump();
        if (!layer.spans.isReadable(at)) await abortable(this.#pending(), deadline);
        bytes = await layer.spans.read(at, offset, length);
      }
      return bytes;
    } finally {
      this.#reads.delete(read);
      this.#notBefore.rest = Math.max(this.#notBefore.rest, performance.now() + QUIET_MS);
      this.#pump();
    }
  }

  #count(purpose: Purpose): number {
    return [...this.#runs].filter((run) => run.purpose === purpose).length;
  }

  #runFor(layer: ArrivingLayer, at: number): Run | undefined {
    return [...this.#runs].find(
      (run) => run.layer === layer && run.next <= at && at < run.end && !run.abort.signal.aborted,
    );
  }

  #isWanted(layer: ArrivingLayer, at: number): boolean {
    return at < layer.spans.spans.length && !layer.spans.isStored(at) && !this.#runFor(layer, at);
  }

  #mayBegin(purpose: Purpose): boolean {
    const wait = this.#notBefore[purpose] - performance.now();
    if (wait > 0) this.#timer ??= setTimeout(() => this.#pump(), wait + 1);
    return wait <= 0 && this.#count(purpose) < AT_ONCE[purpose];
  }

  #pump(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    for (const { layer, at } of this.#reads) if (!layer.spans.isReadable(at)) this.#hurry(layer, at);
    for (const layer of this.#layers) {
      for (const [place, at] of layer.startup.entries()) {
        if (layer.spans.isReadable(at) || this.#runFor(layer, at)) continue;
        if (!this.#mayBegin('startup')) return;
        this.#begin(layer, 'startup', at, MAX_RUN_BYTES, (next) => layer.startup[place + next - at] === next);
      }
    }
    if (this.#reads.size + this.#count('read') + this.#count('startup') > 0 || this.#head?.isRunning) return;
    for (const layer of this.#layers) {
      for (let at = layer.spans.nextMissing(0); at >= 0; at = layer.spans.nextMissing(at)) {
        const run = this.#runFor(layer, at);
        if (!run && !this.#mayBegin('rest')) return;
        // They shrink again towards a layer's end, so that its verification can keep up.
        const bytes = GROWTH * Math.min(this.#undisturbed, bytesOf(layer, at, layer.spans.spans.length));
        at = (run ?? this.#begin(layer, 'rest', at, Math.min(MAX_RUN_BYTES, bytes))).end;
      }
    }
  }

  #hurry(layer: ArrivingLayer, at: number): void {
    const isNear = (run: Run): boolean =>
      run.layer === layer &&
      run.next <= at &&
      at < run.end &&
      (run.purpose === 'read' || bytesOf(layer, run.next, at) <= NEAR_BYTES);
    const live = [...this.#runs].filter(({ abort }) => !abort.signal.aborted);
    this.#undisturbed = 0;
    if (!this.#head?.has(layer.blob, layer.spans.spans[at] as Span)) this.#head?.stop();
    for (const run of live)
      if (run.purpose === 'rest' && !isNear(run) && bytesOf(run.layer, run.next, run.end) > NEAR_BYTES)
        run.abort.abort();
    if (live.some(isNear) || !this.#mayBegin('read')) return;
    const goesOn = this.#streak.layer === layer && this.#streak.end === at;
    const { end } = this.#begin(layer, 'read', at, goesOn ? Math.min(MAX_RUN_BYTES, 3 * this.#streak.bytes) : 0);
    this.#streak = { layer, end, bytes: bytesOf(layer, at, end) };
  }

  /** Asks for a span, and for those after it that are wanted, within `bytes`. */
  #begin(layer: ArrivingLayer, purpose: Purpose, first: number, bytes: number, accepts = (_at: number) => true): Run {
    let end = first + 1;
    while (this.#isWanted(layer, end) && accepts(end) && bytesOf(layer, first, end + 1) <= bytes) end++;
    const [run, round] = [{ layer, purpose, next: first, end, abort: new AbortController() }, this.failures];
    this.#runs.add(run);
    void this.#perform(run)
      .catch((error) => run.abort.signal.aborted || this.#fail(error, round))
      .finally(() => {
        this.#runs.delete(run);
        this.#pump();
      });
    return run;
  }

  async #perform(run: Run): Promise<void> {
    const { layer, next, end, abort } = run;
    const origin = { connection: this.#connection, limits: this.#limits, signal: abort.signal, early: this.#head };
    let failure: unknown;
    for await (const { at, bytes } of fetchSpans(layer, next, end, origin)) {
      // The spans after a bad one may be good.
      if (isError(bytes)) {
        failure = bytes;
        this.#suspect(layer, at);
      } else await this.#store(layer, at, bytes);
      run.next = at + 1;
    }
    if (failure) throw failure;
  }

  async #store(layer: ArrivingLayer, at: number, bytes: Buffer): Promise<void> {
    try {
      await layer.spans.write(at, bytes);
      this.failures = 0;
      this.#undisturbed += bytesOf(layer, at, at + 1);
    } finally {
      this.#starvedSince = undefined;
      for (const wake of this.#waiting.splice(0)) wake();
    }
  }

  /** Requests that fail together count once. */
  #fail(error: unknown, round: number): void {
    this.failures = Math.max(this.failures, Math.min(round, this.failures) + 1);
    this.failure = error;
    const { retryAfter = 0, syscall } = error as { retryAfter?: number; syscall?: string };
    // As in any pull, such a pause is reported and not waited for. What is mounted must still be served in the end.
    if (retryAfter > MAX_RETRY_AFTER_S) this.failures = Math.max(this.failures, this.#connection.settings.attempts);
    const asked = 1000 * Math.min(retryAfter, MAX_RETRY_AFTER_S);
    const delay = Math.max(10, this.#connection.settings.retryDelay) * 2 ** (this.failures - 1);
    const after = (most: number): number => performance.now() + Math.max(Math.min(delay, most), asked);
    this.#notBefore.startup = this.#notBefore.rest = after(MAX_DELAY_MS);
    // A reader does not need the disk.
    if (syscall !== 'write') this.#notBefore.read = after(MAX_READ_DELAY_MS);
  }

  #suspect(layer: ArrivingLayer, at: number): void {
    const span = layer.spans.spans[at] as Span;
    this.#mismatches.set(span, (this.#mismatches.get(span) ?? 0) + 1);
    if ((this.#mismatches.get(span) as number) < SUSPICIOUS || this.#audited.has(layer)) return;
    this.#audited.add(layer);
    this.audits++;
    void auditSpan(layer, at, { connection: this.#connection, limits: this.#limits, signal: undefined })
      .then(async (found) => {
        if (found === 'index') layer.onMismatch(`bytes ${span.from} to ${span.to} of its blob do not match its index`);
        else if (found !== 'registry') await this.#store(layer, at, found).then(() => this.#audited.delete(layer));
      })
      .catch(() => this.#audited.delete(layer))
      .finally(() => this.audits--);
  }
}
