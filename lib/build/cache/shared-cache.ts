// Carries cached steps to another machine. They travel as an index of ordinary images, so that any registry takes
// them: one with no layers whose config lists the steps, and one for each chain of layers. Made-up platforms tell them
// apart, and keep anybody from running one.

import { stat } from 'node:fs/promises';
import { ifExists, OvermountError } from '../../common/errors.js';
import { isObject, type JsonObject } from '../../common/json.js';
import { quote } from '../../common/text.js';
import { chainOf } from '../../drivers/index.js';
import { parseConfig } from '../../oci/config.js';
import { parseReference } from '../../oci/reference.js';
import { type CachedStep, configFor, hasObject, isCachedStep, type ResolvedLayer } from '../../store/internal.js';
import { membersOf, pushMembers } from '../../transports/copy/multi-platform.js';
import { pushSettings } from '../../transports/registry/push-settings.js';
import type { CacheLocation } from '../options.js';
import { type BaseImage, pullForBuild } from '../sources/base-image.js';
import { loadUnnamed } from '../sources/named-contexts.js';
import type { BuildState } from '../state.js';

export interface UsedStep {
  place: string;
  step: CachedStep;
}

interface ListedStep extends UsedStep {
  /** The architecture of the image that has its layer. */
  chain: string;
}

const OS = 'overmount-cache';
const LIST = 'steps';
/** In a directory, so that a new cache replaces the last one there. */
const NAME = 'overmount-cache';

const describe = (location: CacheLocation): string =>
  `the cache ${quote('directory' in location ? location.directory : location.reference)}`;

export async function exportCache(
  state: BuildState,
  used: readonly UsedStep[],
  location: CacheLocation,
): Promise<void> {
  const layers = new Map<string, ResolvedLayer>();
  for (const { step } of used) layers.set(step.layer, await state.lease(step.layer));
  const [chains, tops] = [new Map<string, string>(), [] as ResolvedLayer[]];
  // The longest first, so that a layer which lies beneath another needs no image of its own.
  for (const top of [...layers.values()].sort((a, b) => chainOf(b).length - chainOf(a).length)) {
    if (chains.has(top.record.id)) continue;
    for (const { record } of chainOf(top)) chains.set(record.id, `chain${tops.length}`);
    tops.push(top);
  }
  const steps = used.map(({ place, step }) => ({ place, step, chain: chains.get(step.layer) }));
  // With the build's ID, so that no other build has the same images, and removes them under us.
  const partsOf = (top: ResolvedLayer | undefined, fields: JsonObject) => ({
    top,
    config: configFor(top, { os: OS, comment: state.id, ...fields }),
  });
  const images = await state.publishTemporarily([
    partsOf(undefined, { architecture: LIST, steps }),
    ...tops.map((top, at) => partsOf(top, { architecture: `chain${at}` })),
  ]);
  const target =
    'directory' in location
      ? ({ transport: 'oci', path: location.directory, name: NAME } as const)
      : parseReference(location.reference);
  // The keys are for the image. A signed cache could be taken for it.
  const { signBy, signBySigstorePrivateKey, signIdentity, ...unsigned } = state.options;
  const settings = pushSettings(state.repo, { ...unsigned, signal: state.task.signal });
  await pushMembers(await membersOf(state.repo, images), target, settings);
}

/** A cache that is absent or faulty costs time and nothing else, so it is a warning. */
export class SharedCache {
  readonly #state: BuildState;
  readonly #location: CacheLocation;
  #steps: Promise<Map<string, ListedStep[]>> | undefined;
  readonly #chains = new Map<string, Promise<unknown>>();

  constructor(state: BuildState, location: CacheLocation) {
    this.#state = state;
    this.#location = location;
  }

  async has(place: string): Promise<boolean> {
    this.#steps ??= this.#readList();
    return (await this.#steps).has(place);
  }

  /** Brings a step's layer into the repository, with the rest of its chain. */
  async fetch(place: string, key: string): Promise<CachedStep | undefined> {
    const listed =
      (await this.has(place)) && (await this.#steps)?.get(place)?.find(({ step }) => step.keys.includes(key));
    if (!listed) return undefined;
    if (await hasObject(this.#state.store, { kind: 'layer', id: listed.step.layer })) return listed.step;
    if (!this.#chains.has(listed.chain)) this.#chains.set(listed.chain, this.#image(listed.chain));
    await this.#chains.get(listed.chain);
    return listed.step;
  }

  async #readList(): Promise<Map<string, ListedStep[]>> {
    const { steps } = (await this.#image(LIST))?.document ?? {};
    const isListed = (each: unknown): each is ListedStep =>
      isObject(each) && isObject(each.step) && isCachedStep(each.step) && /^chain\d+$/.test(`${each.chain}`);
    const places = new Map<string, ListedStep[]>();
    for (const listed of Array.isArray(steps) ? steps.filter(isListed) : [])
      places.set(listed.place, [...(places.get(listed.place) ?? []), listed]);
    return places;
  }

  async #image(architecture: string): Promise<Pick<BaseImage, 'document'> | undefined> {
    const [state, location, platform] = [this.#state, this.#location, { os: OS, architecture }];
    try {
      if ('directory' in location) {
        if (!(await ifExists(stat(`${location.directory}/index.json`))))
          throw new OvermountError('NOT_FOUND', 'there is none yet');
        return await loadUnnamed(state, location.directory, platform, (images) => images.at(-1));
      }
      const image = await pullForBuild(state, location.reference, platform, false);
      state.temporaryImages.add(image.id);
      await state.holdImage(image.id);
      if (image.layerId !== undefined) await state.lease(image.layerId);
      return { document: parseConfig(await image.rawConfig(), describe(location)) };
    } catch (error) {
      if (!(error instanceof OvermountError) || error.code === 'ABORTED') throw error;
      const reason = error.code === 'PLATFORM_NOT_FOUND' ? "it is an image, or another builder's cache" : error.message;
      state.warn(`${describe(location)} is not used: ${reason}`);
      return undefined;
    }
  }
}
