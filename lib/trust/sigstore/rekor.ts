// Verifies that a signature is in a Rekor transparency log. The proofs come with the signature, so no log is contacted.
import { createHash } from 'node:crypto';
import type { TransparencyLogEntry } from '../../common/bundled/sigstore-js.js';
import { parseJson } from '../../common/json.js';
import { quote } from '../../common/text.js';
import { policyRefusal } from '../signature.js';
import { pemBlocks } from '../small-file.js';
import type { Envelope } from './envelope.js';
import { derOf, isSignedBy, sha256 } from './keys.js';
import { isValidAt, type Log } from './trusted-root.js';

/** The limit of Go's parser for signed notes. */
const MAX_CHECKPOINT_SIGNATURES = 100;

const fromBase64 = (text: string): Buffer => Buffer.from(text, 'base64');
const fromPem = (text: string) => pemBlocks({ bytes: fromBase64(text), what: "its log entry's key" })[0].der;

/** What a log entry records of a signature. `signer` is a certificate or a public key, in DER. */
interface Logged {
  signature: Buffer;
  signer: Buffer;
  hash: { algorithm: string; value: string } | { algorithm: string; digest: string };
}

// biome-ignore lint/suspicious/noExplicitAny: A missing field throws, which refuses the signature as malformed.
type Json = any;

const v1 = (hash: Json, signature: string, signer: string): Logged => ({
  hash,
  signature: fromBase64(signature),
  signer: fromPem(signer),
});
const v2 = (hash: Json, { content, verifier }: Json): Logged => ({
  hash,
  signature: fromBase64(content),
  signer: fromBase64((verifier.x509Certificate ?? verifier.publicKey).rawBytes),
});

const ENTRY_TYPES: Record<string, (spec: Json) => Logged> = {
  'hashedrekord 0.0.1': ({ data, signature }) => v1(data.hash, signature.content, signature.publicKey.content),
  'dsse 0.0.1': ({ payloadHash, signatures: [first] }) => v1(payloadHash, first.signature, first.verifier),
  'intoto 0.0.2': ({ content: { payloadHash, envelope } }) => {
    const [{ sig, publicKey }] = envelope.signatures;
    // This type encodes the signature in base64 twice.
    return v1(payloadHash, `${fromBase64(sig)}`, publicKey);
  },
  'hashedrekord 0.0.2': ({ hashedRekordV002: { data, signature } }) => v2(data, signature),
  // Rekor 2 has retired this type, but earlier clients wrote it.
  'dsse 0.0.2': ({ dsseV002: { payloadHash, signatures } }) => v2(payloadHash, signatures[0]),
};

function verifyBody({ canonicalizedBody }: TransparencyLogEntry, envelope: Envelope, signer: Buffer): void {
  const { kind, apiVersion, spec } = parseJson(canonicalizedBody, 'its log entry', 'POLICY_REFUSED') as Json;
  const type = `${kind} ${apiVersion}`;
  const logged = ENTRY_TYPES[type]?.(spec);
  if (!logged) throw policyRefusal(`its log entry has the unknown type ${quote(type)}`);
  if (!logged.signer.equals(signer)) throw policyRefusal('its log entry is for another signer');
  if (!logged.signature.equals(envelope.signature)) throw policyRefusal('its log entry has a signature mismatch');
  const { hash } = logged;
  const [, bits] = /^(?:sha|SHA2_)(256|384|512)$/.exec(hash.algorithm) ?? [];
  // A hashedrekord has the hash of the signed bytes, which for DSSE are the pre-authentication encoding.
  const content = kind === 'hashedrekord' ? envelope.signed : envelope.payload;
  const digest = 'value' in hash ? Buffer.from(hash.value, 'hex') : fromBase64(hash.digest);
  if (!bits || !createHash(`sha${bits}`).update(content).digest().equals(digest))
    throw policyRefusal('its log entry has a digest mismatch');
}

/** Whether the log made the entry's signed entry timestamp, its promise to include the entry. */
function isPromisedBy({ key }: Log, entry: TransparencyLogEntry): boolean {
  // With its keys in this order, this is canonical JSON.
  const promise = JSON.stringify({
    body: entry.canonicalizedBody.toString('base64'),
    integratedTime: Number(entry.integratedTime),
    logID: entry.logId?.keyId.toString('hex'),
    logIndex: Number(entry.logIndex),
  });
  return isSignedBy(key, Buffer.from(promise), entry.inclusionPromise?.signedEntryTimestamp ?? Buffer.alloc(0));
}

/** The 4 bytes that identify a key in a signed note. Rekor 1 always uses the first form; see c2sp.org/signed-note. */
function keyHintsOf(der: Buffer, name: string): Buffer[] {
  const named = (type: string, bytes: Buffer) => sha256(Buffer.from(name), Buffer.from(`\n${type}`, 'latin1'), bytes);
  const hashes = [sha256(der), named('\x01', der.subarray(-32)), named('\xffPKIX-RSA-PKCS#1v1.5', der)];
  return hashes.map((hash) => hash.subarray(0, 4));
}

