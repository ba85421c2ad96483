// The line would lie idle while a pull makes its EROFS indexes. So its server begins at once, and keeps what it gets in
// memory. It decodes nothing yet, since the pull needs the processors.
import type { Forecast } from '../../store/internal.js';
import { inOrder } from '../../tar/spans/dissect.js';
import type { Span } from '../../tar/spans/span.js';
import type { Connection } from '../registry/protocol/connection.js';
import type { BlobName } from './blob-ranges.js';
import { connectTo } from './job-source.js';
import { packedSpans } from './span-runs.js';

const MAX_BYTES = 2 ** 25;
const AT_ONCE = 6;

type Layer = Forecast['layers'][number];

const keyOf = ({ digest }: BlobName, { from, to }: Span): string => `${digest} ${from} ${to}`;

export class HeadStart {
  /** It has its token and its sockets by now. */
  readonly connection: Connection;
  readonly ended: Promise<void>;
  isRunning = true;
  readonly #arrived = new Map<string, Buffer>();
  readonly #abort = new AbortController();
  #room = MAX_BYTES;

  constructor(forecast: Forecast) {
    this.connection = connectTo(forecast.source, forecast.readTimeout);
    // Any failure only ends the head start.
    const end = (): void => {
      this.isRunning = false;
      this.stop();
    };
    this.ended = this.#run(forecast).then(end, end);
  }

  stop(): void {
    this.#abort.abort();
  }

  has(blob: BlobName, span: Span): boolean {
    return this.#arrived.has(keyOf(blob, span));
  }

  /** A span's bytes of the blob, once. They are not verified. */
  take(blob: BlobName, span: Span): Buffer | undefined {
    const packed = this.#arrived.get(keyOf(blob, span));
    this.#arrived.delete(keyOf(blob, span));
    return packed;
  }

  /** What is read at start-up, and then the layers from the bottom, where programs and their libraries tend to be. */
  async #run({ layers, startupOnly }: Forecast): Promise<void> {
    const first = layers.flatMap((layer) => layer.startup.map((at) => () => this.#fetch(layer, at, at + 1)));
    for await (const _ of inOrder(first, (fetch) => fetch(), AT_ONCE));
    for (const layer of startupOnly ? [] : layers) await this.#fetch(layer, 0, layer.spans.length);
  }

  async #fetch({ blob, spans }: Layer, first: number, end: number): Promise<void> {
    if (this.#room <= 0) return;
    const origin = { connection: this.connection, signal: this.#abort.signal };
    for await (const [span, packed] of packedSpans(blob, spans.slice(first, end), origin)) {
      this.#arrived.set(keyOf(blob, span), packed);
      this.#room -= packed.length;
      if (this.#room <= 0) return;
    }
  }
}
