// For a push: where each layer has the files that the image reads at start-up.
import { NO_LIMITS } from '../../common/limits.js';
import { layerTar } from '../../store/layer-tars.js';
import { recordedStartup } from '../../store/lazy/startup.js';
import type { Image } from '../../store/objects/image.js';
import { storeOf } from '../../store/objects/stored-object.js';
import type { ResolvedLayer } from '../../store/records/records.js';
import { STARTUP } from '../../tar/spans/annotations.js';
import { absolute, findStartup } from '../../tar/spans/startup-ranges.js';
import type { LayerIndexOptions } from './options.js';

/** Bottom first, as `chain` is. Empty if there is no list, and then the manifest keeps what it had. */
export async function startupAnnotations(
  image: Image,
  chain: readonly ResolvedLayer[],
  { startup, signal }: LayerIndexOptions & { signal?: AbortSignal | undefined },
): Promise<Record<string, string | undefined>[]> {
  const [store, list] = [storeOf(image), startup ?? (await recordedStartup(image))];
  if (!list) return [];
  const [paths, annotations] = [new Set(list.map(absolute)), [] as Record<string, string | undefined>[]];
  for (const layer of chain.toReversed()) {
    const tar = layerTar(store, layer, store.task({ signal }));
    annotations.unshift({ [STARTUP]: paths.size > 0 ? await findStartup(tar, paths, NO_LIMITS) : undefined });
  }
  return annotations;
}
