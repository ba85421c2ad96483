// Checks an image in the repository against a policy, offline, with the signatures that are stored with it.

import { algorithmOf, type Digest, digestOf, isDigest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { diffIdsOf, parseConfig } from '../../oci/config.js';
import { type Descriptor, parseManifest } from '../../oci/manifest.js';
import { formatReference, type Reference, tryParseReference } from '../../oci/reference.js';
import {
  findRecord,
  type Image,
  jobFolder,
  originsIn,
  readJob,
  resolveName,
  type SignatureRecord,
  signatureRecordsIn,
  storeOf,
} from '../../store/internal.js';
import { evaluatePolicy, needsSignature, type PolicySubject, type SignatureSource } from '../../trust/evaluate.js';
import type { SignaturePolicy } from '../../trust/policy/policy-types.js';
import { dockerRule, prefixesOf, ruleAmong } from '../../trust/policy/scopes.js';
import { policyRefusal, type Signature, type SignatureInfo } from '../../trust/signature.js';
import { deltaTarget } from '../delta/image.js';

/** Why a policy accepts an image. */
export interface VerifyImageResult {
  /** The image that was checked. */
  image: Image;
  /** The full name under which the image was checked, or else its ID. */
  name: string;
  /** The policy's transport that applied: `docker`, or `containers-storage` for an image that was made here. */
  transport: string;
  /** The policy's scope that applied. Empty for the transport's default, and undefined for the policy's default. */
  scope: string | undefined;
  /** The signatures that were accepted. Empty if the scope requires none. */
  signatures: SignatureInfo[];
}

const isDigestOf = (bytes: Buffer, digest: Digest): boolean => digestOf(bytes, algorithmOf(digest)) === digest;

/** Whether each document names the next, and the last one this image's config. */
function leadsTo(
  { documents, deltaConfig }: Pick<SignatureRecord, 'documents' | 'deltaConfig'>,
  config: Buffer,
): boolean {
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

/**
 * Returns a test of whether a chain of indexes and a manifest describes this image. Until a lazy pull has ended, the
 * files come from the table of contents that its own manifest names, so another manifest of the same config fails.
 */
async function chainTestFor(
  image: Image,
): Promise<(chain: Pick<SignatureRecord, 'documents' | 'deltaConfig'>) => boolean> {
  const [store, config] = [storeOf(image), await image.rawConfig()];
  const keyOf = async () => image.layerId && (await findRecord(store, 'layer', image.layerId))?.provisional;
  const key = await keyOf();
  const job = key ? await readJob(jobFolder(store.root, key)) : undefined;
  const isProvisional = Boolean(key && (await keyOf()));
  return (chain) =>
    leadsTo(chain, config) && (!isProvisional || digestOf(chain.documents.at(-1) as Buffer) === job?.manifest);
}

/** Returns the records that describe this image. None does if a layer is writable, or is not listed in the config. */
async function ownRecords(image: Image): Promise<SignatureRecord[]> {
  const [config, layers] = [await image.rawConfig(), await image.layers()];
  const listed = diffIdsOf(parseConfig(config, 'the config'), 'the config');
  const isListed = (digest: Digest | undefined, at: number) =>
    digest && (listed[at] === digest || listed[at]?.startsWith('sha512:'));
  if (listed.length !== layers.length || !layers.every(({ digest }, at) => isListed(digest, at))) return [];
  return [...(await signatureRecordsIn(image.location())).values()].filter(await chainTestFor(image));
}

async function verifyUnder(
  image: Image,
  subject: PolicySubject,
  signal: AbortSignal | undefined,
): Promise<VerifyImageResult> {
  const { reference, rule } = subject;
  const own = rule.requirements.some(needsSignature) ? await ownRecords(image) : [];
  // A name with a digest can be given to any image, so the digest must be shown to be this one's.
  const pinned = reference?.digest;
  const records = own.filter(({ documents }) => !pinned || documents.some((bytes) => isDigestOf(bytes, pinned)));
  const chain = [...new Set(records.flatMap(({ documents }) => documents.map((bytes) => digestOf(bytes))))];
  const kept = records.flatMap(({ signatures }) => signatures.map(({ signature }) => signature));
  const distinct = [
    ...new Map(
      kept.map((each) => [`${each.digest} ${digestOf(each.data)} ${JSON.stringify(each.annotations)}`, each]),
    ).values(),
  ];
  const search: SignatureSource['search'] = (digest, type) => {
    const isWanted = (each: Signature) => each.digest === digest && (each.format === 'gpg') === (type === 'signedBy');
    return [{ signatures: distinct.filter(isWanted), errors: [] }];
  };
  const whyNone = () => `none is kept with the image${reference ? '; pull it again under this policy' : ''}`;
  const signed = await evaluatePolicy(subject, [chain], { search, whyNone }, signal);
  const signatures = signed.flatMap(({ info }) => info ?? []);
  return { image, name: subject.name, transport: rule.transport, scope: rule.scope, signatures };
}

/** The name that a query used, and whether the image has it. `NAME@DIGEST` finds an image whatever the name is. */
async function nameIn(image: Image, query: string | undefined): Promise<[used?: Reference, isOwn?: boolean]> {
  if (query === undefined || isDigest(query) || query === image.id) return [];
  const named = await resolveName(storeOf(image), 'image', query);
  if (!named && image.id.startsWith(query.replace(/^sha256:/, ''))) return [];
  const reference = tryParseReference(named?.name ?? query);
  return [reference?.digest ? { ...reference, tag: undefined } : reference, named !== undefined];
}

/** Whether a digest is that of the image's manifest, or of an index that lists its manifest. */
async function hasDigest(image: Image, digest: Digest): Promise<boolean> {
  const [manifests, indexes, isOwnChain] = [await image.manifests(), await image.indexes(), await chainTestFor(image)];
  const chains = [...manifests.values()].flatMap((own) => [
    [own],
    ...[...indexes.values()].map((index) => [index, own]),
  ]);
  return chains.some((documents) => isDigestOf(documents[0] as Buffer, digest) && isOwnChain({ documents }));
}

function localSubject(policy: SignaturePolicy, image: Image, reference: Reference | undefined): PolicySubject {
  const { root, driver } = storeOf(image);
  const store = `[${driver.name}@${root}]`;
  const within = [`@${image.id}`, ...(reference ? prefixesOf(reference) : [])].map((name) => store + name);
  const rule = ruleAmong(policy, 'containers-storage', [...within, store, `[${root}]`]);
  return { name: reference ? formatReference(reference) : image.id, rule };
}

/** Returns the result for the first name that the policy accepts. If it accepts none, throws the first refusal. */
async function firstToPass(
  policy: SignaturePolicy,
  image: Image,
  names: Reference[],
  advice: string | undefined,
  signal?: AbortSignal,
) {
  const refusals: unknown[] = [];
  for (const reference of names) {
    const subject = { name: formatReference(reference), reference, rule: dockerRule(policy, reference), advice };
    try {
      return await verifyUnder(image, subject, signal);
    } catch (error) {
      if ((error as OvermountError).code !== 'POLICY_REFUSED') throw error;
      refusals.push(error);
    }
  }
  throw refusals[0];
}

/**
 * Anyone can give an image any name, and an old store may not record where it came from, so both are checked. The name
 * in `query` must pass. Unless it passed by a signature or a digest, one of the names that were pulled must pass too.
 */
export async function verifyStored(
  policy: SignaturePolicy,
  image: Image,
  query: string | undefined,
  signal?: AbortSignal,
): Promise<VerifyImageResult> {
  const origins = (await originsIn(image.location())).filter(({ pushed }) => !pushed);
  const pulled = origins.flatMap(({ name }) => tryParseReference(name) ?? []);
  const isLocal = (reference: Reference) => reference.registry === 'localhost' && !dockerRule(policy, reference).scope;
  const hint = pulled.length > 0 ? undefined : 'an image that was made here needs a name in localhost/';
  const [used, isOwn] = await nameIn(image, query);
  const byName = used && !isLocal(used) ? await firstToPass(policy, image, [used], hint, signal) : undefined;
  if (byName?.signatures.length) return byName;
  if (used?.digest && byName?.scope?.endsWith(`@${used.digest}`)) {
    if (pulled.some(({ digest }) => digest === used.digest) || (await hasDigest(image, used.digest))) return byName;
    throw policyRefusal(
      `the signature policy refuses ${byName.name}: the image of that name does not have that digest`,
    );
  }
  let byOrigin: VerifyImageResult;
  if (pulled.length > 0) {
    const advice = used && `${formatReference(used)} was pulled under that name`;
    byOrigin = await firstToPass(policy, image, pulled, advice, signal);
  } else if (byName && isOwn) return byName;
  else {
    const names = used && isOwn ? [used] : (await image.names.list()).flatMap((name) => tryParseReference(name) ?? []);
    const local = names.find(isLocal);
    byOrigin = await (names.length > 0 && !local
      ? firstToPass(policy, image, names, hint, signal)
      : verifyUnder(image, localSubject(policy, image, local), signal));
  }
  return byName && byOrigin.signatures.length === 0 ? byName : byOrigin;
}
