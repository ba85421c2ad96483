// A provisional layer in its serving process: the FUSE file that stands for its tar, and the loop devices over that.
import { existsSync } from 'node:fs';
import { tarOf } from '../../drivers/index.js';
import { type JobLayer, SpanStore, type Store } from '../../store/internal.js';
import type { Handle } from '../../sys/files/handle.js';
import type { FuseFiles, ServedFile } from '../../sys/mounts/fuse-files.js';
import { loopsOver, openLoop } from '../../sys/mounts/loop-devices.js';
import type { BlobName } from './blob-ranges.js';
import type { ArrivingLayer } from './span-fetcher.js';

/** How long a device is kept for the caller who asked for it, and after a read. From then on only mounts keep it. */
const LINGER_MS = 3000;

export class ServedLayer implements ArrivingLayer {
  readonly blob: BlobName;
  readonly startup: readonly number[];
  readonly #tar: string;
  #held: { device: Handle; timer: NodeJS.Timeout } | undefined;
  #reads = 0;
  /** No device may be made while they are being moved. */
  #turn: Promise<unknown> = Promise.resolve();

  private constructor(
    directory: string,
    { blob, startup }: JobLayer,
    readonly spans: SpanStore,
    /** Of the FUSE file. Every server of this layer uses the same, and so finds the devices of those before it. */
    readonly name: string,
    readonly onMismatch: (problem: string) => void,
  ) {
    this.blob = blob as BlobName;
    this.startup = startup;
    this.#tar = tarOf(directory);
  }

  static async open(
    store: Store,
    key: string,
    layer: JobLayer,
    onMismatch: (problem: string) => void,
  ): Promise<ServedLayer> {
    const directory = store.directory('layer', layer.id);
    const spans = await SpanStore.open(directory, store.durable);
    return new ServedLayer(directory, layer, spans, `overmount-${key}-${await spans.identity()}`, onMismatch);
  }

  get isInUse(): boolean {
    return loopsOver(this.name).length > 0;
  }

  /** Its FUSE file, whose bytes `read` gives. */
  file(read: ServedFile['read']): ServedFile {
    const counted: ServedFile['read'] = async (offset, length) => {
      this.#reads++;
      try {
        return await read(offset, length);
      } finally {
        this.#reads--;
        this.#held?.timer.refresh();
      }
    };
    return { name: this.name, size: this.spans.size, read: counted };
  }

  /** Makes sure that there is a device, unless the tar itself is there by now. */
  attach(fuse: FuseFiles): Promise<void> {
    return this.#inTurn(async () => {
      if (existsSync(this.#tar)) return;
      const [found] = loopsOver(this.name);
      const device = (found && openLoop(found, this.name)) || (await fuse.attachLoop(this.name));
      this.#release();
      // The last close of a device waits for its reads, even a scanner's read-ahead, and only this thread answers them.
      this.#held = { device, timer: setTimeout(() => this.#reads === 0 && this.#release(), LINGER_MS) };
    });
  }

  /** Puts a file beneath every device: this server's, in place of a dead one's, or at last the tar. Mounts stay. */
  moveDevices(fuse: FuseFiles, path = fuse.pathOf(this.name)): Promise<void> {
    return this.#inTurn(async () => {
      for (const found of loopsOver(this.name)) {
        using device = openLoop(found, this.name);
        if (device) await fuse.changeLoop(device, path);
      }
    });
  }

  #release(): void {
    clearTimeout(this.#held?.timer);
    this.#held?.device[Symbol.dispose]();
    this.#held = undefined;
  }

  #inTurn(body: () => Promise<void>): Promise<void> {
    const result = this.#turn.then(body);
    this.#turn = result.catch(() => {});
    return result;
  }
}
