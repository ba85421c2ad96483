// Copies an image from one place to another, byte for byte, with no repository.

import { operation } from '../../common/errors.js';
import { expectBoolean, refuseKeys, wrongArgument } from '../../common/expect.js';
import { resolveLimits } from '../../common/limits.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { ReadOptions } from '../../common/progress.js';
import { composeManifest, formatOf, otherFormat, statedCompression } from '../../oci/compose.js';
import { type Descriptor, isForeign, type ManifestFile, manifestFile, parseManifest } from '../../oci/manifest.js';
import { type Platform, parsePlatform } from '../../oci/platform.js';
import { formOf, type LayerIndexOptions } from '../indexing/options.js';
import type { ChunkedUploadOptions, MirrorOptions, RegistryOptions } from '../registry/options.js';
import { isFormatRefused } from '../registry/protocol/refusal.js';
import type { PushResult } from '../registry/push.js';
import { type CopySignatureOptions, carries, escorted, signerFor, warnOfLuggage } from '../signatures/escort.js';
import { openGate } from '../signatures/open-gate.js';
import type { PolicyOptions } from '../signatures/options.js';
import type { TransferJob } from '../transfer/manager.js';
import { doNotRetry } from '../transfer/retry.js';
import { UploadManager } from '../transfer/upload.js';
import { contentsOf } from './contents.js';
import type { ImageDestination } from './image-destination.js';
import type { ImageSource } from './image-source.js';
import { parseLocator } from './locator.js';

/**
 * The options of `copyImage`. The options for a registry apply to both ends, except `credentials`, which must be given
 * in `source` or `destination`.
 */
export interface CopyImageOptions
  extends ReadOptions,
    Omit<MirrorOptions, 'credentials'>,
    ChunkedUploadOptions,
    PolicyOptions,
    CopySignatureOptions,
    LayerIndexOptions {
  /**
   * Recompress each layer that has another compression. This changes the manifest's digest. Default: compressed layers
   * stay as they are.
   */
  compression?: 'gzip' | 'zstd' | 'zstd:chunked' | undefined;
  /** The level for `compression`, on that format's own scale. Default: the format's usual level. */
  level?: number | undefined;
  /** Copy a whole index, with every platform and attestation. Default: false. */
  all?: boolean | undefined;
  /** Which image of an index to copy. Default: the host's. */
  platform?: string | Platform | undefined;
  /** Do not gzip the uncompressed layers of a Docker archive. Default: false. */
  preserveDigests?: boolean | undefined;
  /** Registry options for the source alone. Default: those for both ends. */
  source?: RegistryOptions | undefined;
  /** Registry options for the destination alone. Default: those for both ends. */
  destination?: RegistryOptions | undefined;
}

const overlaid = <T extends object>(shared: T, own: RegistryOptions = {}): T & RegistryOptions => ({
  ...shared,
  ...Object.fromEntries(Object.entries(own).filter(([, value]) => value !== undefined)),
});

/** A lone manifest need not be an image's: charts and signatures are copied too. */
async function choose(source: ImageSource, all: boolean, platform: Platform | undefined): Promise<ManifestFile> {
  const { top } = source.facts;
  if (all || (!platform && 'layers' in parseManifest(top.bytes, `the manifest ${top.digest}`))) return top;
  return manifestFile((await source.image(platform)).manifest);
}

async function copyBlobs(
  source: ImageSource,
  destination: ImageDestination,
  blobs: Descriptor[],
  options: ReadOptions,
) {
  const locations = source.facts.location === undefined ? [] : [source.facts.location];
  // The largest decides when the copy ends, so it begins first.
  const descriptors = blobs
    .toSorted((a, b) => b.size - a.size)
    .map((blob) => ({
      key: blob.digest,
      async upload({ signal }: TransferJob): Promise<void> {
        // The job's signal ends with the job, and a file is written later.
        const chunks = () => source.blob(blob, signal.aborted ? options.signal : signal);
        const task = { signal, onProgress: options.onProgress };
        // Each request has had its own attempts.
        await destination
          .putBlob({ ...blob, chunks }, locations, task)
          .catch((error) => Promise.reject(doNotRetry(error)));
      },
    }));
  await new UploadManager().upload(descriptors, { signal: options.signal });
}

