// Fetches the signatures of one source's manifests. One that cannot be read is given with its problem, and spoils no other.
import type { Digest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { isObject } from '../../common/json.js';
import { type Descriptor, inlined, MEDIA_TYPES, parseManifest } from '../../oci/manifest.js';
import type { Signing } from '../../trust/judge.js';
import type { SignatureStorage } from '../../trust/policy/policy-types.js';
import {
  COSIGN_PAYLOAD,
  MAX_SIGNATURE_BYTES,
  MAX_SIGNATURES,
  SIGNING_PREDICATE,
  type Signature,
  type SignatureFormat,
} from '../../trust/signature.js';
import { MAX_FILE_BYTES } from '../../trust/small-file.js';
import type { ImageSource } from '../copy/image-source.js';
import { isFlawed, type Referrer, referrersOf, tagFor, taggedIn } from './attachments.js';
import { Lookaside, tooMany, usesAttachments } from './lookaside.js';

const BUNDLE = /^application\/vnd\.dev\.sigstore\.bundle[.+]/;

/** Some clients list a referrer under its config's type, so only a type that says something else rules it out. */
function maySign({ artifactType, annotations }: Referrer): boolean {
  const predicate = isObject(annotations) ? annotations['dev.sigstore.bundle.predicateType'] : undefined;
  const isVague = typeof artifactType !== 'string' || /^$|^application\/vnd\.oci\.empty\./.test(artifactType);
  return (isVague || BUNDLE.test(artifactType)) && (predicate ?? SIGNING_PREDICATE) === SIGNING_PREDICATE;
}

function layersOf(bytes: Buffer): Descriptor[] {
  const document = parseManifest(bytes, "the signature's manifest");
  return 'layers' in document ? document.layers : [];
}

export class SignatureFinder {
  readonly #found = new Map<string, Promise<Signature[]>>();
  /** cosign's signatures of one image mostly sign the same bytes. */
  readonly #blobs = new Map<Digest, Buffer>();
  #spent = 0;

  constructor(
    readonly source: ImageSource,
    readonly storage: SignatureStorage,
    readonly signal: AbortSignal | undefined,
  ) {}

  /** As in podman, registries.d is asked about the place that serves the image, which may be a mirror. */
  get usesAttachments(): boolean {
    const { registry } = this.source.facts;
    return !registry || usesAttachments(this.storage, registry.served);
  }

  signaturesOn(digest: Digest, type: Signing['type']): Promise<Signature[]> {
    const key = `${type} ${digest}`;
    const found = this.#found.get(key) ?? (type === 'signedBy' ? this.#inLookaside(digest) : this.#attached(digest));
    this.#found.set(key, found);
    return found;
  }

  whyNone(type: Signing['type']): string {
    const { registry } = this.source.facts;
    if (type === 'signedBy')
      return registry
        ? `there is none in ${new Lookaside(this.storage, registry.served, 'read')}`
        : 'a file holds none of GPG';
    if (!this.usesAttachments) return 'registries.d has use-sigstore-attachments: false';
    return `there is none in ${registry?.connection.location ?? this.source.facts.name}`;
  }

  #charge(bytes: number): void {
    this.#spent += bytes;
    if (this.#spent > MAX_SIGNATURE_BYTES)
      throw new OvermountError('LIMIT_EXCEEDED', `its signatures are over the limit of ${MAX_SIGNATURE_BYTES} bytes`);
  }

  async #inLookaside(digest: Digest): Promise<Signature[]> {
    const [{ registry }, all] = [this.source.facts, [] as Signature[]];
    if (!registry) return all;
    const lookaside = new Lookaside(this.storage, registry.served, 'read');
    for await (const data of lookaside.read(digest, registry.connection.settings, this.signal)) {
      this.#charge(data.length);
      all.push({ format: 'gpg', digest, data });
    }
    return all;
  }

  async #attached(digest: Digest): Promise<Signature[]> {
    if (!this.usesAttachments) return [];
    const { source, signal } = this;
    const all = await this.#read('cosign', digest, async () => {
      const tagged = await taggedIn(source, tagFor(digest, '.sig'), signal);
      return tagged ? layersOf(tagged.bytes).filter(({ mediaType }) => mediaType === COSIGN_PAYLOAD) : [];
    });
    const referrers = (await referrersOf(source, digest, signal)).filter(maySign);
    if (referrers.length > MAX_SIGNATURES) throw tooMany(digest);
    for (const referrer of referrers) {
      const layers = async () => {
        const bytes = await source.document(
          { mediaType: MEDIA_TYPES.manifest, digest: referrer.digest, size: Number(referrer.size) },
          'manifest',
        );
        this.#charge(bytes.length);
        // The specification gives a bundle's manifest one layer.
        return layersOf(bytes)
          .filter(({ mediaType }) => BUNDLE.test(mediaType))
          .slice(0, 1);
      };
      all.push(...(await this.#read('bundle', digest, layers)));
    }
    return all;
  }

  async #read(format: SignatureFormat, digest: Digest, list: () => Promise<Descriptor[]>): Promise<Signature[]> {
    const all: Signature[] = [];
    const unread = (why: string): void =>
      void all.push({ format, digest, data: Buffer.alloc(0), problem: `it cannot be read: ${why}` });
    const unlessFlawed = (error: unknown) => (isFlawed(error) ? unread(error.message) : Promise.reject(error));
    const layers = (await list().catch(unlessFlawed)) ?? [];
    if (layers.length > MAX_SIGNATURES) throw tooMany(digest);
    for (const layer of layers) {
      if (layer.size > MAX_FILE_BYTES) {
        unread(`it is over the limit of ${MAX_FILE_BYTES} bytes`);
        continue;
      }
      const annotations = format === 'cosign' ? layer.annotations : undefined;
      this.#charge(layer.size + JSON.stringify(annotations ?? '').length);
      const data = await this.#blob(layer).catch(unlessFlawed);
      if (data) all.push({ format, digest, data, annotations });
    }
    return all;
  }

  async #blob(layer: Descriptor): Promise<Buffer> {
    const known = this.#blobs.get(layer.digest) ?? inlined(layer);
    if (known?.length === layer.size) return known;
    const parts: Buffer[] = [];
    for await (const chunk of this.source.blob(layer, this.signal)) parts.push(Buffer.from(chunk));
    const bytes = Buffer.concat(parts);
    this.#blobs.set(layer.digest, bytes);
    return bytes;
  }
}
