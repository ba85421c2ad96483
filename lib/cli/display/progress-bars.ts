// One bar for each stream that is under way, redrawn in place. A finished one scrolls up and stays.
import type { WriteStream } from 'node:tty';
import { printable } from '../../common/text.js';
import type { Progress } from '../../index.js';
import { formatSize, shortId } from './formatting.js';

const VERBS = {
  read: 'Reading',
  unpack: 'Unpacking',
  write: 'Writing',
  download: 'Downloading',
  compress: 'Compressing',
  upload: 'Uploading',
};
const REDRAW_MS = 80;
const BAR_WIDTH = 24;

function describe({ phase, id, bytes, total, done, skipped }: Progress): string {
  const subject = `${VERBS[phase]} ${printable(shortId(id)).slice(-32)}`;
  if (skipped) return `${subject}  already there`;
  if (done || !total) return `${subject}  ${formatSize(bytes)}${done ? '  done' : ''}`;
  const filled = Math.round(BAR_WIDTH * Math.min(1, bytes / total));
  return `${subject}  [${'='.repeat(filled).padEnd(BAR_WIDTH)}]  ${formatSize(bytes)} / ${formatSize(total)}`;
}

export class ProgressDisplay implements Disposable {
  readonly #terminal: WriteStream;
  readonly #active = new Map<string, Progress>();
  #drawnLines = 0;
  #drawnAt = 0;

  constructor(terminal: WriteStream) {
    this.#terminal = terminal;
  }

  readonly update = (progress: Progress): void => {
    // A layer keeps its bar from compressing to uploading.
    const key = `${progress.phase === 'compress' ? 'upload' : progress.phase} ${progress.id}`;
    const isNew = !this.#active.has(key);
    if (progress.done) this.#active.delete(key);
    else this.#active.set(key, progress);
    if (progress.done || isNew || performance.now() - this.#drawnAt >= REDRAW_MS)
      this.#draw(progress.done ? [progress] : []);
  };

  [Symbol.dispose](): void {
    this.#active.clear();
    this.#draw([]);
  }

  #draw(finished: Progress[]): void {
    const canRedraw = process.env.TERM !== 'dumb';
    const active = canRedraw ? [...this.#active.values()] : [];
    // A line that wrapped would throw off the count of lines to go back over.
    const width = (this.#terminal.columns || 80) - 1;
    const lines = [...finished, ...active].map((progress) => `${describe(progress).slice(0, width)}\n`);
    const erase = this.#drawnLines > 0 ? `\x1b[${this.#drawnLines}A\r\x1b[J` : '';
    if (erase || lines.length > 0) this.#terminal.write(erase + lines.join(''));
    this.#drawnLines = active.length;
    this.#drawnAt = performance.now();
  }
}