/** A manifest of our own making may as well be of the other kind, if the registry takes only that. */
async function commit(source: ImageSource, destination: ImageDestination, top: ManifestFile): Promise<ManifestFile> {
  try {
    await destination.commit(top);
    return top;
  } catch (error) {
    if (!source.facts.isMadeUp || !isFormatRefused(error)) throw error;
    const { config, layers } = await source.image(undefined);
    const blobs = layers.map(({ blob }) => ({ ...blob, compression: statedCompression(blob) }));
    const other = composeManifest(otherFormat(formatOf(top)), config, blobs);
    await destination.commit(other).catch(() => Promise.reject(error));
    return other;
  }
}

/**
 * Copies an image between `docker://`, `oci:`, `oci-archive:` and `docker-archive:`, spelled as in skopeo. It needs no
 * repository. Blobs are streamed and verified, and those that the destination has are skipped. Digests stay the same
 * unless `indexed` or `compression` asks for other blobs.
 */
export function copyImage(from: string, to: string, options: CopyImageOptions = {}): Promise<PushResult> {
  return operation('copyImage', async () => {
    checkOptions('copyImage', options);
    const [origin, target] = [parseLocator('source', from), parseLocator('destination', to)];
    const [all, limits] = [expectBoolean('options.all', options.all ?? false), resolveLimits(options.limits)];
    refuseKeys(
      { credentials: (options as RegistryOptions).credentials && '[hidden]' },
      { credentials: 'source.credentials or destination.credentials' },
    );
    if (all && options.platform !== undefined)
      throw wrongArgument('options.platform', 'left out beside all', options.platform);
    const platform = options.platform === undefined ? undefined : parsePlatform(options.platform);
    const form = formOf(options);
    const repacks = !!(form.compression ?? form.index);
    if (repacks && options.preserveDigests)
      throw wrongArgument('options.preserveDigests', 'left out beside indexed and compression', true);
    const { openDestination, scratchPath, withSource } = await import('./ends.js');
    const [gate, isCarrying] = [await openGate(options), carries(target, options)];
    await gate?.screenFile(origin);
    await using destination = await openDestination(target, overlaid(options, options.destination));
    const sign = await signerFor(destination, options);
    const reading = { ...overlaid(options, options.source), screen: gate?.screen };
    const packing = {
      compress: target.transport !== 'docker-archive' && !options.preserveDigests && !repacks,
      format: target.transport === 'docker' ? 'docker' : 'oci',
      probe: () => destination.probe(),
    } as const;
    return await withSource(origin, reading, packing, async (original) => {
      destination.startOver?.();
      const chosen = await choose(original, all, platform);
      const contents = await contentsOf(original, chosen, limits);
      const indexes = chosen.digest === original.facts.top.digest ? [] : (await original.image(platform)).indexes;
      await gate?.admitAll(original, origin, indexes, chosen, contents.manifests);
      if (repacks) await destination.probe();
      const how = { ...options, form, limits, scratchPath };
      await using repacker = repacks ? new (await import('../indexing/repack.js')).Repacker(original, how) : undefined;
      const repacked = await repacker?.repack(chosen);
      const [source, top] = repacked ? [repacked, repacked.facts.top] : [original, chosen];
      const { blobs, manifests } = repacked ? await contentsOf(source, top, limits) : contents;
      if (repacked && isCarrying) await warnOfLuggage({ source: original, top: chosen, ...contents }, limits, options);
      // A foreign layer stays where its licence has it, but Docker loads no archive that lacks one.
      const wanted = [...blobs.values()].filter((blob) => !isForeign(blob) || target.transport === 'docker-archive');
      const copy = (some: Descriptor[]) => copyBlobs(source, destination, some, options);
      const send = async (): Promise<void> => {
        await copy(wanted);
        for (const [digest, file] of manifests) await destination.putManifest(file, digest);
      };
      await (isCarrying && !repacked
        ? escorted({ source, destination, top, manifests, indexes, copyBlobs: copy }, limits, options, send)
        : send());
      const sent = await commit(source, destination, top);
      await sign?.(
        sent,
        [...manifests.values()].map((manifest) => ({ manifest })),
      );
      return { reference: destination.name, digest: sent.digest };
    });
  });
}
