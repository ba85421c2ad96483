// Fetches the signatures of a source's manifests. A signature or a location that cannot be read hides no other.
import type { Digest } from '../../common/digest.js';
import { OvermountError, throwIfAborted } from '../../common/errors.js';
import { isObject, parseJson } from '../../common/json.js';
import { type Descriptor, inlined, MEDIA_TYPES, parseManifest } from '../../oci/manifest.js';
import type { FoundSignatures, SignatureRequirement, SignatureSource } from '../../trust/evaluate.js';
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
import type { ImageSource } from '../readers/image-source.js';
import {
  fetchSmall,
  isFlawed,
  MAX_REFERRERS,
  type Referrer,
  referrersIn,
  referrersOf,
  tagFor,
  taggedIn,
} from './attachments.js';
import { Lookaside, sigstoreSignatureIn, tooMany, usesAttachments } from './lookaside.js';

const BUNDLE = /^application\/vnd\.dev\.sigstore\.bundle[.+]/;
/** A location is given up on after this many of its manifests and blobs have failed, each with its retries. */
const MAX_FAILURES = 10;

type Location = 'tag' | 'referrers' | 'lookaside' | 'extension';

/** Where each requirement's signatures are looked for. The second list is read only if the first has no good one. */
const LOCATIONS: Record<SignatureRequirement['type'], Location[][]> = {
  signedBy: [['lookaside'], ['extension']],
  sigstoreSigned: [['tag', 'referrers'], ['lookaside']],
};

/** Some clients list a referrer under its config's type, so only a type that says something else rules it out. */
function mayBeSignature({ artifactType, annotations }: Referrer): boolean {
  const predicate = isObject(annotations) ? annotations['dev.sigstore.bundle.predicateType'] : undefined;
  const isVague = typeof artifactType !== 'string' || /^$|^application\/vnd\.oci\.empty\./.test(artifactType);
  return (isVague || BUNDLE.test(artifactType)) && (predicate ?? SIGNING_PREDICATE) === SIGNING_PREDICATE;
}

function layersOf(bytes: Buffer): Descriptor[] {
  const document = parseManifest(bytes, "the signature's manifest");
  return 'layers' in document ? document.layers : [];
}

export class SignatureFinder implements SignatureSource {
  readonly #found = new Map<string, Promise<FoundSignatures>>();
  /** cosign's signatures of one image mostly sign the same bytes. */
  readonly #blobs = new Map<Digest, Buffer>();
  /** Each location has its own budget, so that one cannot use up another's. */
  readonly #bytesRead: Record<Location, number> = { tag: 0, referrers: 0, lookaside: 0, extension: 0 };
  #hasExtension: Promise<boolean> | undefined;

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

  async *search(digest: Digest, type: SignatureRequirement['type']): AsyncGenerator<FoundSignatures> {
    const isWanted = ({ format }: Signature): boolean => (format === 'gpg') === (type === 'signedBy');
    for (const locations of LOCATIONS[type]) {
      const all: FoundSignatures[] = [];
      for (const location of locations) all.push(await this.#readOnce(location, digest));
      const signatures = all.flatMap((found) => found.signatures).filter(isWanted);
      yield { signatures, errors: all.flatMap((found) => found.errors) };
    }
  }

  /** Returns the signatures of every location, and fails if any location cannot be read. */
  async signaturesOn(digest: Digest, type: SignatureRequirement['type']): Promise<Signature[]> {
    const all: Signature[][] = [];
    for await (const { signatures, errors } of this.search(digest, type)) {
      if (errors.length > 0) throw errors[0];
      all.push(signatures);
    }
    return all.flat();
  }

  whyNone(type: SignatureRequirement['type']): string {
    const { registry } = this.source.facts;
    if (type === 'signedBy')
      return registry
        ? `there is none in ${new Lookaside(this.storage, registry.served, 'read')}`
        : 'a file cannot hold GPG signatures';
    if (!this.usesAttachments) return 'registries.d has use-sigstore-attachments: false';
    return `there is none in ${registry?.connection.location ?? this.source.facts.name}`;
  }

  #readOnce(location: Location, digest: Digest): Promise<FoundSignatures> {
    const read = async (): Promise<FoundSignatures> => {
      const found: FoundSignatures = { signatures: [], errors: [] };
      const readers = {
        tag: this.#readTag,
        referrers: this.#readReferrers,
        lookaside: this.#readLookaside,
        extension: this.#readExtension,
      };
      await readers[location].call(this, digest, found).catch((error) => found.errors.push(error));
      throwIfAborted(this.signal);
      return found;
    };
    const key = `${location} ${digest}`;
    const found = this.#found.get(key) ?? read();
    this.#found.set(key, found);
    return found;
  }

