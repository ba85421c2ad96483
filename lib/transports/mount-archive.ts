// Mounts an archive where it lies. Only the indexes are written, and they have no names once the mount stands.

import { mkdir, open, realpath } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { type Node, viewOf } from '../archive/view/view.js';
import { inContext, OvermountError, operation } from '../common/errors.js';
import { expectPath, expectString, refuseKeys } from '../common/expect.js';
import { resolveLimits } from '../common/limits.js';
import { checkOptions } from '../common/options/check-options.js';
import { parsePlatform } from '../common/platform.js';
import { readRange } from '../common/source.js';
import { quote } from '../common/text.js';
import type { TaskContext } from '../drivers/index.js';
import { checkStackDepth, loadErofs, mountOverlay, requirePrivilege } from '../drivers/index.js';
import { expandReference } from '../oci/reference.js';
import { type LayerSource, Mount, verifyLayer } from '../store/internal.js';
import { expectAddon } from '../sys/addon.js';
import { openDirectory } from '../sys/executor.js';
import type { Directory } from '../sys/files/directory.js';
import { unmount } from '../sys/mounts/mount-calls.js';
import { mountScratch } from '../sys/mounts/scratch.js';
import { deltaTarget } from './delta/image.js';
import { type LoadOptions, readImages } from './load.js';
import type { IncomingImage } from './readers/incoming.js';
import { isPlainFile, openTar } from './readers/open-archive.js';

/** The options of `mountArchive`. */
export interface MountArchiveOptions extends LoadOptions {
  /**
   * An existing directory to mount on. Default: a private directory, which lasts until the mount is closed or the
   * process ends.
   */
  target?: string;
  /** The name of the image to mount. Default: the archive's only image. */
  image?: string;
}

function notInPlace(what: string): OvermountError {
  return new OvermountError(
    'UNSUPPORTED',
    `${what}, so it cannot be mounted in place; load it into a repository instead`,
  );
}

function chooseImage(images: IncomingImage[], name: string | undefined): IncomingImage {
  const spellings = name === undefined ? undefined : expandReference(expectString('options.image', name));
  const [image, another] = images.filter(({ names }) => !spellings || names.some((each) => spellings.includes(each)));
  if (image && !another && deltaTarget(image.config, image.layers.length)) throw notInPlace('it is a delta image');
  if (image && !another) return image;
  const present = `it has ${images.map(({ names }) => names[0] ?? 'one without a name').join(', ')}`;
  if (!image) throw new OvermountError('NOT_FOUND', `the archive has no image ${quote(name ?? '')}: ${present}`);
  throw new OvermountError(
    'AMBIGUOUS',
    `choose one of the archive's images, with --image or the option image: ${present}`,
  );
}

/** Indexes and mounts each layer under `scratch`, then stacks them. The overlay keeps them alive from then on. */
async function stack(
  tar: string,
  layers: LayerSource[],
  scratch: string,
  target: string,
  task: TaskContext & LoadOptions,
) {
  const { erofsUnavailable, mountErofs, writeIndex } = await loadErofs();
  const roots: Directory[] = [];
  const lower: string[] = [];
  const lowerView = async (): Promise<Node | undefined> => roots[0] && viewOf(roots as [Directory], 'trusted');
  try {
    for (const [number, layer] of layers.entries()) {
      const [files, path] = [{ tar, index: join(scratch, `${number}.erofs`) }, join(scratch, `${number}`)];
      await verifyLayer(
        layer,
        layer.label === 'empty' ? { limits: task.limits } : task,
        async (chunks, { start, compression }) => {
          if (compression !== 'none') throw notInPlace(`it is compressed with ${compression}`);
          if (start === undefined) throw notInPlace('it is not stored in one piece');
          await writeIndex(files, start, chunks, lowerView, task);
        },
      ).catch((error) => Promise.reject(inContext(error, `layer ${layer.label}`, { layer: layer.label })));
      await mkdir(path);
      await mountErofs(files, path).catch((error) => Promise.reject(erofsUnavailable(error)));
      lower.unshift(path);
      roots.unshift(openDirectory(path));
    }
    await mountOverlay({ target, lower });
  } finally {
    for (const root of roots) root[Symbol.dispose]();
    for (const path of lower) await unmount(path, { lazy: true });
  }
}

async function attach(path: string, target: string, options: MountArchiveOptions): Promise<void> {
  const { signal, onProgress } = options;
  const limits = resolveLimits(options.limits);
  const platform = options.platform === undefined ? undefined : parsePlatform(options.platform);
  if (!(await isPlainFile(path))) throw notInPlace(`${quote(path)} is not an uncompressed file`);
  const file = await open(path);
  await using archive = await openTar(file, limits, signal);
  const { size } = await file.stat();
  const whole: LayerSource = { label: quote(path), open: async () => ({ chunks: readRange(file, 0), size, start: 0 }) };
  const layers = await readImages({ archive, limits, platform, signal, spent: 0 }).then(
    (images) => chooseImage(images, options.image).layers,
    (error) => (error.code === 'NOT_AN_IMAGE' ? [whole] : Promise.reject(error)),
  );
  if (layers.length === 0) throw new OvermountError('IMAGE_CANNOT_BE_COMPOSED', 'the image has no layer to mount');
  checkStackDepth(layers.length);
  // overlayfs wants two layers, and an empty directory would have to outlive this call.
  if (layers.length === 1)
    layers.unshift({ label: 'empty', open: async () => ({ chunks: readRange(file, 0, 0), start: 0 }) });
  await using scratch = await mountScratch();
  await stack(path, layers, scratch.path, target, { limits, signal, onProgress, total: { bytes: 0 } });
}

/**
 * Mounts an uncompressed tar, or an image archive of uncompressed layers, read-only and with no repository. Every
 * digest is verified first. The mount reads the file itself, so the file must not change while it is mounted.
 */
export function mountArchive(path: string, options: MountArchiveOptions = {}): Promise<Mount> {
  return operation('mountArchive', async () => {
    checkOptions('mountArchive', options);
    expectAddon();
    const real = await realpath(expectPath('path', path));
    refuseKeys(options, { policy: 'load, which checks it' });
    requirePrivilege('erofs', false);
    // Inside a private directory, because the archive's setuid programs and devices will be real.
    const own = options.target === undefined ? await mountScratch() : undefined;
    const target = own ? join(own.path, 'rootfs') : resolve(expectPath('options.target', options.target));
    const tidy = async (): Promise<void> => own?.[Symbol.asyncDispose]();
    const mount = new Mount(
      target,
      async () => {
        if (own) await mkdir(target, { recursive: true, mode: 0o700 });
        await attach(real, target, options).catch((error) => tidy().then(() => Promise.reject(error)));
        return ({ lazy }) => unmount(target, { lazy }).then(tidy);
      },
      undefined,
    );
    await mount.open();
    return mount;
  });
}
