// An OCI directory, an OCI archive or a Docker archive as a destination. It is written in one go, whole or not at all.
import { access, constants, readFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Digest } from '../../common/digest.js';
import { ifExists, OvermountError } from '../../common/errors.js';
import { type TaskOptions, track } from '../../common/progress.js';
import { writeTo } from '../../common/sink.js';
import { quote } from '../../common/text.js';
import { describeFile } from '../../oci/compose.js';
import {
  type Descriptor,
  FULL_NAME,
  isImageManifest,
  type ManifestFile,
  manifestFile,
  parseManifest,
  REF_NAME,
} from '../../oci/manifest.js';
import { formatReference, isShortName, parseReference, tryParseReference } from '../../oci/reference.js';
import { ATTACHMENT, blobPath } from '../readers/oci-reader.js';
import { archiveOf, type Files, ociIndexFiles } from '../writers/layouts.js';
import { writeOciDirectory } from '../writers/oci-directory.js';
import { blobOf, chunksOf, jsonBlob, type OutgoingBlob } from '../writers/outgoing.js';
import type { ImageDestination } from './image-destination.js';
import { type FileLocator, formatLocator } from './locator.js';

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

export class FileDestination implements ImageDestination {
  readonly name: string;
  readonly #locator: FileLocator;
  readonly #annotations: Record<string, string> | undefined;
  readonly #signal: AbortSignal | undefined;
  readonly #files: Files = new Map();
  readonly #attachments = new Map<string, Descriptor>();

  constructor(locator: FileLocator, signal: AbortSignal | undefined) {
    this.name = formatLocator(locator);
    this.#locator = locator;
    this.#annotations = annotationsFor(locator);
    this.#signal = signal;
  }

  async probe(): Promise<void> {
    if (this.#locator.transport !== 'oci') await access(dirname(this.#locator.path), constants.X_OK);
  }

  startOver(): void {
    this.#files.clear();
    this.#attachments.clear();
  }

  async putBlob(blob: OutgoingBlob, _locations: readonly string[], task: TaskOptions): Promise<void> {
    const chunks = () => track(chunksOf(blob), { phase: 'write', id: blob.digest, total: blob.size }, task);
    this.#files.set(blobPath(blob.digest), { ...blob, chunks });
  }

  async putManifest({ bytes }: ManifestFile, digest: Digest): Promise<void> {
    this.#files.set(blobPath(digest), blobOf(bytes));
  }

  /** Gives a manifest one of the tags by which signatures and referrers are found, as in a registry. */
  async attach(tag: string, file: ManifestFile): Promise<void> {
    await this.putManifest(file, file.digest);
    this.#attachments.set(tag, { ...describeFile(file), annotations: { [REF_NAME]: tag, [ATTACHMENT]: 'true' } });
  }

  /** What has such a tag in the directory that is being added to. */
  async attachment(tag: string): Promise<ManifestFile | undefined> {
    const { transport, path } = this.#locator;
    const bytes = transport === 'oci' ? await ifExists(readFile(join(path, 'index.json'))) : undefined;
    const index = bytes && parseManifest(bytes, quote(join(path, 'index.json')));
    const entry =
      index && 'manifests' in index && index.manifests.find(({ annotations }) => annotations?.[REF_NAME] === tag);
    return entry ? manifestFile(await readFile(join(path, blobPath(entry.digest)))) : undefined;
  }

  async commit(top: ManifestFile): Promise<void> {
    const { transport, path } = this.#locator;
    await this.putManifest(top, top.digest);
    const entries = [{ ...describeFile(top), annotations: this.#annotations }, ...this.#attachments.values()];
    // Names are compared as they are spelled, since "V1" and "v1" are two tags.
    const identity = ({ annotations, digest }: Descriptor): string => annotations?.[REF_NAME] ?? digest;
    if (transport === 'oci') return writeOciDirectory(path, this.#files, entries, this.#signal, identity);
    const head = transport === 'docker-archive' ? this.#dockerIndex(top) : [];
    await writeTo(path, archiveOf(new Map([...head, ...ociIndexFiles(entries), ...this.#files])), this.#signal);
  }

  async [Symbol.asyncDispose](): Promise<void> {}

  /** As Docker 25 does, it lists the blobs of an OCI layout. So they stay compressed, and the manifest keeps its digest. */
  #dockerIndex(top: ManifestFile): Files {
    const document = parseManifest(top.bytes, 'the manifest');
    if ('manifests' in document)
      throw new OvermountError(
        'UNSUPPORTED',
        'a docker-archive holds one platform, not an index; use oci-archive, or leave out --all',
      );
    if (!isImageManifest(document))
      throw new OvermountError('NOT_AN_IMAGE', 'a docker-archive holds only images; use oci-archive');
    const item = {
      Config: blobPath(document.config.digest),
      RepoTags: this.#annotations ? [this.#annotations[FULL_NAME]] : [],
      Layers: document.layers.map(({ digest }) => blobPath(digest)),
    };
    return new Map([['manifest.json', jsonBlob([item])]]);
  }
}
