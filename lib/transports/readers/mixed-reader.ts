// Archives with both manifest.json and index.json, as Docker 25 and containerd write them. The first has one platform
// of each image, and the second may have more, and other names. Where they disagree, manifest.json decides.
import { digestOf } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { formatPlatform, hostPlatform, type Platform, platformDistance } from '../../common/platform.js';
import { type Descriptor, FULL_NAME, REF_NAME } from '../../oci/manifest.js';
import { parseReference } from '../../oci/reference.js';
import { readDockerManifest } from './docker-reader.js';
import { type IncomingImage, type ManifestImage, platformNotFound, type ReadContext } from './incoming.js';
import { type Entry, entryName, findBlob, LayoutReader, readEntries, readOciLayout } from './oci-reader.js';

/** The index is searched once for each platform that manifest.json has, up to this many. */
const MAX_PLATFORMS = 16;
const FLAWS = ['INVALID_IMAGE', 'MISSING_BLOB', 'DIGEST_MISMATCH', 'UNSUPPORTED'];

const isFlaw = (error: unknown): error is OvermountError =>
  error instanceof OvermountError && FLAWS.includes(error.code);

/** A bare `ref.name` is often just the tag of a name that manifest.json has in full. */
function repeatsTag({ annotations = {} }: Descriptor, { names }: IncomingImage): boolean {
  return !annotations[FULL_NAME] && names.some((name) => parseReference(name).tag === annotations[REF_NAME]);
}

class Merger {
  readonly #context: ReadContext;
  readonly #wanted: Platform;
  readonly #reader: LayoutReader;
  readonly #siblingReaders: LayoutReader[];
  /** Every image so far, by its config's digest. */
  readonly #byConfig = new Map<string, IncomingImage[]>();
  readonly #byName = new Map<string | undefined, IncomingImage[]>();
  /** The images of manifest.json that give way to another platform of themselves. */
  readonly #replaced = new Map<IncomingImage, IncomingImage>();
  readonly #images: IncomingImage[];

  constructor(context: ReadContext, listed: IncomingImage[]) {
    this.#context = context;
    this.#wanted = context.platform ?? hostPlatform();
    this.#reader = new LayoutReader(context, this.#wanted);
    this.#images = [...listed];
    const platforms = new Map(
      listed.flatMap(({ platform }) => (platform ? [[formatPlatform(platform), platform]] : [])),
    );
    this.#siblingReaders = [...platforms.values()]
      .filter((platform) => platformDistance(this.#wanted, platform) > 0)
      .slice(0, MAX_PLATFORMS)
      .map((platform) => new LayoutReader(context, platform));
    for (const image of listed) {
      append(this.#byConfig, digestOf(image.config as Buffer), image);
      for (const name of image.names) append(this.#byName, name, image);
    }
  }

  #distance({ platform }: Pick<IncomingImage, 'platform'>): number {
    return platform ? platformDistance(this.#wanted, platform) : 0;
  }

  /** The first of those that suit the wanted platform best. */
  #nearest(images: IncomingImage[]): IncomingImage | undefined {
    let [best] = images;
    for (const image of images) if (best && this.#distance(image) < this.#distance(best)) best = image;
    return best;
  }

  /** containerd writes the manifests of platforms whose layers it does not have. */
  async #isWhole({ layers }: ManifestImage): Promise<boolean> {
    for (const { blob } of layers) if (!(await findBlob(this.#context.archive, blob))) return false;
    return true;
  }

  /** manifest.json has no manifests, so its images take their digests from index.json. */
  async #attachManifest(image: ManifestImage): Promise<void> {
    const bare = this.#byConfig.get(digestOf(image.config))?.filter(({ manifest }) => !manifest) ?? [];
    if (bare.length === 0 || !(await this.#isWhole(image))) return;
    const { manifest, indexes, layers: blobs } = image;
    for (const each of bare) Object.assign(each, { manifest, indexes, blobs });
  }

  async add(entry: Entry): Promise<void> {
    const offered = await this.#reader.images(entry);
    const members = [...offered];
    for (const reader of this.#siblingReaders) members.push(...(await reader.images(entry)));
    const sameConfig = members.flatMap(({ config }) => this.#byConfig.get(digestOf(config)) ?? []);
    for (const image of members) await this.#attachManifest(image);
    const name = sameConfig.some((each) => repeatsTag(entry[0], each)) ? undefined : entryName(this.#context, entry);
    const sameName = this.#byName.get(name) ?? [];
    const related = [...sameName.toReversed(), ...sameConfig];
    const known = this.#nearest(related);
    let winner = known && (this.#replaced.get(known) ?? known);

    for (const image of offered) {
      if (winner && this.#distance(image) >= this.#distance(winner)) {
        if (!this.#byConfig.has(digestOf(image.config)) && sameConfig.length === 0)
          this.#context.onWarning?.(`index.json gives the name ${name} to another image, which is left out`);
        continue;
      }
      if (!(await this.#isWhole(image))) {
        this.#context.onWarning?.(`an image that only index.json lists, ${name ?? entry[0].digest}, lacks a layer`);
        continue;
      }
      winner = { ...image, names: [...new Set(related.flatMap((each) => each.names))] };
      for (const each of related) this.#replaced.set(each, winner);
      append(this.#byConfig, digestOf(image.config), winner);
      this.#images.push(winner);
    }
    if (!winner || name === undefined) return;
    for (const other of sameName) other.names = other.names.filter((each) => each !== name || other === winner);
    if (!winner.names.includes(name)) winner.names.push(name);
  }

  finish(): IncomingImage[] {
    const images = this.#images.filter((image) => !this.#replaced.has(image));
    if (!this.#context.platform || images.some((image) => this.#distance(image) < Infinity)) return images;
    throw platformNotFound(this.#wanted, [...images.flatMap(({ platform }) => platform ?? []), ...this.#reader.others]);
  }
}

function append<K, V>(lists: Map<K, V[]>, key: K, value: V): void {
  if (!lists.get(key)?.push(value)) lists.set(key, [value]);
}

/** Each of the two is enough for some tool, so a flaw in one of them is only a warning. */
export async function readMixed(context: ReadContext): Promise<IncomingImage[]> {
  const leaveOut = (what: string) => (error: unknown) => {
    if (!isFlaw(error)) throw error;
    context.onWarning?.(`${what} is ignored: ${error.message}`);
  };
  let listed: IncomingImage[];
  try {
    listed = await readDockerManifest(context);
  } catch (error) {
    if (!isFlaw(error)) throw error;
    const images = await readOciLayout(context).catch((other) => Promise.reject(isFlaw(other) ? error : other));
    if (images.length === 0) throw error;
    leaveOut('manifest.json')(error);
    return images;
  }
  if (listed.length === 0) return readOciLayout(context);
  const merger = new Merger(context, listed);
  for (const entry of (await readEntries(context).catch(leaveOut('index.json'))) ?? []) {
    await merger.add(entry).catch(leaveOut('an entry of index.json'));
  }
  return merger.finish();
}
