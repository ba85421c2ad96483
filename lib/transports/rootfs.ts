// Flat root filesystems: one tar, with no layers and no config.

import { operation } from '../common/errors.js';
import { wrongArgument } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import { type TaskOptions, track } from '../common/progress.js';
import { type Destination, Output } from '../common/sink.js';
import { Input, type Source } from '../common/source.js';
import {
  Container,
  configFor,
  describeImage,
  findStore,
  flatTar,
  getImage,
  Image,
  Lease,
  type NewImageOptions,
  noteUse,
  type Repository,
  type Store,
  sourceFrom,
  stageImage,
  storeOf,
  Transaction,
} from '../store/internal.js';
import { type CompressionOptions, compress } from '../tar/compression/compression.js';
import type { PolicyOptions } from './signatures/options.js';
import { enforcerFor } from './signatures/verify-image.js';

/** @internal */
export async function importTar(
  store: Store,
  source: Source,
  options: NewImageOptions & PolicyOptions,
): Promise<Image> {
  await using input = new Input(source, options.signal);
  const { names, document, step } = describeImage({}, options, 'overmount import');
  await (await enforcerFor(options))?.verifyUnsigned(input.path, undefined);
  await input.open();
  await using transaction = await Transaction.begin(store, options);
  const top = await transaction.addLayers([sourceFrom(input)]);
  const id = await stageImage(transaction, top, { config: configFor(top, document, step), names });
  await transaction.commit();
  return await getImage(store, id);
}

/** Makes an image of one layer from a tar of a root filesystem, compressed or not. */
export function importRootfs(
  repo: Repository,
  source: Source,
  options: NewImageOptions & PolicyOptions = {},
): Promise<Image> {
  return operation('importRootfs', async () => {
    checkOptions('importRootfs', options, findStore(repo));
    return importTar(storeOf(repo), source, options);
  });
}

/**
 * Writes all the files of an image or a container as one tar. Nothing is mounted, so this works in a virtual repository
 * too.
 */
export function exportRootfs(
  subject: Image | Container,
  destination: Destination,
  options: TaskOptions & CompressionOptions = {},
): Promise<void> {
  return operation('exportRootfs', async () => {
    checkOptions('exportRootfs', options, findStore(subject));
    using output = new Output(destination);
    if (!(subject instanceof Image || subject instanceof Container)) {
      throw wrongArgument('the first argument', 'an Image or a Container', subject);
    }
    const store = storeOf(subject);
    if (subject instanceof Image) await noteUse(store, subject.id);
    using lease = subject.layerId === undefined ? undefined : await Lease.take(store, subject.layerId, options.signal);
    const tar = track(flatTar(store, lease?.layer, store.task(options)), { phase: 'write', id: subject.id }, options);
    await output.write(compress(tar, options), options.signal);
  });
}
