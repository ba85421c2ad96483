// Opens the two ends of a copy, whatever their transports.
import { resolveLimits } from '../../common/limits.js';
import type { ReadOptions } from '../../common/progress.js';
import { Input } from '../../common/source.js';
import { parseReference } from '../../oci/reference.js';
import type { ImageSource } from '../readers/image-source.js';
import { openArchive } from '../readers/open-archive.js';
import type { ChunkedUploadOptions, MirrorOptions, RegistryOptions } from '../registry/options.js';
import { RegistryDestination } from '../registry/registry-destination.js';
import { type NameCheck, withRegistrySource } from '../registry/resolve.js';
import { openDockerArchive, type Packing } from './docker-source.js';
import { FileDestination } from './file-destination.js';
import type { ImageDestination } from './image-destination.js';
import { openLayout } from './layout-source.js';
import type { Locator } from './locator.js';
import { Spool, scratchPath } from './spool.js';

/** `use` is called again with a registry's next mirror, if its source fails. `packing` is for a Docker archive. */
export async function withSource<T>(
  locator: Locator,
  options: MirrorOptions & ReadOptions & NameCheck,
  packing: Pick<Packing, 'compress' | 'format' | 'probe'>,
  use: (source: ImageSource) => Promise<T>,
): Promise<T> {
  const [limits, { signal, onProgress, onWarning }] = [resolveLimits(options.limits), options];
  if (locator.transport === 'docker')
    return withRegistrySource(locator.reference, options, limits, ({ source }) => use(source));
  await using input = new Input(locator.path, signal);
  await using archive = await openArchive(input, scratchPath(), limits, options);
  const context = { archive, limits, platform: undefined, signal, onWarning, spent: 0 };
  if (locator.transport !== 'docker-archive') return await use(await openLayout(context, locator));
  await using spool = new Spool(limits, signal);
  return await use(await openDockerArchive(context, locator, { ...packing, signal, onProgress, spool }));
}

export async function openDestination(
  locator: Locator,
  options: RegistryOptions & ChunkedUploadOptions & ReadOptions,
): Promise<ImageDestination> {
  if (locator.transport !== 'docker') return new FileDestination(locator, options.signal);
  return (await RegistryDestination.open(parseReference(locator.reference), options)).lookAhead();
}