  #count(location: Location, bytes: number): void {
    this.#bytesRead[location] += bytes;
    if (this.#bytesRead[location] > MAX_SIGNATURE_BYTES)
      throw new OvermountError('LIMIT_EXCEEDED', `its signatures are over the limit of ${MAX_SIGNATURE_BYTES} bytes`);
  }

  async #readLookaside(digest: Digest, found: FoundSignatures): Promise<void> {
    const { registry } = this.source.facts;
    if (!registry) return;
    const lookaside = new Lookaside(this.storage, registry.served, 'read');
    for await (const bytes of lookaside.read(digest, registry.connection.settings, this.signal)) {
      this.#count('lookaside', bytes.length);
      // Every file is listed among the GPG signatures, so that a copy carries it along unchanged.
      found.signatures.push({ format: 'gpg', digest, data: bytes });
      const sigstore = sigstoreSignatureIn(bytes, digest);
      if (sigstore) found.signatures.push(sigstore);
    }
  }

  /** OpenShift's registry serves GPG signatures through an API of its own, and says so in a header. */
  async #readExtension(digest: Digest, found: FoundSignatures): Promise<void> {
    const { signal } = this;
    const connection = this.source.facts.registry?.connection;
    if (!connection) return;
    const ping = async (): Promise<boolean> => {
      using response = await connection.call({ method: 'GET', url: '/v2/', expect: [200, 401, 403, 404], signal });
      return response.header('x-registry-supports-signatures') === '1';
    };
    this.#hasExtension ??= ping().catch(() => false);
    if (!(await this.#hasExtension)) return;
    const url = `/extensions/v2/${connection.endpoint.repository}/signatures/${digest}`;
    const reply = await fetchSmall(connection, url, 'application/json', signal);
    if (!reply) return;
    this.#count('extension', reply.bytes.length);
    const list = parseJson(reply.bytes, "the registry's list of signatures", 'INVALID_IMAGE');
    for (const each of isObject(list) && Array.isArray(list.signatures) ? list.signatures : []) {
      if (each?.schemaVersion !== 2 || each.type !== 'atomic' || typeof each.content !== 'string') continue;
      if (found.signatures.length === MAX_SIGNATURES) throw tooMany(digest);
      found.signatures.push({ format: 'gpg', digest, data: Buffer.from(each.content, 'base64') });
    }
  }

  async #readTag(digest: Digest, found: FoundSignatures): Promise<void> {
    if (!this.usesAttachments) return;
    await this.#readLayers('cosign', digest, found, async () => {
      const tagged = await taggedIn(this.source, tagFor(digest, '.sig'), this.signal);
      return tagged ? layersOf(tagged.bytes).filter(({ mediaType }) => mediaType === COSIGN_PAYLOAD) : [];
    });
  }

  async #readReferrers(digest: Digest, found: FoundSignatures): Promise<void> {
    if (!this.usesAttachments) return;
    const { source, signal } = this;
    const referrers = await referrersOf(source, digest, signal).catch(async (error) => {
      // A client that met the same failure of the API may have written the fallback tag.
      found.errors.push(error);
      const tagged = await taggedIn(source, tagFor(digest), signal);
      return ((tagged && referrersIn(tagged.bytes)) ?? []).slice(0, MAX_REFERRERS);
    });
    for (const referrer of referrers.filter(mayBeSignature)) {
      await this.#readLayers('bundle', digest, found, async () => {
        const descriptor = { mediaType: MEDIA_TYPES.manifest, digest: referrer.digest, size: Number(referrer.size) };
        const bytes = await source.document(descriptor, 'manifest');
        this.#count('referrers', bytes.length);
        // The specification gives a bundle's manifest one layer.
        const layer = layersOf(bytes).find(({ mediaType }) => BUNDLE.test(mediaType));
        return layer ? [layer] : [];
      });
    }
  }

  /** Reads the layers of one manifest. A layer that is missing or damaged becomes a signature with a `problem`. */
  async #readLayers(
    format: SignatureFormat,
    digest: Digest,
    found: FoundSignatures,
    list: () => Promise<Descriptor[]>,
  ) {
    const unreadable = (why: string): void =>
      void found.signatures.push({ format, digest, data: Buffer.alloc(0), problem: `it cannot be read: ${why}` });
    const record = (error: unknown): void => {
      if (isFlawed(error)) unreadable(error.message);
      else if (found.errors.push(error) >= MAX_FAILURES || this.signal?.aborted) throw error;
    };
    for (const layer of (await list().catch(record)) ?? []) {
      if (layer.size > MAX_FILE_BYTES) {
        unreadable(`it is over the limit of ${MAX_FILE_BYTES} bytes`);
        continue;
      }
      const annotations = format === 'cosign' ? layer.annotations : undefined;
      this.#count(format === 'cosign' ? 'tag' : 'referrers', layer.size + JSON.stringify(annotations ?? '').length);
      const data = await this.#blob(layer).catch(record);
      if (data) found.signatures.push({ format, digest, data, annotations });
    }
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
