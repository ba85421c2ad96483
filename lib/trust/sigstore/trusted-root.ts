// The logs and authorities that a requirement trusts: from Sigstore's trusted_root.json, or from podman's policy fields.
import { createPublicKey, type KeyObject } from 'node:crypto';
import { type TimeRange, TrustedRoot } from '../../common/bundled/sigstore-js.js';
import { OvermountError } from '../../common/errors.js';
import { parseJson } from '../../common/json.js';
import type { SigstoreRequirement } from '../policy/policy-types.js';
import { policyRefusal } from '../signature.js';
import { type KeyFile, keyFilesOf } from '../small-file.js';
import { Certificate, certificatesIn } from './certificate.js';
import type { Authority } from './chain.js';
import { publicKeyIn } from './keys.js';

interface Validity {
  validFor?: TimeRange | undefined;
}

/** A Rekor log, or a certificate transparency log. One from `rekorPublicKeyPath` has only its key. */
export interface Log extends Validity {
  key: KeyObject;
  id?: Buffer;
  baseUrl?: string;
}

export interface TrustMaterial {
  rekorLogs: Log[];
  certificateLogs: Log[];
  certificateAuthorities: (Authority & Validity)[];
  timestampAuthorities: (Authority & Validity)[];
}

/** Both ends of the period are included. */
export const isValidAt = ({ validFor }: Validity, time: Date): boolean =>
  (validFor?.start ?? time) <= time && time <= (validFor?.end ?? time);

/** Tries each authority that was valid at `time`, and returns the first chain. Throws the last failure. */
export function firstToVerify(
  authorities: readonly (Authority & Validity)[],
  time: Date,
  verify: (authority: Authority) => Certificate[],
): Certificate[] {
  let failure: unknown;
  for (const authority of authorities.filter((each) => isValidAt(each, time))) {
    try {
      return verify(authority);
    } catch (error) {
      failure = error;
    }
  }
  throw failure ?? policyRefusal(`the trusted root has no authority that was valid at ${time.toISOString()}`);
}

function logFrom({ publicKey, logId, baseUrl }: TrustedRoot['tlogs'][number]): Log {
  if (!publicKey?.rawBytes || !logId) throw new Error('a log lacks its key or its ID');
  const { rawBytes, validFor } = publicKey;
  if (!validFor?.start) throw new Error("a log's key lacks the start of its validity period");
  const PKCS1_RSA_PKCS1V5 = 1;
  const type = publicKey.keyDetails === PKCS1_RSA_PKCS1V5 ? 'pkcs1' : 'spki';
  return { key: createPublicKey({ key: rawBytes, format: 'der', type }), id: logId.keyId, baseUrl, validFor };
}

function authorityFrom({ certChain, validFor }: TrustedRoot['certificateAuthorities'][number]): Authority & Validity {
  const chain = certChain?.certificates.map(({ rawBytes }) => new Certificate(rawBytes)) ?? [];
  if (chain.length === 0) throw new Error('an authority has no certificate');
  return { roots: chain.slice(-1), intermediates: chain.slice(0, -1), validFor };
}

function parseTrustedRoot({ bytes, what }: KeyFile): TrustMaterial {
  const document = parseJson(bytes, what, 'INVALID_CONFIG');
  try {
    const root = TrustedRoot.fromJSON(document);
    if (!/^application\/vnd\.dev\.sigstore\.trustedroot\b/.test(root.mediaType))
      throw new Error('its mediaType is wrong');
    return {
      rekorLogs: root.tlogs.map(logFrom),
      certificateLogs: root.ctlogs.map(logFrom),
      certificateAuthorities: root.certificateAuthorities.map(authorityFrom),
      timestampAuthorities: root.timestampAuthorities.map(authorityFrom),
    };
  } catch (cause) {
    const message = `${what} is not a trusted root of Sigstore: ${(cause as Error).message}`;
    throw new OvermountError('INVALID_CONFIG', message, { cause });
  }
}

/** Returns undefined if the requirement names neither a log nor a trusted root. */
export async function readTrustMaterial(requirement: SigstoreRequirement): Promise<TrustMaterial | undefined> {
  const [root] = await keyFilesOf(requirement, 'trustedRoot');
  if (root) return parseTrustedRoot(root);
  const rekorLogs = (await keyFilesOf(requirement, 'rekorPublicKey')).map((file) => ({ key: publicKeyIn(file) }));
  if (rekorLogs.length === 0) return undefined;
  const roots = certificatesIn(await keyFilesOf(requirement.fulcio ?? {}, 'ca'));
  const certificateAuthorities = [{ roots, intermediates: [] }];
  return { rekorLogs, certificateLogs: [], certificateAuthorities, timestampAuthorities: [] };
}
