// The hold that a command has on its container's mount.
import { existsSync } from 'node:fs';
import { OvermountError } from '../../common/errors.js';
import { linkedPath } from '../../drivers/index.js';
import { mountPathOf } from '../mounts/hold-files.js';
import { acquireHold, releaseHold } from '../mounts/holds.js';
import type { Store } from '../store.js';

export interface CommandHold extends AsyncDisposable {
  tree: string;
  /** Someone has unmounted or removed the container by force. */
  isRevoked(): boolean;
}

export async function holdForCommand(store: Store, layer: string, signal?: AbortSignal): Promise<CommandHold> {
  const hold = await acquireHold(store, layer, { persistent: false, label: undefined, signal });
  const target = mountPathOf(store, layer);
  // Each runtime that is starting has a copy of every mount for a moment, which would keep this one open.
  const release = (lazy: boolean) => releaseHold(store, layer, hold, { detachCopies: true, lazy });
  return {
    tree: (await linkedPath(target)) ?? target,
    isRevoked: () => !existsSync(hold.path),
    async [Symbol.asyncDispose]() {
      // If another process keeps the mount busy, the caller must still get the command's result.
      await release(false).catch((error) =>
        error instanceof OvermountError && error.systemCode === 'EBUSY' ? release(true) : Promise.reject(error),
      );
    },
  };
}
