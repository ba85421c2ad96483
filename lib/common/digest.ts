import { createHash, type Hash } from 'node:crypto';
import { OvermountError } from './errors.js';

export const DIGEST_ALGORITHMS: readonly DigestAlgorithm[] = ['sha256', 'sha512'];
/** The hashes that a digest may use. */
export type DigestAlgorithm = 'sha256' | 'sha512';

/** An algorithm, a colon, and the hash in lower-case hex. */
export type Digest = `${DigestAlgorithm}:${string}`;

export function isDigest(value: unknown): value is Digest {
  return typeof value === 'string' && /^(sha256:[0-9a-f]{64}|sha512:[0-9a-f]{128})$/.test(value);
}

export function algorithmOf(digest: Digest): DigestAlgorithm {
  return digest.slice(0, 6) as DigestAlgorithm;
}

export function hexOf(digest: Digest): string {
  return digest.slice(7);
}

export function digestOf(data: Uint8Array | string, algorithm: DigestAlgorithm = 'sha256'): Digest {
  return `${algorithm}:${createHash(algorithm).update(data).digest('hex')}`;
}

export function verifyDigest(what: string, expected: Digest, actual: Digest): void {
  if (expected === actual) return;
  throw new OvermountError('DIGEST_MISMATCH', `${what} should have the digest ${expected}, but has ${actual}`);
}

/** Hashes `bytes` with the algorithm of the digest that they should have, and verifies them. */
export function verifyBytes(what: string, expected: Digest, bytes: Uint8Array): void {
  verifyDigest(what, expected, digestOf(bytes, algorithmOf(expected)));
}

/** How long a whole stream was, and its digest by each algorithm that was asked for. */
export interface Tally {
  size: number;
  digests: Partial<Record<DigestAlgorithm, Digest>>;
}

/** Hashes and counts the bytes that pass through it. */
export class Digester {
  size = 0;
  readonly #algorithm: DigestAlgorithm;
  readonly #hash: Hash;

  constructor(algorithm: DigestAlgorithm = 'sha256') {
    this.#algorithm = algorithm;
    this.#hash = createHash(algorithm);
  }

  update(chunk: Uint8Array): void {
    this.#hash.update(chunk);
    this.size += chunk.length;
  }

  async *tap(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
    for await (const chunk of chunks) {
      this.update(chunk);
      yield chunk;
    }
  }

  get digest(): Digest {
    return `${this.#algorithm}:${this.#hash.copy().digest('hex')}`;
  }
}
