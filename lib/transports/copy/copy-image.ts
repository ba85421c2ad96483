// Copies an image from one place to another, byte for byte, with no repository.

import { digestOf } from '../../common/digest.js';
import { OvermountError, operation } from '../../common/errors.js';
import { expectBoolean, refuseKeys, wrongArgument } from '../../common/expect.js';
import { resolveLimits } from '../../common/limits.js';
import { checkOptions } from '../../common/options/check-options.js';
import { type Platform, parsePlatform } from '../../common/platform.js';
import type { ReadOptions } from '../../common/progress.js';
import { type ManifestFile, manifestFile, parseManifest } from '../../oci/manifest.js';
import type { ImageSource } from '../readers/image-source.js';
import type { ChunkedUploadOptions, MirrorOptions, RegistryOptions } from '../registry/options.js';
import type { PolicyOptions, SigningOptions } from '../signatures/options.js';
import { enforcerFor } from '../signatures/verify-image.js';
import { contentsOf } from './contents.js';
import { formOf, type LayerIndexOptions } from './layer-form.js';
import { type Locator, parseLocator } from './locator.js';
import { openSigner, type PushResult, sendImage } from './send-image.js';

/** The options for the signatures of a copied image. */
export interface CopySignatureOptions extends SigningOptions {
  /** Leave signatures and other referrers behind. Default: false for a registry, and true for a file. */
  removeSignatures?: boolean | undefined;
}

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

/** The options for one end of the copy. */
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

/**
 * Returns the reason why this destination gets no signatures and referrers, if it gets none. podman and skopeo refuse a
 * layout that has more than one entry, unless one is named, so a file gets them only on request.
 */
function whyNotCarried({ transport }: Locator, { removeSignatures }: CopySignatureOptions): string | undefined {
  if (removeSignatures !== undefined) expectBoolean('options.removeSignatures', removeSignatures);
  if (transport !== 'docker-archive')
    return transport === 'docker' || removeSignatures === false ? undefined : 'to keep them, use --keep-signatures';
  const problem = 'a docker-archive holds no signatures; use oci-archive';
  if (removeSignatures === false) throw new OvermountError('UNSUPPORTED', problem);
  return problem;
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
    const { openDestination, withSource } = await import('./ends.js');
    const [enforcer, whyNot] = [await enforcerFor(options), whyNotCarried(target, options)];
    await enforcer?.checkPath(origin);
    await using destination = await openDestination(target, overlaid(options, options.destination));
    const sign = await openSigner(destination, options);
    const reading = { ...overlaid(options, options.source), checkName: enforcer?.checkName };
    const packing = {
      compress: target.transport !== 'docker-archive' && !options.preserveDigests && !repacks,
      format: target.transport === 'docker' ? undefined : 'oci',
      probe: () => destination.probe(),
    } as const;
    const { signal, onProgress, onWarning, startup, removeSignatures } = options;
    return await withSource(origin, reading, packing, async (source) => {
      destination.reset();
      const original = await contentsOf(source, await choose(source, all, platform), limits);
      const { top, manifests } = original;
      const indexes = top.digest === source.facts.top.digest ? [] : (await source.image(platform)).indexes;
      await enforcer?.verifyAll(source, origin, indexes, top, manifests);
      if (repacks) await destination.probe();
      const { Repacker } = repacks ? await import('./repack.js') : {};
      await using repacker = Repacker && new Repacker(source, { form, startup, limits, signal, onProgress, onWarning });
      const repacked = await repacker?.repack(top);
      const image = repacked ?? original;
      const findReferrers = async () => {
        const reason = whyNot ?? (repacked && 'the manifest changes, so sign the copy anew');
        if (removeSignatures || (reason && !onWarning)) return undefined;
        const { Referrers } = await import('../signatures/referrers.js');
        const referrers = new Referrers(source, limits, options);
        const above = indexes.map((bytes) => digestOf(bytes));
        return reason ? referrers.leaveBehind(original, above, reason) : referrers.find(image, above, destination);
      };
      return await sendImage(image, destination, { signal, onProgress, onWarning, sign, findReferrers });
    });
  });
}
