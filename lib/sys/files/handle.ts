import { constants } from 'node:fs';
import { encodeName } from '../../common/text.js';
import { addon, addonProblem, awaitNative, type Box, callNative } from '../addon.js';

export const O_PATH: number = addonProblem ? 0 : addon.O_PATH;
/** Windows has neither, but a `PortableDirectory` interprets them itself. */
export const { O_DIRECTORY = 0o200000, O_NOFOLLOW = 0o400000 } = constants;

/** How paths are resolved in a `Root`. `auto` uses openat2 where the kernel allows it, and `walk` never does. */
export type Resolver = 'auto' | 'walk';

/** A descriptor that the addon owns. Jobs that use it keep it open, and a terminated worker does not leak it. */
export class Handle implements Disposable {
  constructor(
    readonly box: Box<'file'>,
    /** For messages only. */
    readonly path: string,
  ) {}

  /** If the flags create a file, it has mode 0600. */
  static open(path: string, flags: number, resolver?: Resolver): Handle {
    const walk = (resolver ?? process.env.OVERMOUNT_RESOLVER) === 'walk';
    return new Handle(
      callNative(() => addon.open(encodeName(path), flags, walk)),
      path,
    );
  }

  static directory(path: string, resolver?: Resolver): Handle {
    return Handle.open(path, O_PATH | O_DIRECTORY, resolver);
  }

  /** A read-only loop device over this file. It clears itself once nothing has it open or mounted. */
  async attachLoop(): Promise<Handle> {
    return new Handle(await awaitNative(() => addon.attachLoop(this.box)), this.path);
  }

  get fd(): number {
    return callNative(() => addon.descriptor(this.box), this.path);
  }

  /** A path to this very file, whatever has happened to its name. Valid until the handle is closed. */
  get procPath(): string {
    return `/proc/self/fd/${this.fd}`;
  }

  [Symbol.dispose](): void {
    addon.release(this.box);
  }
}
