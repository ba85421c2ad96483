// Exports a finished build to directories, archives and registries. Its image has no name in the repository yet.

import { applyTar } from '../archive/extract/extract.js';
import { type Item, packItems } from '../archive/pack/packer.js';
import { type Found, walk } from '../archive/view/walk.js';
import { formatPlatform, hostPlatform } from '../common/platform.js';
import { Output, writeTo } from '../common/sink.js';
import type { Chunks } from '../common/source.js';
import { parseReference } from '../oci/reference.js';
import type { Image } from '../store/internal.js';
import { membersOf, pushMembers } from '../transports/copy/multi-platform.js';
import { openSigner } from '../transports/copy/send-image.js';
import { storedImage } from '../transports/copy/store-source.js';
import { type PushResult, pushImage } from '../transports/registry/push.js';
import { pushSettings } from '../transports/registry/push-settings.js';
import { savedImage, savedIndex, saveImages } from '../transports/save.js';
import type { PlatformResult } from './builder.js';
import type { BuildOutput } from './options.js';
import { layerTree } from './sources/source-tree.js';
import type { BuildState } from './state.js';

/** A tar of the images' files. With `split`, each platform has a folder such as `linux_arm64`. */
async function* filesOf(state: BuildState, built: readonly PlatformResult[], split = built.length > 1): Chunks {
  const trees = [];
  try {
    for (const { top } of built) trees.push(await layerTree(state.store, top, '', state.task).open());
    const roots = trees.map(({ root }) => root);
    // As in BuildKit, a fixed time applies to the base image's files too.
    const dated = ({ path, node }: Found): Item => ({
      path,
      node: { ...node, mtimeNs: state.mtimeNs ?? node.mtimeNs },
    });
    async function* items(): AsyncGenerator<Item> {
      for (const [at, node] of roots.entries()) {
        const path = split ? formatPlatform(built[at]?.platform ?? hostPlatform()).replaceAll('/', '_') : '';
        if (path) yield dated({ path, node });
        if (node.folder) for await (const found of walk(node.folder, path)) yield dated(found);
      }
    }
    yield* packItems(items());
  } finally {
    for (const tree of trees) tree[Symbol.dispose]();
  }
}

export async function writeOutput(
  state: BuildState,
  built: readonly PlatformResult[],
  names: readonly string[],
  output: BuildOutput,
): Promise<void> {
  const { signal } = state.task;
  if (output.type === 'tar') return writeTo(output.destination, filesOf(state, built, output.platformSplit), signal);
  if (output.type === 'local') {
    // As any untrusted tar is extracted: the files become the caller's, without setuid bits or devices.
    const files = filesOf(state, built, output.platformSplit);
    return void (await applyTar(files, output.destination, state.task, { layer: false, create: true }));
  }
  const images = await state.publishTemporarily(built);
  const { type: format, destination, compression, level } = output;
  const saved =
    images.length > 1
      ? savedIndex(await membersOf(state.repo, images), names)
      : savedImage(await storedImage(images[0] as Image), names);
  using file = new Output(destination);
  await saveImages(state.store, [saved], file, { format, signal, compression, level });
}

/** Checks the options and the keys, and returns a function that pushes to each name. Undefined without `push`. */
export async function preparePush(state: BuildState, names: readonly string[]) {
  const { repo, options: given, task } = state;
  if (!given.push) return undefined;
  // Imported late, so that a build which pushes nothing does not load them.
  const { RegistryDestination } = await import('../transports/registry/registry-destination.js');
  const { openSigners } = await import('../transports/signatures/signing.js');
  const { tlsVerify = given.tlsVerify, byDigest, ...own } = given.pushOptions ?? {};
  const asked = { ...given, ...own, tlsVerify, signal: task.signal };
  const options = { ...asked, signers: await openSigners(asked) };
  const settings = pushSettings(repo, options);
  const targets = names.map((name) => ({ ...parseReference(name), ...(byDigest && { tag: undefined }) }));
  // Nothing is sent yet. This finds a blocked registry, and one whose configuration has no place for a signature.
  for (const target of targets) {
    await using destination = await RegistryDestination.open(target, options);
    await openSigner(destination, options);
  }
  return async (built: readonly PlatformResult[]): Promise<PushResult[]> => {
    const [images, pushed] = [await state.publishTemporarily(built), [] as PushResult[]];
    for (const target of targets) {
      if (images.length > 1) pushed.push(await pushMembers(await membersOf(repo, images), target, settings));
      else pushed.push(await pushImage({ image: images[0] as Image, name: undefined }, target, settings));
    }
    return pushed;
  };
}
