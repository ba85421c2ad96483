// Where a finished build goes besides the repository: directories, archives, registries and shared caches.

import { applyTar } from '../archive/extract/extract.js';
import { type Item, packItems } from '../archive/pack/packer.js';
import { walk } from '../archive/view/walk.js';
import { passOn } from '../common/options/check-options.js';
import { writeTo } from '../common/sink.js';
import type { Chunks } from '../common/source.js';
import { formatPlatform, type Platform } from '../oci/platform.js';
import type { Image } from '../store/objects/image.js';
import { pushIndex } from '../transports/copy/multi-platform.js';
import { type PushResult, push } from '../transports/registry/push.js';
import { save } from '../transports/save.js';
import type { BuildOutput } from './options.js';
import { layerTree } from './sources/source-tree.js';
import type { BuildState } from './state.js';

export interface BuiltImage {
  image: Image;
  platform: Platform | undefined;
}

/** Of several platforms, each has a folder such as `linux_arm64`. */
async function* filesOf(state: BuildState, built: readonly BuiltImage[]): Chunks {
  const trees = [];
  try {
    for (const { image } of built) {
      const top = image.layerId === undefined ? undefined : await state.lease(image.layerId);
      trees.push(await layerTree(state.store, top, '', state.task).open());
    }
    const roots = trees.map(({ root }) => root);
    async function* items(): AsyncGenerator<Item> {
      for (const [at, node] of roots.entries()) {
        const platform = built.length > 1 ? built[at]?.platform : undefined;
        const path = platform ? formatPlatform(platform).replaceAll('/', '_') : '';
        if (path) yield { path, node };
        if (node.folder) yield* walk(node.folder, path);
      }
    }
    yield* packItems(items());
  } finally {
    for (const tree of trees) tree[Symbol.dispose]();
  }
}

export async function writeOutput(
  state: BuildState,
  built: readonly BuiltImage[],
  names: readonly string[],
  output: BuildOutput,
) {
  const { signal } = state.task;
  const images = built.map(({ image }) => image);
  // As any untrusted tar is extracted: the files become the caller's, without setuid bits or devices.
  if (output.type === 'local')
    await applyTar(filesOf(state, built), output.destination, state.task, { layer: false, create: true });
  else if (output.type === 'tar') await writeTo(output.destination, filesOf(state, built), signal);
  else if (images.length > 1)
    await pushIndex(state.repo, images, ['oci-archive', output.destination, ...names.slice(0, 1)].join(':'), {
      signal,
    });
  else
    await save(state.repo, names.length > 0 ? names : images, output.destination, {
      format: output.type,
      signal,
    });
}

export async function pushAll(
  state: BuildState,
  images: readonly Image[],
  names: readonly string[],
): Promise<PushResult[]> {
  const pushed: PushResult[] = [];
  for (const name of names) {
    const { repo, registryOptions: options } = state;
    pushed.push(
      await (images.length > 1
        ? pushIndex(repo, [...images], name, passOn(options))
        : push(repo, images[0] as Image, name, passOn(options))),
    );
  }
  return pushed;
}
