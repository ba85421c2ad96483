// Recompresses the layers of a copy, and rewrites the manifests that list them.
import { type Digest, digestOf } from '../../common/digest.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { isObject, type JsonObject, parseJson } from '../../common/json.js';
import type { Limits } from '../../common/limits.js';
import type { Progress, TaskOptions } from '../../common/progress.js';
import {
  composeManifest,
  describeFile,
  fileOf,
  formatOf,
  referrerOf,
  SOCI_INDEX,
  statedCompression,
} from '../../oci/compose.js';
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
import { verifyLayer } from '../../store/internal.js';
import { indexKindOf, STARTUP } from '../../tar/spans/annotations.js';
import { type LayerForm, type PackedLayer, packLayer } from '../../tar/spans/forms.js';
import { absolute, findStartup } from '../../tar/spans/startup-ranges.js';
import type { ImageSource } from '../readers/image-source.js';
import { MAX_NESTING, readManifest } from '../readers/manifest-reader.js';
import { contentsOf } from './contents.js';
import { withoutIndex } from './layer-form.js';
import { chooseFormat } from './manifest-format.js';
import type { OutgoingBlob, OutgoingImage } from './outgoing.js';
import { Spool } from './spool.js';

interface RepackSettings extends TaskOptions {
  form: Partial<LayerForm>;
  startup?: readonly string[] | undefined;
  limits: Limits;
  onWarning?: ((message: string) => void) | undefined;
}

type Layer = Parameters<typeof composeManifest>[2][number];

/** podman prefers an entry of an index that has this annotation, and takes any other to be gzip. */
const ZSTD = 'io.github.containers.compression.zstd';

/** Points an entry of an index to a rewritten manifest, and drops what was true only of the old one. */
function entryFor(fresh: ManifestFile | undefined, entry: JsonObject): JsonObject {
  if (!fresh) return entry;
  const document = readManifest(fresh.bytes, `the manifest ${fresh.digest}`);
  const isZstd = 'layers' in document && document.layers.some((blob) => statedCompression(blob) === 'zstd');
  const { [ZSTD]: _, [SOCI_INDEX]: __, ...kept } = isObject(entry.annotations) ? entry.annotations : ({} as JsonObject);
  const annotations = isZstd ? { ...kept, [ZSTD]: 'true' } : Object.keys(kept).length > 0 ? kept : undefined;
  return { ...entry, data: undefined, urls: undefined, ...describeFile(fresh), annotations };
}

export class Repacker implements AsyncDisposable {
  readonly #source: ImageSource;
  readonly #settings: RepackSettings;
  readonly #spool: Spool;
  /** The result's manifests and blobs, by digest. */
  readonly #manifests = new Map<Digest, Buffer>();
  readonly #blobs = new Map<Digest, OutgoingBlob['chunks']>();
  /** The result's layers, by the digests of the source's. */
  readonly #layers = new Map<Digest, Layer>();

  constructor(source: ImageSource, settings: RepackSettings) {
    this.#source = source;
    this.#settings = settings;
    this.#spool = new Spool(settings.limits, settings.signal);
  }

