// Public keys in PEM, and cosign's encrypted private keys.
import { createHash, createPrivateKey, createPublicKey, type KeyObject, scrypt, sign, verify } from 'node:crypto';
import { digestOf } from '../../common/digest.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { COSIGN_SIGNATURE, formatClaim, type Signer } from '../signature.js';
import { type KeyFile, pemBlocks, readSmallFile } from '../small-file.js';

export const sha256 = (...parts: Buffer[]): Buffer => createHash('sha256').update(Buffer.concat(parts)).digest();
export const derOf = (key: KeyObject): Buffer => key.export({ type: 'spki', format: 'der' });
export const keyName = (key: KeyObject): string => digestOf(derOf(key));

/**
 * The keys that Go verifies with. OpenSSL has more curves, and takes RSA keys that are short enough to be factored, or
 * whose exponent makes every check slow.
 */
export function isUsable({ asymmetricKeyType: type, asymmetricKeyDetails: details }: KeyObject): boolean {
  if (type === 'ec') return ['secp224r1', 'prime256v1', 'secp384r1', 'secp521r1'].includes(details?.namedCurve ?? '');
  const { modulusLength = 0, publicExponent = 0n } = details ?? {};
  return type === 'ed25519' || (type === 'rsa' && modulusLength >= 1024 && publicExponent < 2 ** 31);
}

const hashFor = (key: KeyObject): string | null => (key.asymmetricKeyType === 'ed25519' ? null : 'sha256');

/** podman and cosign 2 use SHA-256 with every curve. cosign 3 uses the hash that suits the curve. */
export function isSignedBy(key: KeyObject, data: Buffer, signature: Buffer): boolean {
  const suited = { secp384r1: 'sha384', secp521r1: 'sha512' }[key.asymmetricKeyDetails?.namedCurve ?? ''];
  return (
    isUsable(key) && [hashFor(key), ...(suited ? [suited] : [])].some((hash) => verify(hash, data, key, signature))
  );
}

/** As in podman, only the first key of a file counts. */
export function publicKeyIn(file: KeyFile): KeyObject {
  const [{ label, der }] = pemBlocks(file);
  try {
    const key = createPublicKey({ key: der, format: 'der', type: label === 'RSA PUBLIC KEY' ? 'pkcs1' : 'spki' });
    if (label.endsWith('PUBLIC KEY') && isUsable(key)) return key;
  } catch {
    // Reported below, like a key of another kind.
  }
  const limits = 'ECDSA needs a NIST curve, and RSA at least 1024 bits';
  throw new OvermountError('INVALID_CONFIG', `${file.what} is not an ECDSA, RSA or Ed25519 public key (${limits})`);
}

const failed = (why: string): OvermountError => new OvermountError('SIGNING_FAILED', why);

/** The PEM block holds JSON: the parameters of scrypt, and a NaCl secret box with the key in PKCS #8. */
async function decrypt(der: Buffer, passphrase: string): Promise<Buffer> {
  const { kdf, cipher, ciphertext } = JSON.parse(`${der}`);
  const { N, r, p } = kdf.params;
  // cosign writes no others, and larger ones would take any amount of memory.
  const isKnown = [2 ** 15, 2 ** 16, 2 ** 17].includes(N) && r === 8 && p === 1;
  if (kdf.name !== 'scrypt' || cipher.name !== 'nacl/secretbox' || !isKnown)
    throw failed('it is encrypted in a way that cosign does not use');
  const secret = await new Promise<Buffer>((resolve, reject) =>
    scrypt(passphrase, Buffer.from(kdf.salt, 'base64'), 32, { N, r, p, maxmem: 2 ** 28 }, (error, key) =>
      error ? reject(error) : resolve(key),
    ),
  );
  const { openSecretBox } = await import('../../common/bundled/secretbox.js');
  const plain = openSecretBox(Buffer.from(ciphertext, 'base64'), Buffer.from(cipher.nonce, 'base64'), secret);
  if (!plain) throw failed(passphrase ? 'the passphrase is wrong' : 'it needs a passphrase');
  return Buffer.from(plain);
}

async function privateKeyIn(file: KeyFile, passphrase: string): Promise<KeyObject> {
  const [{ label, der }] = pemBlocks(file);
  if (!/^ENCRYPTED (COSIGN|SIGSTORE) PRIVATE KEY$/.test(label))
    throw failed(`it holds a ${label}, not a key from "cosign generate-key-pair" or "cosign import-key-pair"`);
  // Node's own errors are not passed on, since they may quote the key.
  const key = await decrypt(der, passphrase)
    .then((plain) => createPrivateKey({ key: plain, format: 'der', type: 'pkcs8' }))
    .catch((error) => Promise.reject(error instanceof OvermountError ? error : failed('it is damaged')));
  if (!isUsable(key)) throw failed('it is not an ECDSA, RSA or Ed25519 key');
  return key;
}

export async function sigstoreSigner(path: string, passphrase = ''): Promise<Signer> {
  const key = await readSmallFile(path)
    .then((bytes) => privateKeyIn({ bytes, what: 'it' }, passphrase))
    .catch((error) => Promise.reject(inContext(error, `cannot sign with the key ${quote(path)}`, { path })));
  return async (digest, identity) => {
    const data = formatClaim('cosign', digest, identity);
    const annotations = { [COSIGN_SIGNATURE]: sign(hashFor(key), data, key).toString('base64') };
    return {
      signature: { format: 'cosign', digest, data, annotations },
      info: { format: 'cosign', digest, signer: keyName(createPublicKey(key)), identity },
    };
  };
}
