// An OCI layout, in a directory or an archive, as a source.
import { type Digest, verifyBytes } from '../../common/digest.js';
import type { OvermountError } from '../../common/errors.js';
import { checkLimit } from '../../common/limits.js';
import { composeIndex, referrerOf } from '../../oci/compose.js';
import {
  type Descriptor,
  FULL_NAME,
  isManifestType,
  type ManifestFile,
  manifestFile,
  parseManifest,
  REF_NAME,
} from '../../oci/manifest.js';
import { expandReference } from '../../oci/reference.js';
import { ImageSource } from '../readers/image-source.js';
import type { ReadContext } from '../readers/incoming.js';
import type { BlobReader } from '../readers/manifest-reader.js';
import { groupPlatforms, isImageEntry, layoutBlobs, nameOf, readLayoutIndex } from '../readers/oci-reader.js';
import { isFlawed, tagFor } from '../signatures/attachments.js';
import { type FileLocator, formatLocator, select } from './locator.js';

/** The tags that cosign and the distribution spec derive from a manifest's digest. */
const ATTACHMENT_TAG = /^sha(256|512)-[0-9a-f]{64}(\.(sig|att|sbom))?$/;
/** `cosign save` names no entry, and marks those that stand for its tags with the annotation `kind`. */
const COSIGN_KINDS = new Map([
  ['dev.cosignproject.cosign/sigs', '.sig'],
  ['dev.cosignproject.cosign/atts', '.att'],
]);

const cosignEnding = ({ annotations }: Descriptor) => COSIGN_KINDS.get(annotations?.kind ?? '');
const namesOf = ({ annotations = {} }: Descriptor) =>
  [annotations[REF_NAME], annotations[FULL_NAME]].flatMap((each) => each || []);

/** How the manifests of a layout point to each other. */
interface Graph {
  /** By subject. */
  referrers: Map<Digest, Descriptor[]>;
  /** The manifests that an index lists, or whose subject is in the layout. */
  dependents: Set<Digest>;
}

export class LayoutSource {
  /** The entries of index.json. */
  readonly entries: readonly Descriptor[];
  readonly #context: ReadContext;
  readonly #name: string;
  readonly #reader: BlobReader;
  #graph: Promise<Graph> | undefined;

  constructor(context: ReadContext, name: string, entries: readonly Descriptor[]) {
    this.entries = entries;
    this.#context = context;
    this.#name = name;
    this.#reader = layoutBlobs(context);
  }

  /** `chosen` are one manifest or index, or the platforms of one image. */
  async open(chosen: readonly Descriptor[]): Promise<ImageSource> {
    const top = chosen[0] && chosen.length === 1 ? await this.#manifest(chosen[0]) : composeIndex(chosen);
    const saved = this.entries.find(({ annotations }) =>
      annotations?.kind?.startsWith('dev.cosignproject.cosign/image'),
    );
    const tagOf = (entry: Descriptor) =>
      saved && cosignEnding(entry) ? tagFor(saved.digest, cosignEnding(entry)) : entry.annotations?.[REF_NAME];
    const tags = new Map(this.entries.map((entry) => [tagOf(entry), entry]));
    const referrers = async (subject: Digest) => (await this.#readGraph()).referrers.get(subject) ?? [];
    return new ImageSource({ name: this.#name, top, tags, referrers }, this.#reader, this.#context.limits);
  }

  /** Returns the entries that have a name. Without one, it returns all but those that only belong to another. */
  async find(name: string | undefined): Promise<Descriptor[]> {
    const all = this.entries.filter(isImageEntry);
    if (name !== undefined) {
      const [exact, spellings] = [all.filter((entry) => namesOf(entry).includes(name)), expandReference(name)];
      return exact.length > 0 ? exact : all.filter((entry) => spellings.includes(nameOf(entry) ?? ''));
    }
    if (all.length === 1) return all;
    // oras lists every platform and every referrer in index.json.
    const { dependents } = await this.#readGraph();
    const isAttachment = (entry: Descriptor) => cosignEnding(entry) || ATTACHMENT_TAG.test(namesOf(entry)[0] ?? '');
    return all.filter((entry) => !isAttachment(entry) && (namesOf(entry).length > 0 || !dependents.has(entry.digest)));
  }

  async #manifest(entry: Descriptor): Promise<ManifestFile> {
    const bytes = await this.#reader.read(entry, 'manifest');
    verifyBytes(`the manifest ${entry.digest}`, entry.digest, bytes);
    return manifestFile(bytes);
  }

  #readGraph(): Promise<Graph> {
    this.#graph ??= this.#readAllManifests();
    return this.#graph;
  }

  /** An entry need not say that it is a referrer, so only reading every manifest finds them all. */
  async #readAllManifests(): Promise<Graph> {
    const graph: Graph = { referrers: new Map(), dependents: new Set() };
    const queue = new Map(this.entries.map((entry) => [entry.digest, entry]));
    const unnamed = new Set(this.entries.filter((entry) => namesOf(entry).length === 0));
    for (const entry of queue.values()) {
      if (!isManifestType(entry.mediaType)) continue;
      try {
        const file = await this.#manifest(entry);
        const [referrer, document] = [referrerOf(file), parseManifest(file.bytes, `the manifest ${entry.digest}`)];
        if (referrer) {
          if (!graph.referrers.has(referrer.subject)) graph.referrers.set(referrer.subject, []);
          // The layout may keep it under another algorithm than SHA-256.
          graph.referrers.get(referrer.subject)?.push({ ...referrer.entry, digest: entry.digest });
        }
        for (const child of 'manifests' in document ? document.manifests : []) {
          graph.dependents.add(child.digest);
          if (!queue.has(child.digest)) queue.set(child.digest, child);
        }
      } catch (error) {
        if (!isFlawed(error) && (error as OvermountError).code !== 'LIMIT_EXCEEDED') throw error;
        // Another image's flaw, or a platform that was not saved, is no concern of this copy.
        if (unnamed.has(entry))
          this.#context.onWarning?.(
            `${entry.digest} in index.json may be a referrer, and is ignored: ${(error as Error).message}`,
          );
      }
      checkLimit(this.#context.limits, 'images', queue.size, 'the number of images');
      checkLimit(this.#context.limits, 'metadataBytes', this.#context.spent, 'the size of its manifests and configs');
    }
    for (const [subject, entries] of graph.referrers)
      if (queue.has(subject)) for (const { digest } of entries) graph.dependents.add(digest);
    return graph;
  }
}

export async function openLayout(context: ReadContext, locator: FileLocator): Promise<ImageSource> {
  const layout = new LayoutSource(context, formatLocator(locator), await readLayoutIndex(context));
  // One manifest under several names is one image.
  const distinct = new Map((await layout.find(locator.name)).map((entry) => [entry.digest, entry]));
  const groups = groupPlatforms([...distinct.values()], (entry) => namesOf(entry)[0]);
  const images = new Map(groups.map((group) => [group[0], group]));
  const chosen = select(locator, layout.entries.filter(isImageEntry), [...images.keys()], namesOf);
  return layout.open(images.get(chosen) ?? [chosen]);
}
