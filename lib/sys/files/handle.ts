import { constants } from 'node:fs';
import { encodeName } from '../../common/text.js';
import { addon, awaitNative, type Box, callNative } from '../addon.js';

export { joinPath } from './join-path.js';

export const O_PATH: number = addon.O_PATH;

/** `auto` uses openat2 where the kernel allows it. `walk` never does. */
export type Resolver = 'auto' | 'walk';

/** A descriptor that the addon owns. Jobs that use it keep it open, and a terminated worker does not leak it. */
export class Handle implements Disposable {
  constructor(
    readonly box: Box<'file'>,
    /** For messages only. */
    readonly path: string,
  ) {}

  /** A file that this creates has mode 0600. */
  static open(path: string, flags: number, resolver?: Resolver): Handle {
    const walk = (resolver ?? process.env.OVERMOUNT_RESOLVER) === 'walk';
    return new Handle(
      callNative(() => addon.open(encodeName(path), flags, walk)),
      path,
    );
  }

  static directory(path: string, resolver?: Resolver): Handle {
    return Handle.open(path, O_PATH | constants.O_DIRECTORY, resolver);
  }

  /** Opens `unsafePath` as if this directory were `/`. */
  resolve(unsafePath: string, flags: number, mode = 0): Handle {
    return new Handle(
      callNative(() => addon.openInRoot(this.box, encodeName(unsafePath), flags, mode)),
      unsafePath,
    );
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

/** A directory beneath a root, by a path that holds no symlink. The root itself is `''`. */
export interface Place {
  readonly root: Handle;
  readonly path: string;
}
