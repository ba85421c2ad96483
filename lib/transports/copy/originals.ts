// The manifests that an image has, and which of them it goes out with.
import { algorithmOf, type Digest, digestOf } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { formatOf, type ManifestFormat } from '../../oci/compose.js';
import { type Descriptor, type ManifestFile, manifestFile, parseManifest } from '../../oci/manifest.js';
import { type Image, originsOf, storeOf } from '../../store/internal.js';

export interface Original extends ManifestFile {
  config: Descriptor;
  layers: Descriptor[];
  /** False for one that a push has made. */
  cameIn: boolean;
  /** The caller has asked for it, by its digest or by the name that it was pulled under. */
  isNamed: boolean;
  /** The registries' repositories that have had it, the latest first. */
  locations: string[];
}

export const locationOf = (name: string): string => name.replace(/(:[^/@]*)?(@.*)?$/, '');

export const wouldChange = ({ digest }: { digest: Digest }, why: string): OvermountError =>
  new OvermountError('DIGEST_WOULD_CHANGE', `the manifest ${digest} cannot be kept: ${why}`);

export const notKept = (original: Original, { digest }: Descriptor): OvermountError =>
  wouldChange(
    original,
    `the repository lacks its blob ${digest}; pull or load it again with --keep-blobs, or the option keepBlobs`,
  );

/**
 * Best first. One config may have come with several manifests, so the one that was pulled as `name` is best, then one
 * that the destination's repository or registry has had, and then one that came in.
 */
export async function originalsOf(image: Image, name?: string, destination?: string): Promise<Original[]> {
  const [origins, config] = [await originsOf(storeOf(image), image.id), await image.rawConfig()];
  // Release 1 noted no origins, but gave what it pulled the name that it came from.
  const guessed = origins.some(({ pushed }) => !pushed) ? [] : (await image.names.list()).map(locationOf);
  const ranked = [...(await image.manifests()).values()].flatMap((bytes) => {
    const [file, document] = [manifestFile(bytes), parseManifest(bytes, 'a stored manifest')];
    if (!('layers' in document) || document.config.digest !== digestOf(config, algorithmOf(document.config.digest)))
      return [];
    const own = origins.filter(({ manifest }) => manifest === file.digest);
    const seen = own.flatMap((origin) => [locationOf(origin.name), origin.location]);
    const cameIn = own.length === 0 || own.some(({ made }) => !made);
    const isNamed =
      origins.find((origin) => origin.name === name && !origin.pushed)?.manifest === file.digest ||
      !!name?.endsWith(`@${file.digest}`);
    // Each criterion outweighs all that follow it.
    const criteria = [
      isNamed,
      seen.some((each) => each === destination),
      seen.some((each) => each.split('/')[0] === destination?.split('/')[0]),
      cameIn,
    ];
    const score = criteria.reduce((sum, isMet) => 2 * sum + Number(isMet), 0);
    const age = own[0] ? origins.indexOf(own[0]) : origins.length;
    const locations = [...new Set([...seen, ...(cameIn ? guessed : [])])];
    return {
      original: { ...file, config: document.config, layers: document.layers, cameIn, isNamed, locations },
      score,
      age,
    };
  });
  return ranked.sort((a, b) => b.score - a.score || a.age - b.age).map(({ original }) => original);
}

/** Returns an original that lists exactly these blobs, in `format` if that is given. */
export function matchingOriginal(
  originals: readonly Original[],
  layers: readonly { digest: Digest; annotations?: Readonly<Record<string, string | undefined>> | undefined }[],
  format?: ManifestFormat,
) {
  const digests = (all: readonly { digest: Digest }[]): string => all.map(({ digest }) => digest).join();
  const isAnnotatedAlike = (original: Original): boolean =>
    layers.every(({ annotations = {} }, at) =>
      Object.entries(annotations).every(([key, value]) => original.layers[at]?.annotations?.[key] === value),
    );
  return originals.find(
    (each) =>
      digests(each.layers) === digests(layers) &&
      isAnnotatedAlike(each) &&
      (format ?? formatOf(each)) === formatOf(each),
  );
}
