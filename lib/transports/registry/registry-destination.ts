// One repository of a registry, as a destination.
import type { Digest } from '../../common/digest.js';
import { abortable } from '../../common/errors.js';
import { type Progress, type TaskOptions, track } from '../../common/progress.js';
import { referrerOf } from '../../oci/compose.js';
import { isIndexType, type ManifestFile } from '../../oci/manifest.js';
import { canonicalRegistry, formatReference, type Reference } from '../../oci/reference.js';
import type { ImageDestination, TagUpdate } from '../copy/image-destination.js';
import type { OutgoingBlob } from '../copy/outgoing.js';
import { UnlistedReferrers } from '../signatures/attachment-writer.js';
import { fetchReferrers, fetchTag } from '../signatures/attachments.js';
import { connect } from './connect.js';
import type { ChunkedUploadOptions, RegistryOptions } from './options.js';
import { BlobUpload } from './protocol/blob-upload.js';
import type { Connection } from './protocol/connection.js';
import { hasBlob, isIndexAt, mountBlob, sendManifest } from './protocol/sending.js';

const MAX_MOUNTS_TRIED = 3;

export class RegistryDestination implements ImageDestination {
  readonly name: string;
  readonly reference: Reference;
  readonly connection: Connection;
  readonly #signal: AbortSignal | undefined;
  readonly #retained: AsyncDisposable;
  readonly #closing = new AbortController();
  #unlisted = new UnlistedReferrers();
  #wasIndex: Promise<boolean> | undefined;

  private constructor(reference: Reference, connection: Connection, signal: AbortSignal | undefined) {
    this.name = formatReference(reference);
    this.reference = reference;
    this.connection = connection;
    this.#signal = signal;
    this.#retained = connection.retain();
  }

  static async open(
    reference: Reference,
    options: RegistryOptions & ChunkedUploadOptions & TaskOptions,
  ): Promise<RegistryDestination> {
    const connection = await connect(reference, formatReference(reference), 'pull,push', options);
    return new RegistryDestination(reference, connection, options.signal);
  }

  /** Asks now what `commit` needs to know, so that connecting and logging in overlap with the opening of a source. */
  lookAhead(): this {
    const { tag } = this.reference;
    if (tag && this.connection.settings.onWarning)
      this.#wasIndex = isIndexAt(this.connection, tag, this.#closing.signal).catch(() => false);
    return this;
  }

  async probe(): Promise<void> {
    await using upload = new BlobUpload(this.connection, this.#signal);
    await upload.begin();
  }

  reset(): void {
    this.#unlisted = new UnlistedReferrers();
  }

  /** Whether it has a blob, or has now been given it from one of `locations` that is in the same registry. */
  async obtain(digest: Digest, locations: readonly string[], signal: AbortSignal | undefined): Promise<boolean> {
    if (await hasBlob(this.connection, digest, signal)) return true;
    const { registry, repository } = this.reference;
    const sources = locations.flatMap((location) => {
      const [, host = '', path = repository] = /^([^/]+)\/(.+)$/.exec(location) ?? [];
      return canonicalRegistry(host) === canonicalRegistry(registry) && path !== repository ? path : [];
    });
    for (const from of [...new Set(sources)].slice(0, MAX_MOUNTS_TRIED))
      if (await mountBlob(this.connection, digest, from, signal)) return true;
    return false;
  }

  /** Uploads a blob without asking whether it is there. The caller reports the final progress. */
  async upload(blob: OutgoingBlob, id: string, { signal, onProgress }: TaskOptions, begun?: BlobUpload): Promise<void> {
    const report = (progress: Progress): void => onProgress?.({ ...progress, done: false });
    const chunks = () => track(blob.chunks(signal), { phase: 'upload', id, total: blob.size }, { onProgress: report });
    await (begun ?? new BlobUpload(this.connection, signal)).send({ ...blob, chunks });
  }

  async putBlob(blob: OutgoingBlob, task: TaskOptions): Promise<void> {
    const skipped = await this.obtain(blob.digest, blob.locations ?? [], task.signal);
    if (!skipped) await this.upload(blob, blob.digest, task);
    task.onProgress?.(uploaded(blob.digest, blob.size, skipped));
  }

  /** A registry that has the referrers API answers with the subject under which it has listed the manifest. */
  async putManifest(file: ManifestFile, digest: Digest): Promise<void> {
    const { subject } = await sendManifest(this.connection, digest, file, this.#signal);
    if (subject === undefined) this.#unlisted.add(file, digest);
  }

  /** The distribution spec wants every manifest that has a subject to be listed, so `putManifest` sees to that. */
  putReferrer(file: ManifestFile, digest: Digest): Promise<void> {
    return this.putManifest(file, digest);
  }

  /** Only a 404 means that there is no such tag, since whatever else is there would be replaced. */
  async updateTag(tag: string, update: TagUpdate): Promise<void> {
    const file = await update(await fetchTag(this.connection, tag, this.#signal));
    if (file) await sendManifest(this.connection, tag, file, this.#signal);
  }

  async commit(top: ManifestFile): Promise<void> {
    const { tag, digest } = this.reference;
    if (referrerOf(top)) await this.putManifest(top, digest ?? top.digest);
    // Some registries have the API, and yet send no header.
    await this.#unlisted.list(
      this,
      async (subject) => !!(await fetchReferrers(this.connection, subject, this.#signal)),
    );
    const mayNarrow = tag && !isIndexType(top.mediaType) && this.connection.settings.onWarning;
    if (mayNarrow && (await abortable(this.#wasIndex ?? isIndexAt(this.connection, tag, this.#signal), this.#signal))) {
      const problem = `${this.name} is an index, and is being replaced by the image of one platform`;
      this.connection.warn(`${problem}; to keep them all, use copy --all or push-index`);
    }
    await sendManifest(this.connection, tag ?? digest ?? top.digest, top, this.#signal);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    this.#closing.abort();
    await this.#wasIndex;
    await this.#retained[Symbol.asyncDispose]();
  }
}

/** A blob is done only once the registry has said so. */
export function uploaded(id: string, total: number, skipped: boolean): Progress {
  return { phase: 'upload', id, total, bytes: skipped ? 0 : total, done: true, ...(skipped && { skipped }) };
}
