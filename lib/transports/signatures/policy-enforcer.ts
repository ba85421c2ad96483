// Enforces a policy on an image that is being pulled, copied or loaded, before any of its layers is read.
import { realpath, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { type Digest, digestOf } from '../../common/digest.js';
import { ifExists, OvermountError } from '../../common/errors.js';
import { fsPath } from '../../common/expect.js';
import { decodeName, quote } from '../../common/text.js';
import { isManifestType, type ManifestFile, parseManifest } from '../../oci/manifest.js';
import { formatReference, type Reference } from '../../oci/reference.js';
import {
  checkNotRejected,
  checkUnsigned,
  evaluatePolicy,
  needsSignature,
  type PolicySubject,
} from '../../trust/evaluate.js';
import type { SignaturePolicy, SignatureStorage } from '../../trust/policy/policy-types.js';
import { dockerRule, pathScopes, ruleAmong } from '../../trust/policy/scopes.js';
import type { Signed } from '../../trust/signature.js';
import { parseStrictJson } from '../../trust/strict-json.js';
import type { FileLocator, Locator } from '../copy/locator.js';
import type { ImageArchive } from '../readers/image-archive.js';
import type { ImageSource } from '../readers/image-source.js';

type Manifests = ReadonlyMap<Digest, ManifestFile>;

const INDEX_KEYS = ['schemaVersion', 'mediaType', 'artifactType', 'manifests', 'subject', 'annotations'];
const ENTRY_KEYS = ['mediaType', 'artifactType', 'digest', 'size', 'platform', 'annotations', 'urls', 'data'];

/** Whether every client finds just `count` entries in an index, and the same ones. Go takes `Digest` for `digest`. */
function listsOnly(bytes: Buffer, count: number): boolean {
  const hasOnly = (object: object, keys: string[]) => Object.keys(object).every((key) => keys.includes(key));
  try {
    const index = parseStrictJson(bytes, 'the index', 'INVALID_IMAGE') as { manifests: object[] };
    const { manifests } = index;
    return (
      hasOnly(index, INDEX_KEYS) && manifests.length === count && manifests.every((each) => hasOnly(each, ENTRY_KEYS))
    );
  } catch (error) {
    if (error instanceof OvermountError) return false;
    throw error;
  }
}

const isDirectory = async (path: string): Promise<boolean | undefined> =>
  (await ifExists(stat(fsPath(path))))?.isDirectory();

/**
 * For each manifest beneath `top`, the digests that lead to it. An index that lists nothing, or has more than plain
 * entries for manifests, is content of its own, and must be signed like a manifest. Each manifest has one chain, the
 * first that reaches it.
 */
function chainsBeneath(top: ManifestFile, manifests: Manifests): Digest[][] {
  const visited = new Set<Digest>();
  function visit({ bytes, digest }: ManifestFile, above: Digest[]): Digest[][] {
    if (visited.has(digest)) return [];
    visited.add(digest);
    const [document, chain] = [parseManifest(bytes, `the manifest ${digest}`), [...above, digest]];
    const listed = 'manifests' in document ? document.manifests : [];
    const children = listed.flatMap((each) => (isManifestType(each.mediaType) && manifests.get(each.digest)) || []);
    const isContent = children.length === 0 || !listsOnly(bytes, children.length);
    return [...(isContent ? [chain] : []), ...children.flatMap((child) => visit(child, chain))];
  }
  return visit(top, []);
}

export class PolicyEnforcer {
  constructor(
    readonly policy: SignaturePolicy,
    readonly storage: () => Promise<SignatureStorage>,
    readonly signal: AbortSignal | undefined,
  ) {}

  /** The name that was asked for decides, wherever a mirror or a `location` leads. */
  #registrySubject(reference: Reference): PolicySubject {
    return { name: formatReference(reference), reference, rule: dockerRule(this.policy, reference) };
  }

  async #fileSubject(transport: string, path: string | undefined): Promise<PolicySubject> {
    const found = path === undefined ? undefined : await ifExists(realpath(fsPath(path), 'buffer'));
    const real = found ? decodeName(found) : path && resolve(path);
    const name = real === undefined ? `this ${transport}` : `${transport}:${quote(real)}`;
    return { name, rule: ruleAmong(this.policy, transport, real === undefined ? [] : pathScopes(real)) };
  }

  /** Each transport reads both directories and tars, so the policy's transport depends on what is at the path. */
  async #locatorSubject({ transport, path }: FileLocator): Promise<PolicySubject> {
    const isLayout = (await isDirectory(path)) ?? transport === 'oci';
    return this.#fileSubject(isLayout ? 'oci' : transport === 'oci' ? 'oci-archive' : transport, path);
  }

  /** Refuses a name whose scope rejects every image, so that its registry is never asked. */
  readonly checkName = (reference: Reference): void => checkNotRejected(this.#registrySubject(reference));

  /** Refuses a file whose scope rejects every image, before the file is opened. */
  async checkPath(locator: Locator): Promise<void> {
    if (locator.transport !== 'docker') checkNotRejected(await this.#locatorSubject(locator));
  }

  /** `locator` is needed where the source is a file. */
  async #verify(source: ImageSource, chains: Digest[][], locator?: Locator): Promise<Signed[]> {
    const subject =
      locator && locator.transport !== 'docker'
        ? await this.#locatorSubject(locator)
        : this.#registrySubject(source.facts.registry?.asked as Reference);
    checkNotRejected(subject);
    if (!subject.rule.requirements.some(needsSignature)) return [];
    const finder = new (await import('./signature-finder.js')).SignatureFinder(
      source,
      await this.storage(),
      this.signal,
    );
    return evaluatePolicy(subject, chains, finder, this.signal);
  }

  /** `documents` are the indexes that led to one image, and then its manifest. Returns the signatures examined. */
  verifyImage(source: ImageSource, documents: readonly Buffer[]): Promise<Signed[]> {
    return this.#verify(source, [documents.map((bytes) => digestOf(bytes))]);
  }

  /** Verifies `top` and every manifest beneath it, for a copy. `indexes` are those that led to `top`. */
  async verifyAll(
    source: ImageSource,
    locator: Locator,
    indexes: readonly Buffer[],
    top: ManifestFile,
    manifests: Manifests,
  ) {
    const above = indexes.map((bytes) => digestOf(bytes));
    await this.#verify(
      source,
      chainsBeneath(top, manifests).map((chain) => [...above, ...chain]),
      locator,
    );
  }

  /**
   * Checks a load or an import, which reads no signatures. An archive in both Docker's and OCI's format is checked as the
   * formats that the policy has a scope for, and passes if either accepts it.
   */
  async verifyUnsigned(path: string | undefined, archive: ImageArchive | undefined): Promise<void> {
    const has = async (...names: string[]) =>
      (await Promise.all(names.map((name) => archive?.find(name)))).some(Boolean);
    const isLayout = path !== undefined && (await isDirectory(path));
    const archives = [
      (await has('manifest.json', 'repositories')) && 'docker-archive',
      (await has('index.json')) && 'oci-archive',
    ];
    const transports = !archive ? ['tarball'] : isLayout ? ['oci'] : archives.filter((each) => each !== false);
    const all = await Promise.all(transports.map((transport) => this.#fileSubject(transport, path)));
    const scoped = all.filter(({ rule }) => rule.scope !== undefined);
    const subjects = scoped.length > 0 ? scoped : all;
    const isOpen = ({ rule }: PolicySubject) =>
      rule.requirements.every(({ type }) => type === 'insecureAcceptAnything');
    // With no index at all, it is no image archive, and the reader says so.
    if (subjects[0] && !subjects.some(isOpen)) checkUnsigned(subjects[0], 'only pull and copy read signatures');
  }
}
