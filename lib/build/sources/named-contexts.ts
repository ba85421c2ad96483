// Opens a named context, which takes the place of a stage or an image with the same name.

import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { digestOf, hexOf } from '../../common/digest.js';
import { ifExists, OvermountError } from '../../common/errors.js';
import type { Platform } from '../../common/platform.js';
import { Input } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { parseConfig } from '../../oci/config.js';
import { Transaction } from '../../store/internal.js';
import { readImages } from '../../transports/load.js';
import type { IncomingImage } from '../../transports/readers/incoming.js';
import { openArchive } from '../../transports/readers/open-archive.js';
import { enforcerFor } from '../../transports/signatures/verify-image.js';
import { readIgnoreFile } from '../context.js';
import type { BuildState } from '../state.js';
import { type BaseImage, resolveBaseImage, warnIfForeign } from './base-image.js';
import { remoteContext } from './remote-context.js';
import { directoryTree, type SourceTree } from './source-tree.js';

/** Stores the layers of one image of an OCI layout. The image and its names stay out of the repository. */
export async function loadUnnamed(
  state: BuildState,
  path: string,
  platform: Platform | undefined,
  choose: (images: IncomingImage[]) => Promise<IncomingImage | undefined> | IncomingImage | undefined,
): Promise<BaseImage> {
  const { limits, signal } = state.task;
  await using input = new Input(path, signal);
  await using transaction = await Transaction.begin(state.store, state.task);
  await using archive = await openArchive(input, transaction.scratchPath(), limits, { signal });
  await (await enforcerFor(state.options))?.verifyUnsigned(path, archive);
  const image = await choose(await readImages({ archive, limits, platform, signal, spent: 0 }));
  if (!image || typeof image.config === 'function')
    throw new OvermountError('NOT_FOUND', `${quote(path)} has no such image, or has several and none is named`, {
      path,
    });
  const top = await transaction.addLayers(image.layers);
  await transaction.commit();
  const document = parseConfig(image.config, `the config in ${quote(path)}`);
  return { top: top && (await state.lease(top.record.id)), document, key: hexOf(digestOf(image.config)) };
}

/** `PATH`, `PATH:TAG` or `PATH@DIGEST`. The digest is a manifest's, or that of an index in the layout. */
async function layoutImage(state: BuildState, address: string, platform: Platform | undefined): Promise<BaseImage> {
  const [, path = '', tag, digest] = /^(.*?)(?::([\w.-]+))?(?:@(sha\d+:[0-9a-f]+))?$/s.exec(address) ?? [];
  const read = async (...names: string[]): Promise<string> =>
    (await ifExists(readFile(join(path, ...names), 'utf8'))) ?? '';
  return loadUnnamed(state, path, platform, async (images) => {
    if (!digest && !tag && images.length === 1) return images[0];
    const entries = parseConfig(Buffer.from(await read('index.json')), 'index.json').manifests as Entry[];
    const wanted = digest ?? entries.find((entry) => tagOf(entry) === (tag ?? 'latest'))?.digest;
    if (!wanted || !/^sha\d+:[0-9a-f]+$/.test(wanted)) return undefined;
    const document = await read('blobs', ...wanted.split(':'));
    return images.find(
      ({ manifest }) => manifest && [wanted, document].some((text) => text.includes(digestOf(manifest))),
    );
  });
}

interface Entry {
  digest: string;
  annotations?: Record<string, unknown>;
}

const tagOf = ({ annotations }: Entry): string | undefined =>
  `${annotations?.['org.opencontainers.image.ref.name']}`.split(':').at(-1);

/** Returns an image, or for any other kind of context its files. */
export async function openContext(
  state: BuildState,
  name: string,
  value: string,
  platform: Platform | undefined,
): Promise<BaseImage | SourceTree> {
  const label = `the context ${quote(name)}`;
  const [, scheme, rest = ''] = /^(docker-image|container-image|docker|oci-layout):\/\/(.*)$/s.exec(value) ?? [];
  if (scheme === 'oci-layout') {
    const image = await layoutImage(state, rest, platform);
    warnIfForeign(state, name, platform, image.document);
    return image;
  }
  if (scheme) return resolveBaseImage(state, rest, platform);
  const remote = remoteContext(state.resources, value, label);
  if (remote) return remote.fetch();
  return directoryTree(value, label, await readIgnoreFile(value, label));
}
