// What an image is, without its layers.

import { type Digest, digestOf, hexOf } from '../../common/digest.js';
import { type OvermountError, operation } from '../../common/errors.js';
import { parseJson } from '../../common/json.js';
import { checkOptions } from '../../common/options/check-options.js';
import { type Platform, parsePlatform } from '../../common/platform.js';
import type { ReadOptions } from '../../common/progress.js';
import { fromOciConfig, type ImageConfig, parseConfig } from '../../oci/config.js';
import { isAttestation, parseManifest } from '../../oci/manifest.js';
import type { ManifestImage } from '../readers/incoming.js';
import type { MirrorOptions } from '../registry/options.js';
import { parseLocator } from './locator.js';

/** The options of `inspectImage`. */
export interface InspectImageOptions extends ReadOptions, MirrorOptions {
  /** Which image of an index to describe. Default: the host's, if there is one. */
  platform?: string | Platform | undefined;
}

/** One platform's image. */
export interface InspectedImage {
  /** The ID that the image would have in a repository. */
  id: string;
  /** The digest of the image's own manifest. */
  digest: Digest;
  /** The layers, bottom first. `digest` and `size` are those of the blob as it is stored. */
  layers: { mediaType: string; digest: Digest; size: number; diffId: Digest }[];
  /** The config as a flat object. */
  config: ImageConfig;
  /** The config's bytes. */
  rawConfig: Buffer;
}

/** What an image's name stands for. */
export interface InspectImageResult {
  /** The name in full. */
  name: string;
  /** The digest of the manifest or the index that the name stands for. Use it to pin the image. */
  digest: Digest;
  /** The media type of that manifest or index. */
  mediaType: string;
  /** The bytes of that manifest or index. */
  rawManifest: Buffer;
  /** The annotations of that manifest or index. */
  annotations: Record<string, string>;
  /** The platforms that an index offers, without its attestations. Empty for a single manifest. */
  platforms: (Platform & { digest: Digest })[];
  /**
   * The image for the chosen platform. Undefined for another kind of artifact, and for an index that has no image for
   * this machine.
   */
  image: InspectedImage | undefined;
}

function describe({ manifest, config, layers }: ManifestImage): InspectedImage {
  return {
    id: hexOf(digestOf(config)),
    digest: digestOf(manifest),
    layers: layers.map(({ blob: { mediaType, digest, size }, diffId }) => ({ mediaType, digest, size, diffId })),
    config: fromOciConfig(parseConfig(config, 'the config')),
    rawConfig: config,
  };
}

/** Describes an image in a registry, or wherever else `copyImage` reads, and fetches none of its layers. */
export function inspectImage(source: string, options: InspectImageOptions = {}): Promise<InspectImageResult> {
  return operation('inspectImage', async () => {
    checkOptions('inspectImage', options);
    const locator = parseLocator('source', source, { bare: true });
    const platform = options.platform === undefined ? undefined : parsePlatform(options.platform);
    const unlessOther = (error: OvermountError) =>
      !platform && ['NOT_AN_IMAGE', 'PLATFORM_NOT_FOUND'].includes(error.code) ? undefined : Promise.reject(error);
    const { withSource } = await import('./ends.js');
    return withSource(locator, options, { compress: false, format: 'oci', probe: async () => {} }, async (opened) => {
      const { name, top } = opened.facts;
      const document = parseManifest(top.bytes, name);
      const entries = 'manifests' in document ? document.manifests.filter((entry) => !isAttestation(entry)) : [];
      const { annotations } = parseJson(top.bytes, name, 'INVALID_IMAGE') as Partial<InspectImageResult>;
      return {
        name,
        digest: top.digest,
        mediaType: top.mediaType,
        rawManifest: top.bytes,
        annotations: Object.fromEntries(
          Object.entries(annotations ?? {}).filter(([, value]) => typeof value === 'string'),
        ),
        platforms: entries.flatMap(({ platform, digest }) => (platform ? { ...platform, digest } : [])),
        image: await opened.image(platform).then(describe, unlessOther),
      };
    });
  });
}
