// Whether a policy accepts an image that is in the repository. It reads no network.
import { algorithmOf, type Digest, digestOf, isDigest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { diffIdsOf, parseConfig } from '../../oci/config.js';
import { type Descriptor, parseManifest } from '../../oci/manifest.js';
import { formatReference, type Reference, tryParseReference } from '../../oci/reference.js';
import type { Image } from '../../store/objects/image.js';
import { storeOf } from '../../store/objects/stored-object.js';
import { type SignatureRecord, signatureRecordsIn } from '../../store/records/kept-signatures.js';
import { resolveName } from '../../store/records/names.js';
import { originsIn } from '../../store/records/origins.js';
import { type Case, isSigning, judge, type Signing } from '../../trust/judge.js';
import type { SignaturePolicy } from '../../trust/policy/policy-types.js';
import { dockerRule, prefixesOf, ruleAmong } from '../../trust/policy/scopes.js';
import type { Signature, SignatureInfo } from '../../trust/signature.js';
import { deltaTarget } from '../delta/delta-image.js';

/** Why a policy accepts an image. */
export interface Verification {
  image: Image;
  /** The name under which it was judged, in full, or else its ID. */
  name: string;
  /** `docker`, or `containers-storage` for an image that was made here. */
  transport: string;
  /** Empty for the transport's default, and undefined for the policy's. */
  scope: string | undefined;
  /** Those that were accepted. Empty if the scope asks for none. */
  signatures: SignatureInfo[];
}

const isDigestOf = (bytes: Buffer, digest: Digest): boolean => digestOf(bytes, algorithmOf(digest)) === digest;

/** Whether each document names the next, and the last one this image's config. */
function leadsTo({ documents, deltaConfig }: SignatureRecord, config: Buffer): boolean {
  try {
    let layers: Descriptor[] | undefined;
    for (const [at, bytes] of documents.entries()) {
      const [document, next] = [parseManifest(bytes, 'a kept manifest'), documents[at + 1]];
      const named = 'manifests' in document ? document.manifests : [document.config];
      if ('manifests' in document !== (next !== undefined)) return false;
      if (!named.some(({ digest }) => isDigestOf(next ?? deltaConfig ?? config, digest))) return false;
      if ('layers' in document) ({ layers } = document);
    }
    return !!layers && (!deltaConfig || deltaTarget(deltaConfig, layers.length)?.config.equals(config) === true);
  } catch (error) {
    if (error instanceof OvermountError) return false;
    throw error;
  }
}

/** The records that are truly about this image. An open layer, or one that the config does not list, is signed by none. */
async function soundRecords(image: Image): Promise<SignatureRecord[]> {
  const [config, layers] = [await image.rawConfig(), await image.layers()];
  const listed = diffIdsOf(parseConfig(config, 'the config'), 'the config');
  const isListed = (digest: Digest | undefined, at: number) =>
    digest && (listed[at] === digest || listed[at]?.startsWith('sha512:'));
  if (listed.length !== layers.length || !layers.every(({ digest }, at) => isListed(digest, at))) return [];
  return [...(await signatureRecordsIn(image.location())).values()].filter((record) => leadsTo(record, config));
}

async function judgeKept(image: Image, subject: Case, signal: AbortSignal | undefined): Promise<Verification> {
  const { reference, rule } = subject;
  const sound = rule.requirements.some(isSigning) ? await soundRecords(image) : [];
  // A name with a digest can be given to any image, so the digest must be shown to be this one's.
  const pinned = reference?.digest;
  const records = sound.filter(({ documents }) => !pinned || documents.some((bytes) => isDigestOf(bytes, pinned)));
  const chain = [...new Set(records.flatMap(({ documents }) => documents.map((bytes) => digestOf(bytes))))];
  const kept = records.flatMap(({ signatures }) => signatures.map(({ signature }) => signature));
  const distinct = [
    ...new Map(
      kept.map((each) => [`${each.digest} ${digestOf(each.data)} ${JSON.stringify(each.annotations)}`, each]),
    ).values(),
  ];
  const signaturesOn = async (digest: Digest, type: Signing['type']): Promise<Signature[]> =>
    distinct.filter((each) => each.digest === digest && (each.format === 'gpg') === (type === 'signedBy'));
  const whyNone = () => `none is kept with the image${reference ? '; pull it again under this policy' : ''}`;
  const signed = await judge(subject, { chains: [chain], signaturesOn, whyNone }, signal);
  const signatures = signed.flatMap(({ info }) => info ?? []);
  return { image, name: subject.name, transport: rule.transport, scope: rule.scope, signatures };
}

/** The name that a query used. Undefined for an ID, and for a digest alone. */
async function nameIn(image: Image, query: string | undefined): Promise<Reference | undefined> {
  if (query === undefined || isDigest(query) || query === image.id) return undefined;
  const named = await resolveName(storeOf(image), 'image', query);
  if (!named && image.id.startsWith(query.replace(/^sha256:/, ''))) return undefined;
  const reference = tryParseReference(named?.name ?? query);
  return reference?.digest ? { ...reference, tag: undefined } : reference;
}

function localCase(policy: SignaturePolicy, image: Image, reference: Reference | undefined): Case {
  const { root, driver } = storeOf(image);
  const store = `[${driver.name}@${root}]`;
  const within = [`@${image.id}`, ...(reference ? prefixesOf(reference) : [])].map((name) => store + name);
  const rule = ruleAmong(policy, 'containers-storage', [...within, store, `[${root}]`]);
  return { name: reference ? formatReference(reference) : image.id, rule };
}

/**
 * Anyone can give an image any name, and its past may have been forgotten, so both count: the name that is used must
 * pass, and unless that took a signature, so must one of the names under which the image was pulled.
 */
export async function verifyStored(
  policy: SignaturePolicy,
  image: Image,
  query: string | undefined,
  signal?: AbortSignal,
) {
  const origins = (await originsIn(image.location())).filter(({ pushed }) => !pushed);
  const pulled = origins.flatMap(({ name }) => tryParseReference(name) ?? []);
  const isLocal = (reference: Reference) => reference.registry === 'localhost' && !dockerRule(policy, reference).scope;
  const firstToPass = async (references: Reference[], advice?: string): Promise<Verification> => {
    const refusals: unknown[] = [];
    for (const reference of references) {
      const subject = { name: formatReference(reference), reference, rule: dockerRule(policy, reference), advice };
      try {
        return await judgeKept(image, subject, signal);
      } catch (error) {
        if ((error as OvermountError).code !== 'POLICY_REFUSED') throw error;
        refusals.push(error);
      }
    }
    throw refusals[0];
  };
  const hint = pulled.length > 0 ? undefined : 'an image that was made here needs a name in localhost/';
  const used = await nameIn(image, query);
  const byName = used && !isLocal(used) ? await firstToPass([used], hint) : undefined;
  if (byName?.signatures.length) return byName;
  if (pulled.length > 0) {
    const byOrigin = await firstToPass(pulled, used && `${formatReference(used)} was pulled under that name`);
    return byName && byOrigin.signatures.length === 0 ? byName : byOrigin;
  }
  if (byName) return byName;
  const names = used ? [used] : (await image.names.list()).flatMap((name) => tryParseReference(name) ?? []);
  const local = names.find(isLocal);
  return names.length > 0 && !local
    ? firstToPass(names, hint)
    : judgeKept(image, localCase(policy, image, local), signal);
}
