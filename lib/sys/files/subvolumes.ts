import { constants } from 'node:fs';
import { basename, dirname } from 'node:path';
import { encodeName } from '../../common/text.js';
import { addon, awaitNative } from '../addon.js';
import { Handle } from './handle.js';

const open = (path: string): Handle => Handle.open(path, constants.O_RDONLY | constants.O_DIRECTORY);

/** An empty one, or a snapshot of `source`. */
export async function createSubvolume(path: string, source?: string): Promise<void> {
  using parent = open(dirname(path));
  using original = source === undefined ? undefined : open(source);
  await awaitNative(() => addon.createSubvolume(parent.box, encodeName(basename(path)), original?.box), path);
}

/** Takes all that it holds, at once. It needs root, unless the filesystem is mounted with `user_subvol_rm_allowed`. */
export async function destroySubvolume(path: string): Promise<void> {
  using parent = open(dirname(path));
  await awaitNative(() => addon.destroySubvolume(parent.box, encodeName(basename(path))), path);
}

/** For the whole filesystem that holds `path`. */
export async function enableSubvolumeQuotas(path: string): Promise<void> {
  using directory = open(path);
  await awaitNative(() => addon.enableSubvolumeQuotas(directory.box), path);
}

/** Bounds all that a subvolume holds, what it shares with others included. */
export async function limitSubvolume(path: string, bytes: number): Promise<void> {
  using subvolume = open(path);
  await awaitNative(() => addon.limitSubvolume(subvolume.box, bytes), path);
}
