// A copy's source, with its layers written anew in another form.
import type { Digest } from '../../common/digest.js';
import { Digester } from '../../common/digest.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { isObject, parseJson } from '../../common/json.js';
import type { Limits } from '../../common/limits.js';
import type { Progress, TaskOptions } from '../../common/progress.js';
import { toAnonymousFile } from '../../common/sink.js';
import { type Chunks, readRange } from '../../common/source.js';
import { composeManifest, describeFile, formatFor, formatOf, statedCompression } from '../../oci/compose.js';
import { diffIdsOf, parseConfig } from '../../oci/config.js';
import {
  type Descriptor,
  isAttestation,
  isForeign,
  isImageManifest,
  isManifestType,
  type Manifest,
  type ManifestFile,
  MEDIA_TYPES,
  manifestFile,
} from '../../oci/manifest.js';
import { invalidImage } from '../../oci/validate.js';
import { verifyLayer } from '../../store/transactions/seal.js';
import { indexKindOf, STARTUP } from '../../tar/spans/annotations.js';
import { type LayerForm, packLayer } from '../../tar/spans/forms.js';
import { absolute, findStartup } from '../../tar/spans/startup-ranges.js';
import { type BlobReader, ImageSource } from '../copy/image-source.js';
import { MAX_NESTING, readManifest } from '../readers/manifest-reader.js';
import { withoutIndex } from './options.js';

export interface Repacking extends TaskOptions {
  form: Partial<LayerForm>;
  startup?: readonly string[] | undefined;
  limits: Limits;
  onWarning?: ((message: string) => void) | undefined;
  scratchPath(): string;
}

type Layer = Parameters<typeof composeManifest>[2][number];

export class Repacker implements AsyncDisposable {
  readonly #source: ImageSource;
  readonly #how: Repacking;
  readonly #files: AsyncDisposable[] = [];
  /** By the digests that they have now. */
  readonly #manifests = new Map<Digest, Buffer>();
  readonly #blobs = new Map<Digest, () => Chunks>();
  /** By the digests that they had. */
  readonly #layers = new Map<Digest, Layer>();

  constructor(source: ImageSource, how: Repacking) {
    this.#source = source;
    this.#how = how;
  }

