// Finds or pulls the image that FROM or `--from` names. A name in the repository stands for one platform's image, which
// need not be the platform that a build wants.
import type { Digest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import type { JsonObject } from '../../common/json.js';
import { formatPlatform, hostPlatform, type Platform, platformDistance } from '../../common/platform.js';
import { quote } from '../../common/text.js';
import { parseConfig, platformOf } from '../../oci/config.js';
import { isAttestation, parseManifest } from '../../oci/manifest.js';
import { type Image, noteUse, originsIn, type ResolvedLayer, resolveName } from '../../store/internal.js';
import { pullImage } from '../../transports/registry/pull.js';
import { verifyStoredImage } from '../../transports/signatures/verify-image.js';
import type { BuildState } from '../state.js';

/** What a stage begins with, and what it leaves for a stage that is built on it. */
export interface BaseImage {
  top: ResolvedLayer | undefined;
  document: JsonObject;
  /** A cache key for its files and its config. */
  key: string;
  /** Set if it is an image of the repository. */
  imageId?: string | undefined;
  args?: ReadonlyMap<string, string>;
}

export function emptyImage(platform: Platform | undefined): BaseImage {
  const own = platform ?? hostPlatform();
  return { top: undefined, document: { ...own, config: { WorkingDir: '/' } }, key: formatPlatform(own) };
}

const configOf = async (image: Image): Promise<JsonObject> =>
  parseConfig(await image.rawConfig(), `the config of image ${image.id}`);

/** An image that states no platform runs on any. */
function runsOn(wanted: Platform, config: JsonObject): boolean {
  const own = platformOf(config);
  return !own || platformDistance(wanted, own) < Infinity;
}

/** The manifests that a pull for `wanted` would choose from the indexes that an image came through. */
async function choicesFor(wanted: Platform, image: Image): Promise<Digest[]> {
  const indexes = await image.indexes();
  const choices = [...indexes.values()].flatMap((bytes) => {
    const index = parseManifest(bytes, `an index of image ${image.id}`);
    const entries = ('manifests' in index ? index.manifests : [])
      .filter((entry) => !isAttestation(entry))
      .map(({ digest, platform }) => ({ digest, distance: platform ? platformDistance(wanted, platform) : Infinity }))
      .filter(({ distance }) => distance < Infinity);
    return entries.sort((a, b) => a.distance - b.distance)[0]?.digest ?? [];
  });
  return [...new Set(choices)].filter((digest) => !indexes.has(digest));
}

/** Returns `stored` if it is the image for `wanted`, or else that platform's image from the same index, if it is here. */
async function storedFor({ repo }: BuildState, wanted: Platform, stored: Image): Promise<Image | undefined> {
  const choices = await choicesFor(wanted, stored);
  if (choices.length === 0) return runsOn(wanted, await configOf(stored)) ? stored : undefined;
  const manifests = await stored.manifests();
  if (choices.every((digest) => manifests.has(digest))) return stored;
  // Where its indexes disagree, only the registry knows which of them the name stands for.
  return choices.length === 1 ? (await repo.images.byDigest(choices[0] as Digest))[0] : undefined;
}

/** Whether an image came from a registry under this name, as opposed to being built, loaded or tagged here. */
async function wasPulledAs(image: Image, name: string | undefined): Promise<boolean> {
  return (await originsIn(image.location())).some((origin) => origin.name === name && !origin.pushed);
}

/** With `named`, the image takes the name from whichever image has it. */
export function pullForBuild(state: BuildState, name: string, platform: Platform | undefined, named: boolean) {
  return pullImage(state.repo, name, { ...state.options, platform, signal: state.task.signal }, { named });
}

async function findOrPull(state: BuildState, name: string, platform: Platform | undefined): Promise<Image> {
  const [{ pull }, wanted] = [state.options, platform ?? hostPlatform()];
  // A short name that happens to begin an ID is still a name.
  const isId = /^(sha256:)?[0-9a-f]{12,64}$/.test(name);
  const named = await resolveName(state.store, 'image', name);
  const stored = isId || named || name.includes('@') ? await state.repo.images.find(name) : undefined;
  const wasPulled = stored !== undefined && (await wasPulledAs(stored, named?.name));
  let found: Image | undefined;
  if (stored && isId) found = !platform || runsOn(platform, await configOf(stored)) ? stored : undefined;
  else if (stored) {
    // Like a pull that asks for no platform, take an image of any platform if its name offers no other.
    const isOnlyImage = !platform && (wasPulled || name.includes('@')) && (await stored.indexes()).size === 0;
    found = isOnlyImage ? stored : await storedFor(state, wanted, stored);
  }
  if (found && (isId || pull !== 'always')) {
    await verifyStoredImage(found, name, { ...state.options, signal: state.task.signal });
    return found;
  }
  if (pull !== 'never' && !isId) {
    // A name stays with another platform's image, unless a pull gave it and the host's image arrives.
    const isForHost = platformDistance(hostPlatform(), wanted) === 0;
    return pullForBuild(state, name, platform, !named || found === stored || (wasPulled && isForHost));
  }
  const which = stored ? ` for ${formatPlatform(wanted)}` : '';
  const problem = `no image${which} is known as ${quote(name)}${isId ? '' : ', and pulling is off'}`;
  const own = stored && platformOf(await configOf(stored));
  throw new OvermountError('NOT_FOUND', own ? `${problem}; that name is for ${formatPlatform(own)}` : problem);
}

/** For an image that was taken although it is for another platform, since its name offers no other. */
export function warnIfForeign(state: BuildState, name: string, platform: Platform | undefined, config: JsonObject) {
  const wanted = platform ?? hostPlatform();
  if (!runsOn(wanted, config))
    state.warn(
      `${quote(name)} is for ${formatPlatform(platformOf(config) as Platform)}, not ${formatPlatform(wanted)}`,
    );
}

/** `platform` is undefined unless one was asked for. The image's layers are leased until the build ends. */
export async function resolveBaseImage(
  state: BuildState,
  name: string,
  platform: Platform | undefined,
): Promise<BaseImage> {
  if (name === 'scratch') return emptyImage(platform);
  const image = await findOrPull(state, name, platform);
  await noteUse(state.store, image.id);
  const top = image.layerId === undefined ? undefined : await state.lease(image.layerId);
  if (top && !top.sealed)
    throw new OvermountError('INVALID_LAYER', "that image's top layer is open; save and load it first");
  const document = await configOf(image);
  warnIfForeign(state, name, platform, document);
  return { top, document, key: image.id, imageId: image.id };
}
