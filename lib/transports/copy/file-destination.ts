// An OCI directory, an OCI archive or a Docker archive as a destination. It is written in one go, whole or not at all.
import { access, constants, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Digest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { writeTo } from '../../common/sink.js';
import { quote } from '../../common/text.js';
import { referrerOf } from '../../oci/compose.js';
import { type Descriptor, FULL_NAME, type ManifestFile, manifestFile, REF_NAME } from '../../oci/manifest.js';
import { formatReference, isShortName, parseReference, tryParseReference } from '../../oci/reference.js';
import { asDigest } from '../../oci/validate.js';
import { ATTACHMENT, blobPath } from '../readers/oci-reader.js';
import { UnlistedReferrers } from '../signatures/attachment-writer.js';
import type { ImageDestination, TagUpdate } from './image-destination.js';
import { archiveOf, dockerManifest, Layout } from './layouts.js';
import { type FileLocator, formatLocator } from './locator.js';
import { writeOciDirectory } from './oci-directory.js';

/** The OCI's grammar for `ref.name`. */
const OCI_NAME = /^[A-Za-z0-9]+(?:(?:[-._:@+/]|--|__)[A-Za-z0-9]+)*$/;

function annotationsFor({ transport, name }: FileLocator): Record<string, string> | undefined {
  if (name === undefined) return undefined;
  const refuse = (why: string) =>
    new OvermountError('INVALID_NAME', `${quote(name)} cannot name an image in ${transport}: ${why}`);
  if (transport === 'docker-archive') {
    const reference = parseReference(name);
    if (reference.digest) throw refuse('it has a digest');
    return { [FULL_NAME]: formatReference(reference), [REF_NAME]: formatReference(reference) };
  }
  const reference = tryParseReference(name);
  if (!reference && !OCI_NAME.test(name)) throw refuse('a name is letters and digits, joined by one of - . _ : @ + /');
  // Without the name in full, containerd and Docker would take it for a tag.
  return { ...(reference && !isShortName(name) && { [FULL_NAME]: formatReference(reference) }), [REF_NAME]: name };
}

/** Names are compared as they are spelled, since "V1" and "v1" are two tags. */
const tagOf = ({ annotations }: Descriptor): string | undefined => annotations?.[REF_NAME];

export class FileDestination extends Layout implements ImageDestination {
  readonly name: string;
  /** Docker loads no archive that lacks a layer. */
  readonly needsForeignLayers: boolean;
  readonly #locator: FileLocator;
  readonly #annotations: Record<string, string> | undefined;
  readonly #signal: AbortSignal | undefined;
  readonly #tags = new Map<string, TagUpdate>();
  /** By digest, so that a referrer's subject can be found. */
  readonly #manifests = new Map<Digest, ManifestFile>();
  /** The referrers and their subjects. */
  readonly #linked = new Set<Digest>();
  #unlisted = new UnlistedReferrers();

  constructor(locator: FileLocator, signal: AbortSignal | undefined) {
    super();
    this.name = formatLocator(locator);
    this.needsForeignLayers = locator.transport === 'docker-archive';
    this.#locator = locator;
    this.#annotations = annotationsFor(locator);
    this.#signal = signal;
  }

  async probe(): Promise<void> {
    if (this.#locator.transport !== 'oci') await access(dirname(this.#locator.path), constants.X_OK);
  }

  reset(): void {
    for (const each of [this.blobs, this.#tags, this.#manifests, this.#linked]) each.clear();
    this.entries.length = 0;
    this.#unlisted = new UnlistedReferrers();
  }

  override putManifest(file: ManifestFile, digest: Digest): Promise<void> {
    this.#manifests.set(digest, file);
    return super.putManifest(file, digest);
  }

  putReferrer(file: ManifestFile, digest: Digest): Promise<void> {
    this.#unlisted.add(file, digest);
    this.#linked.add(referrerOf(file)?.subject ?? digest).add(digest);
    return this.putManifest(file, digest);
  }

  /** The update waits for the directory's lock, so that two copies at once keep each other's signatures. */
  async updateTag(tag: string, update: TagUpdate): Promise<void> {
    this.#tags.set(tag, update);
  }

  async commit(top: ManifestFile): Promise<void> {
    const [{ transport, path }, signal] = [this.#locator, this.#signal];
    await this.addEntry(top, this.#annotations);
    await this.#unlisted.list(this);
    if (transport === 'oci') return writeOciDirectory(path, this, signal);
    await this.mergeEntries([]);
    // As Docker 25 does, manifest.json lists the layout's blobs. So they stay compressed, and the digest stays too.
    const names = [this.#annotations?.[FULL_NAME] ?? []].flat();
    const head = transport === 'docker-archive' ? dockerManifest([{ top, names }], blobPath) : [];
    await writeTo(path, archiveOf(new Map([...head, ...this.files()]), signal), signal);
  }

  async [Symbol.asyncDispose](): Promise<void> {}

  /** Also adds the entries for signatures and referrers, which build on those that the directory has. */
  override async mergeEntries(old: readonly Descriptor[]): Promise<Descriptor[]> {
    const tagged = new Map(old.map((entry) => [tagOf(entry), entry.digest]));
    for (const [tag, update] of this.#tags) {
      const digest = tagged.get(tag);
      const path = digest && join(this.#locator.path, blobPath(asDigest(`the digest of ${tag}`, digest)));
      const file = await update(path ? manifestFile(await readFile(path)) : undefined);
      if (file) await this.addEntry(file, { [REF_NAME]: tag, [ATTACHMENT]: 'true' });
    }
    // oras finds a manifest by its digest only if index.json lists it.
    const listed = new Set(this.replaceEntries(old, tagOf).map(({ digest }) => digest));
    for (const [digest, file] of this.#manifests)
      if (this.#linked.has(digest) && !listed.has(digest)) await this.addEntry(file, { [ATTACHMENT]: 'true' });
    return this.replaceEntries(old, tagOf);
  }
}