/** Returns the tree that the log has signed. Other signatures, such as those of witnesses, are ignored. */
function verifyCheckpoint(checkpoint: string, log: Log): { size: bigint; root: Buffer; isRekor1: boolean } {
  const end = checkpoint.lastIndexOf('\n\n') + 1;
  const [note, lines] = [checkpoint.slice(0, end), checkpoint.slice(end + 1).split('\n', MAX_CHECKPOINT_SIGNATURES)];
  const [origin = '', size = '', root = ''] = note.split('\n', 3);
  if (!/^\d{1,19}$/.test(size)) throw policyRefusal('the checkpoint of its log entry is malformed');
  // Rekor 1 puts a tree's ID after its name. Rekor 2 signs under its address.
  const isRekor1 = / - \d+$/.test(origin);
  if (!isRekor1 && log.baseUrl !== undefined) {
    const url = URL.canParse(log.baseUrl) ? new URL(log.baseUrl) : undefined;
    if (!url || ![url.hostname, url.host + url.pathname.replace(/\/$/, '')].includes(origin))
      throw policyRefusal(`its log entry has a checkpoint of ${quote(origin)}, not of ${quote(log.baseUrl)}`);
  }
  const der = derOf(log.key);
  const signatures = lines.flatMap((line) => {
    const [, name = '', encoded = ''] = /^\u2014 (\S+) (\S+)$/.exec(line) ?? [];
    const bytes = fromBase64(encoded);
    const hasHint = bytes.length > 4 && keyHintsOf(der, name).some((hint) => hint.equals(bytes.subarray(0, 4)));
    return hasHint && (isRekor1 || name === origin) ? [bytes.subarray(4)] : [];
  });
  if (!signatures[0] || !isSignedBy(log.key, Buffer.from(note), signatures[0]))
    throw policyRefusal('its log entry has an invalid checkpoint signature');
  return { size: BigInt(size), root: fromBase64(root), isRekor1 };
}

/** Computes the root of a Merkle tree from one leaf and its inclusion proof, as in RFC 9162, section 2.1.3.2. */
function rootFrom(leaf: Buffer, index: bigint, size: bigint, proof: readonly Buffer[]): Buffer | undefined {
  if (index < 0n || index >= size) return undefined;
  let [hash, used] = [sha256(Buffer.of(0), leaf), 0];
  for (let at = index, last = size - 1n; last > 0n; at >>= 1n, last >>= 1n) {
    const isRightChild = at % 2n === 1n;
    // The last node of a level may have no sibling.
    if (!isRightChild && at === last) continue;
    const sibling = proof[used++];
    if (sibling?.length !== hash.length) return undefined;
    hash = isRightChild ? sha256(Buffer.of(1), sibling, hash) : sha256(Buffer.of(1), hash, sibling);
  }
  return used === proof.length ? hash : undefined;
}

/** Returns the time at which the log promised to include the entry, if it made a promise. */
function verifyInclusion(entry: TransparencyLogEntry, log: Log, timestamps: readonly Date[]): Date | undefined {
  const { inclusionPromise: promise, inclusionProof: proof } = entry;
  if (!promise && !proof) throw policyRefusal('its log entry has no proof of inclusion');
  if (promise && !isPromisedBy(log, entry)) throw policyRefusal("its log entry's promise could not be verified");
  const promised = promise && new Date(1000 * Number(entry.integratedTime));
  // Rekor 2 signs no time. Without a timestamp either, the entry may have been made this very moment.
  const times = promised ? [promised] : timestamps.length > 0 ? timestamps : [new Date()];
  if (!times.some((time) => isValidAt(log, time)))
    throw policyRefusal(`the key of its transparency log was not valid at ${times[0]?.toISOString()}`);
  if (!proof) return promised;
  const { size, root, isRekor1 } = verifyCheckpoint(proof.checkpoint?.envelope ?? '', log);
  // Rekor 1 numbers its entries across several trees, so there the proof has an index of its own.
  const index = BigInt(isRekor1 ? proof.logIndex : entry.logIndex);
  if (!rootFrom(entry.canonicalizedBody, index, size, proof.hashes)?.equals(root))
    throw policyRefusal("its log entry's inclusion proof does not lead to the root hash");
  return promised;
}

/**
 * Requires one of `logs` to have recorded the signature, and returns the times that logs have signed. `signer` is the
 * certificate or the public key, in DER. `timestamps` are the verified times from timestamp authorities.
 */
export function verifyLogEntries(envelope: Envelope, signer: Buffer, logs: Log[], timestamps: Date[]): Date[] {
  const verified: (Date | undefined)[] = [];
  let failure: unknown;
  for (const entry of envelope.tlogEntries) {
    const id = entry.logId?.keyId ?? Buffer.alloc(0);
    // A bare key has no ID in the policy. It is known by its hash, or else by what it has signed.
    const isItsLog = (log: Log): boolean =>
      log.id?.equals(id) ?? (sha256(derOf(log.key)).equals(id) || !entry.inclusionPromise || isPromisedBy(log, entry));
    for (const log of logs.filter(isItsLog)) {
      try {
        verified.push(verifyInclusion(entry, log, timestamps));
      } catch (error) {
        failure ??= error;
        continue;
      }
      verifyBody(entry, envelope, signer);
    }
  }
  if (verified.length > 0) return verified.filter((time) => time !== undefined);
  throw failure ?? policyRefusal('it has no entry in a transparency log that the policy names');
}