  /** The new blobs wait in temporary files, until this is disposed of. Undefined if nothing has to change. */
  async repack(top: ManifestFile): Promise<OutgoingImage | undefined> {
    const [source, fresh] = [this.#source, await this.#document(top, 0)];
    if (fresh === top) return undefined;
    return contentsOf(
      {
        facts: { ...source.facts, inFormat: undefined },
        document: async (descriptor, kind) =>
          this.#manifests.get(descriptor.digest) ?? source.document(descriptor, kind),
        blob: (descriptor, signal) => this.#blobs.get(descriptor.digest)?.(signal) ?? source.blob(descriptor, signal),
      },
      fresh,
      this.#settings.limits,
    );
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#spool[Symbol.asyncDispose]();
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
    const changed = new Map<unknown, ManifestFile>();
    const subjects = new Map<unknown, Digest | undefined>();
    for (const entry of entries.filter((each) => isManifestType(each.mediaType))) {
      const old = manifestFile(await this.#source.document(entry, 'manifest'));
      const fresh = isAttestation(entry) ? old : await this.#document(old, depth + 1);
      this.#manifests.set(fresh.digest, fresh.bytes);
      subjects.set(entry.digest, referrerOf(old)?.subject);
      if (fresh !== old) changed.set(entry.digest, fresh);
    }
    if (changed.size === 0) return file;
    // An attestation or a SOCI index names its manifest in an annotation, and a referrer in its subject.
    const isStale = (entry: Descriptor): boolean =>
      isAttestation(entry) ||
      changed.has(subjects.get(entry.digest)) ||
      (!changed.has(entry.digest) && Object.values(entry.annotations ?? {}).some((value) => changed.has(value)));
    const stale = new Set<unknown>(entries.filter(isStale).map(({ digest }) => digest));
    if (stale.size > 0)
      this.#settings.onWarning?.('the attestations are left out, since they are about the old manifests');
    const old = parseJson(file.bytes, `the manifest ${file.digest}`, 'INVALID_IMAGE') as { manifests: unknown[] };
    const manifests = old.manifests
      .filter(isObject)
      .filter(({ digest }) => !stale.has(digest))
      .map((entry) => entryFor(changed.get(entry.digest), entry));
    const isOci = [...changed.values()].some((each) => formatOf(each) === 'oci');
    return fileOf({ ...old, ...(isOci && { mediaType: MEDIA_TYPES.index }), manifests });
  }

  async #image(file: ManifestFile, manifest: Manifest): Promise<ManifestFile> {
    const [what, { startup }] = [`the config ${manifest.config.digest}`, this.#settings];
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
    const { form, onWarning } = this.#settings;
    // A copy may leave Docker's format, but never turns to it.
    const [original, isIndexed] = [formatOf(file), !!form.index];
    const inputs = { wanted: original === 'oci' ? original : undefined, original, isIndexed, config, onWarning };
    const fresh = composeManifest(chooseFormat(inputs, layers), config, layers, file.bytes);
    this.#blobs.set(digestOf(config), (signal) => this.#source.blob(manifest.config, signal));
    return fresh;
  }

  async #layer(blob: Descriptor, diffId: Digest, paths: Set<string> | undefined): Promise<Layer> {
    const { form, limits, signal } = this.#settings;
    const stated = statedCompression(blob);
    const fits =
      stated === (form.compression ?? stated) && (!form.index || indexKindOf(blob.annotations) === form.index);
    const kept = { digest: blob.digest, size: blob.size, compression: stated };
    // The new manifest has no `data` or `urls` for it, so it is read by its old descriptor.
    if (!this.#blobs.has(blob.digest)) this.#blobs.set(blob.digest, (own) => this.#source.blob(blob, own));
    if (isForeign(blob)) return kept;
    if (blob.mediaType.endsWith('+encrypted')) {
      this.#settings.onWarning?.(`layer ${blob.digest} is encrypted, so it is copied as it is`);
      return { ...kept, mediaType: blob.mediaType };
    }
    const layer = fits ? kept : (this.#layers.get(blob.digest) ?? (await this.#rewrite(blob, diffId)));
    this.#layers.set(blob.digest, layer);
    if (!paths) return layer;
    let ranges: string | undefined;
    const chunks = this.#blobs.get(layer.digest)?.(signal) ?? this.#source.blob(blob, signal);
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
    const { form, limits, signal, onProgress, onWarning } = this.#settings;
    const compression = form.compression ?? 'gzip';
    const open = async () => ({ chunks: this.#source.blob(blob, signal), size: blob.size });
    const task = {
      limits,
      signal,
      onProgress: (progress: Progress) => onProgress?.({ ...progress, phase: 'compress' }),
    };
    let packed: PackedLayer | undefined;
    const [made] = await this.#spool.addLayer({ label: blob.digest, diffId, open }, task, (tar) => {
      packed = packLayer(tar, { ...form, compression }, limits, (reason) => onWarning?.(withoutIndex(diffId, reason)));
      return packed.chunks;
    });
    this.#blobs.set(made.digest, made.chunks);
    return { digest: made.digest, size: made.size, compression, annotations: packed?.annotations };
  }
}
