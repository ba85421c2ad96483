// The list of the files that an image reads at start-up. It is kept as an item of the image's data.
import { json } from 'node:stream/consumers';
import { OvermountError, operation } from '../../common/errors.js';
import { OpenWatch } from '../../sys/files/open-watch.js';
import type { Container } from '../objects/container.js';
import type { Image } from '../objects/image.js';
import { storeOf } from '../objects/stored-object.js';

const ITEM = 'overmount.startup';

export async function recordedStartup(image: Image): Promise<string[] | undefined> {
  if (!(await image.data.stat(ITEM))) return undefined;
  const list = await json(image.data.read(ITEM)).catch((error) =>
    error.name === 'SyntaxError' ? undefined : Promise.reject(error),
  );
  if (Array.isArray(list) && list.every((path) => typeof path === 'string')) return list;
  throw new OvermountError(
    'INVALID_IMAGE',
    `the data ${ITEM} of image ${image.id} is no JSON array of paths; record it again`,
  );
}

/**
 * Records which files are opened in a container while `start` runs, and gives their paths. The list is kept with the
 * container's image, and an indexed push passes it on to lazy pulls. If `start` fails, nothing is kept.
 */
export function recordStartup(container: Container, start: () => Promise<unknown>): Promise<string[]> {
  return operation('recordStartup', async () => {
    const { driver } = storeOf(container);
    // An overlay is a filesystem of its own, so the watch sees no other files.
    if (!driver.overlays)
      throw new OvermountError(
        'UNSUPPORTED',
        `start-up cannot be recorded on the ${driver.name} driver; use erofs, overlay, fuse-overlayfs`,
      );
    await using mount = await container.mount();
    using watch = new OpenWatch(mount.path);
    await start();
    const inside = watch.paths.map((path) =>
      path.startsWith(`${mount.path}/`) ? path.slice(mount.path.length) : path,
    );
    const paths = [...new Set(inside)];
    await (await container.image()).data.write(ITEM, Buffer.from(JSON.stringify(paths)));
    return paths;
  });
}
