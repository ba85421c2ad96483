import { readdir, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, normalizeError, OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { FORMAT_FILE, readStore } from '../format.js';
import type { Store } from '../store.js';
import type { AdditionalStore, LeftOut } from './additional-store.js';
import { overmountStore } from './overmount.js';
import { podmanStore } from './podman.js';

type Opener = () => Promise<AdditionalStore | undefined>;

interface Context {
  own: Store;
  /** Where podman may keep its containers' list. */
  runRoot: string | undefined;
  warn: ((message: string) => void) | undefined;
}

/** Warns of each image once, however often it is met. */
function reporter(root: string, { warn }: Context): (image: LeftOut) => void {
  const told = new Set<string>();
  return ({ id, names, reason }) => {
    if (told.has(id)) return;
    told.add(id);
    const label = names.length > 0 ? `${names.map(quote).join(', ')} (${id.slice(0, 12)})` : id;
    warn?.(`the image ${label} of the additional store ${quote(root)} is left out: ${reason}`);
  };
}

/** A graphroot may hold podman's images, a repository of ours in overmount/, or both. */
async function openersAt(path: string, context: Context): Promise<Opener[]> {
  const { own, runRoot } = context;
  const root = await realpath(path);
  const names = await readdir(root);
  const openers: Opener[] = [];
  const ours = names.includes(FORMAT_FILE) ? root : await ifExists(realpath(join(root, 'overmount')));
  if (ours !== undefined && ours !== own.root)
    openers.push(() => readStore(ours).then((other) => other && overmountStore(other, reporter(ours, context))));
  if (names.includes('overlay-images')) {
    const podman = podmanStore(root, runRoot, reporter(root, context));
    openers.push(() => podman.ids('image').then(() => podman));
  }
  if (openers.length > 0 || ours === own.root || names.length === 0) return openers;
  const driver = names.find((name) => name.endsWith('-images'))?.replace(/-images$/, '');
  const problem = driver ? `it uses podman's ${driver} driver, and only overlay can be read` : 'it holds no images';
  throw new OvermountError('INVALID_REPOSITORY', problem);
}

/** One that cannot be read is left out, so that a share which is down does not stop all work. */
export async function openAdditional(paths: readonly string[], context: Context) {
  const stores = new Map<string, AdditionalStore>();
  for (const path of paths) {
    const leaveOut =
      (part: string) =>
      (error: unknown): undefined => {
        const failure = normalizeError(error);
        if (!(failure instanceof OvermountError)) throw failure;
        context.warn?.(`${part}the additional store ${quote(path)} is left out: ${failure.message}`);
      };
    const openers = (await openersAt(path, context).catch(leaveOut(''))) ?? [];
    for (const open of openers) {
      const store = await open().catch(leaveOut(openers.length > 1 ? 'a part of ' : ''));
      if (store) stores.set(store.path, store);
    }
  }
  return [...stores.values()];
}