  /** The new blobs wait in temporary files, until this is disposed of. Undefined if nothing has to change. */
  async repack(top: ManifestFile): Promise<ImageSource | undefined> {
    const [source, fresh] = [this.#source, await this.#document(top, 0)];
    if (fresh === top) return undefined;
    const reader: BlobReader = {
      has: async () => true,
      read: async (descriptor, kind) => this.#manifests.get(descriptor.digest) ?? source.document(descriptor, kind),
      blob: (descriptor, signal) => this.#blobs.get(descriptor.digest)?.() ?? source.blob(descriptor, signal),
    };
    return new ImageSource({ ...source.facts, top: fresh, isMadeUp: false }, reader, this.#how.limits);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    for (const file of this.#files.splice(0)) await file[Symbol.asyncDispose]();
  }

  async #document(file: ManifestFile, depth: number): Promise<ManifestFile> {
    if (depth > MAX_NESTING) throw invalidImage(`its indexes are nested more than ${MAX_NESTING} deep`);
    const document = readManifest(file.bytes, `the manifest ${file.digest}`);
    if ('manifests' in document) return this.#index(file, document.manifests, depth);
    if (isImageManifest(document)) return this.#image(file, document);
    if (depth > 0) return file;
    throw new OvermountError(
      'NOT_AN_IMAGE',
      `${this.#source.facts.name} is no container image, so it has no layers to rewrite`,
    );
  }

  async #index(file: ManifestFile, entries: Descriptor[], depth: number): Promise<ManifestFile> {
    const changed = new Map<unknown, Descriptor>();
    for (const entry of entries.filter((each) => isManifestType(each.mediaType) && !isAttestation(each))) {
      const old = manifestFile(await this.#source.document(entry, 'manifest'));
      const fresh = await this.#document(old, depth + 1);
      this.#manifests.set(fresh.digest, fresh.bytes);
      if (fresh !== old) changed.set(entry.digest, describeFile(fresh));
    }
    if (changed.size === 0) return file;
    const stale = new Set<unknown>(entries.filter(isAttestation).map(({ digest }) => digest));
    if (stale.size > 0) this.#how.onWarning?.('the attestations are left out, since they are about the old manifests');
    const old = parseJson(file.bytes, `the manifest ${file.digest}`, 'INVALID_IMAGE') as { manifests: unknown[] };
    const manifests = old.manifests
      .filter(isObject)
      .filter(({ digest }) => !stale.has(digest))
      .map((entry) =>
        changed.has(entry.digest) ? { ...entry, data: undefined, ...changed.get(entry.digest) } : entry,
      );
    const isOci = [...changed.values()].some((entry) => formatOf(entry) === 'oci');
    return manifestFile(
      Buffer.from(JSON.stringify({ ...old, ...(isOci && { mediaType: MEDIA_TYPES.index }), manifests })),
    );
  }

  async #image(file: ManifestFile, manifest: Manifest): Promise<ManifestFile> {
    const [what, { startup }] = [`the config ${manifest.config.digest}`, this.#how];
    const config = await this.#source.document(manifest.config, 'config');
    const diffIds = diffIdsOf(parseConfig(config, what), what);
    if (diffIds.length !== manifest.layers.length)
      throw invalidImage(`${what} lists ${diffIds.length} layers, and its manifest ${manifest.layers.length}`);
    const paths = startup && new Set(startup.map(absolute));
    const layers: Layer[] = [];
    for (const [at, blob] of [...manifest.layers.entries()].reverse()) {
      const explain = (error: unknown) =>
        Promise.reject(inContext(error, `layer ${blob.digest}`, { layer: blob.digest }));
      layers.unshift(await this.#layer(blob, diffIds[at] as Digest, paths).catch(explain));
    }
    if (!paths && layers.every(({ digest }, at) => digest === manifest.layers[at]?.digest && !layers[at]?.annotations))
      return file;
    // Other tools drop a layer's annotations when they convert Docker's kind of manifest.
    const usual = this.#how.form.index ? formatFor(parseConfig(config, what)) : formatOf(file);
    const isDocker =
      usual === 'docker' && formatOf(file) === 'docker' && layers.every((each) => each.compression === 'gzip');
    const fresh = composeManifest(isDocker ? 'docker' : 'oci', config, layers, file.bytes);
    this.#blobs.set((readManifest(fresh.bytes, what) as Manifest).config.digest, () =>
      this.#source.blob(manifest.config, this.#how.signal),
    );
    return fresh;
  }

  async #layer(blob: Descriptor, diffId: Digest, paths: Set<string> | undefined): Promise<Layer> {
    const { form, limits, signal } = this.#how;
    const stated = statedCompression(blob);
    const fits =
      stated === (form.compression ?? stated) && (!form.index || indexKindOf(blob.annotations) === form.index);
    const kept = { digest: blob.digest, size: blob.size, compression: stated };
    if (isForeign(blob)) return kept;
    const layer = fits ? kept : (this.#layers.get(blob.digest) ?? (await this.#rewrite(blob, diffId)));
    this.#layers.set(blob.digest, layer);
    if (!paths) return layer;
    let ranges: string | undefined;
    const chunks = this.#blobs.get(layer.digest)?.() ?? this.#source.blob(blob, signal);
    await verifyLayer(
      { label: blob.digest, diffId, open: async () => ({ chunks }) },
      { limits, signal },
      async (tar) => {
        ranges = await findStartup(tar, paths, limits);
      },
    );
    return { ...layer, annotations: { ...(layer as Layer).annotations, [STARTUP]: ranges } };
  }

  async #rewrite(blob: Descriptor, diffId: Digest): Promise<Layer> {
    const { form, limits, signal, onProgress, onWarning, scratchPath } = this.#how;
    const [compression, digester] = [form.compression ?? 'gzip', new Digester()];
    const open = async () => ({ chunks: this.#source.blob(blob, signal), size: blob.size });
    const task = {
      limits,
      signal,
      onProgress: (progress: Progress) => onProgress?.({ ...progress, phase: 'compress' }),
    };
    let annotations: Layer['annotations'];
    await verifyLayer({ label: blob.digest, diffId, open }, task, async (tar) => {
      const packed = packLayer(tar, { ...form, compression }, limits, (reason) =>
        onWarning?.(withoutIndex(diffId, reason)),
      );
      const file = await toAnonymousFile(scratchPath(), digester.tap(packed.chunks), limits, signal);
      this.#files.push(file);
      this.#blobs.set(digester.digest, () => readRange(file, 0));
      annotations = packed.annotations;
    });
    return { digest: digester.digest, size: digester.size, compression, annotations };
  }
}
