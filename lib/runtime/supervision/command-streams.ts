// A command's standard streams. They exist before it starts, and are joined to pipes or a terminal when it does.

import { Socket } from 'node:net';
import { PassThrough, Readable, Writable } from 'node:stream';
import { ReadStream } from 'node:tty';
import type { Handle } from '../../sys/files/handle.js';
import { createPipe, createTerminal, duplicate, resizeTerminal } from '../../sys/process/pipes.js';
import { MUST_POLL, PolledReader, polledWriter, readWaiting, writePatiently } from './polled-pipes.js';

/** The size of a terminal, in characters. */
export interface TerminalSize {
  /** The width. */
  columns: number;
  /** The height. */
  rows: number;
}

/** Enough for a runtime's one line about a program that it could not execute. */
const OPENING_BYTES = 8192;
/** The most that a pipe can hold. More would come from a process outside, to which the command has handed its end. */
const MAX_LEFT_OVER = 2 ** 20;
const END_OF_FILE = '\x04';

/** Returns a stream that writes to a terminal. libuv would spin while the terminal is full, so this waits instead. */
function terminalWriter({ fd }: Handle): Writable {
  let isLineOpen = false;
  return new Writable({
    write(chunk: Buffer, _encoding, done) {
      isLineOpen = !'\r\n'.includes(chunk.toString('latin1', chunk.length - 1));
      writePatiently(this, fd, chunk, done);
    },
    final(done) {
      // Send end-of-file twice: in the middle of a line, the first only sends that line.
      writePatiently(this, fd, Buffer.from(END_OF_FILE.repeat(isLineOpen ? 2 : 1)), done);
    },
  });
}

/** What is in a pipe or a terminal now. Waiting for its end could lose the last of a terminal's output. */
function* leftOver({ fd }: Handle | PolledReader): Generator<Buffer> {
  for (let total = 0; total < MAX_LEFT_OVER; ) {
    const bytes = readWaiting(fd);
    if (bytes.length === 0) return;
    total += bytes.length;
    yield bytes;
  }
}

function readerOf(source: Handle, isTerminal: boolean): Readable {
  if (MUST_POLL) return new PolledReader(source, isTerminal);
  return isTerminal ? new ReadStream(duplicate(source)) : new Socket({ fd: duplicate(source), writable: false });
}

export class CommandStreams {
  readonly stdin = new PassThrough();
  readonly stdout = this.#output();
  readonly stderr = this.#output();
  /** The first of what the command printed, on either stream. */
  opening = '';
  #size: TerminalSize | undefined;
  #master: Handle | undefined;
  #writer: Writable | undefined;
  #isHeldBack = true;
  readonly #handles: Handle[] = [];
  readonly #sources = new Map<Readable, { handle: Handle; reader?: Readable }>();

  /** With a size, the command gets a terminal. */
  constructor(size: TerminalSize | undefined) {
    this.#size = size;
  }

  /** Gives `start` the descriptors for the runtime. */
  connect<T>(start: (files: Handle[]) => T): T {
    const theirs = this.#size ? this.#openTerminal(this.#size) : this.#openPipes();
    try {
      return start(theirs);
    } finally {
      // A terminal that nobody has open hangs up, and libuv takes that for the end before all has been read.
      if (!this.#size) for (const handle of theirs) handle[Symbol.dispose]();
    }
  }

  /** Starts passing output on. */
  flow(): void {
    for (const [output, source] of this.#sources) {
      if (source.reader) continue;
      const reader = readerOf(source.handle, this.#size !== undefined);
      source.reader = reader.on('error', () => {});
      reader.on('data', (chunk: Buffer) => this.#deliver(output, chunk) || !this.#isHeldBack || reader.pause());
      if (output.destroyed) this.#abandon(output);
    }
  }

  /**
   * Stops holding output back, for a command that is being killed. Its runtime does not end until all output has been
   * read.
   */
  stopHoldingBack(): void {
    this.#isHeldBack = false;
    for (const { reader } of this.#sources.values()) reader?.resume();
  }

  resize(size: TerminalSize): void {
    this.#size = size;
    if (this.#master) resizeTerminal(this.#master, size.columns, size.rows);
  }

  /** Passes on what is left, if output was flowing, and ends the streams. Calling it twice is harmless. */
  close(): void {
    try {
      for (const [output, { handle, reader }] of this.#sources) {
        if (!reader) continue;
        while (reader.read() !== null);
        const source = reader instanceof PolledReader && !reader.destroyed ? reader : handle;
        for (const chunk of leftOver(source)) this.#deliver(output, chunk);
      }
    } finally {
      for (const { reader } of this.#sources.values()) reader?.destroy();
      this.#sources.clear();
      this.#master = undefined;
      this.#writer?.destroy();
      for (const handle of this.#handles) handle[Symbol.dispose]();
      for (const output of [this.stdout, this.stderr]) output.push(null);
      this.stdin.destroy();
    }
  }

  #output(): Readable {
    const output: Readable = new Readable({ read: () => void this.#sources.get(output)?.reader?.resume() });
    return output.once('close', () => this.#abandon(output));
  }

  /** Handles a reader that has left: the command gets a broken pipe, or on a terminal its output is dropped. */
  #abandon(output: Readable): void {
    const source = this.#sources.get(output);
    if (!source?.reader || this.#size) return void source?.reader?.resume();
    this.#sources.delete(output);
    source.reader.destroy();
    source.handle[Symbol.dispose]();
  }

  #deliver(output: Readable, chunk: Buffer): boolean {
    if (this.opening.length < OPENING_BYTES) this.opening += chunk.toString('utf8', 0, OPENING_BYTES);
    return output.destroyed || output.push(chunk);
  }

  #feed(writer: Writable): void {
    // A command need not read its input.
    this.#writer = this.stdin.pipe(writer.on('error', () => this.stdin.unpipe(writer).resume()));
    const giveUp = (): void => void (writer.writableEnded || writer.destroyed || writer.end());
    if (this.stdin.destroyed) giveUp();
    else this.stdin.once('close', giveUp);
  }

  #openPipes(): Handle[] {
    const open = () => {
      const pipe = createPipe();
      this.#handles.push(pipe.reader, pipe.writer);
      return pipe;
    };
    const [input, output, errors] = [open(), open(), open()];
    using writer = input.writer;
    this.#feed(MUST_POLL ? polledWriter(writer) : new Socket({ fd: duplicate(writer), readable: false }));
    this.#sources.set(this.stdout, { handle: output.reader }).set(this.stderr, { handle: errors.reader });
    return [input.reader, output.writer, errors.writer];
  }

  /** The runtime gives the command a terminal of the container's own, and copies between that and this. */
  #openTerminal(size: TerminalSize): Handle[] {
    const { master, slave } = createTerminal();
    this.#handles.push(master, slave);
    this.#master = master;
    this.resize(size);
    this.#feed(terminalWriter(master));
    this.#sources.set(this.stdout, { handle: master });
    return [slave, slave, slave];
  }
}
