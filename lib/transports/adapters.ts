// load and save behind the Importer and Exporter interfaces, for programs that think in layers.

import { operation } from '../common/errors.js';
import { expectOneOf } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import { toStream } from '../common/sink.js';
import { toOciConfig } from '../oci/config.js';
import { normalizeReference } from '../oci/reference.js';
import { type Exporter, type Importer, type Layer, storeOf } from '../store/internal.js';
import { type LoadOptions, loadImages } from './load.js';
import { imageArchive, type SaveOptions, savedImage } from './save.js';
import type { PolicyOptions } from './signatures/options.js';

/** Gives an importer that reads what `load` reads, and saves each image's config with its top layer. */
export function archiveImporter(settings: Pick<LoadOptions, 'platform' | 'limits'> & PolicyOptions = {}): Importer {
  checkOptions('archiveImporter', settings);
  return {
    async import(repo, source, options) {
      const tops: Layer[] = [];
      for (const image of await operation('load', () =>
        loadImages(storeOf(repo), source, { ...settings, ...options }),
      )) {
        const top = (await image.layers()).at(-1);
        await top?.saveConfig(await image.config());
        if (top) tops.push(top);
      }
      return tops;
    },
  };
}

/**
 * Gives an exporter that writes a layer and all beneath it as an image archive, with the config that was saved with the
 * layer.
 */
export function archiveExporter(settings: Pick<SaveOptions, 'format' | 'compression' | 'level'> = {}): Exporter {
  checkOptions('archiveExporter', settings);
  expectOneOf('options.format', settings.format ?? 'docker-archive', ['docker-archive', 'oci-archive']);
  return {
    async export(repo, layer, tags, options) {
      const config = toOciConfig((await layer.config()) ?? {});
      const image = savedImage({ top: layer.id, config, originals: [] }, tags.map(normalizeReference));
      return toStream('export', imageArchive(storeOf(repo), [image], { ...settings, ...options }), options.signal);
    },
  };
}
