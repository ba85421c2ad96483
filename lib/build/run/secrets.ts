// The build's secrets. They are read once, stay in memory, and are taken out of what a step prints.
import { open } from 'node:fs/promises';
import { buffer } from 'node:stream/consumers';
import { inContext, OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { inodeKey } from '../../sys/wire.js';
import type { BuildSecret } from '../options.js';

const MAX_BYTES = 500 * 2 ** 10;
/** A shorter one would be found in any output, and hiding it there would give it away. */
const SHORTEST_HIDDEN = 4;
const MASK = '****';

export class Secrets {
  readonly #values = new Map<string, Buffer>();
  readonly #inodes = new Set<string>();
  /** The values to mask, in Latin-1, longest first. */
  #hidden: string[] = [];

  static async read(given: Readonly<Record<string, BuildSecret>> = {}): Promise<Secrets> {
    const secrets = new Secrets();
    for (const [id, secret] of Object.entries(given)) {
      const bytes = await secrets
        .#bytesOf(secret)
        .catch((error) => Promise.reject(inContext(error, `the secret ${quote(id)}`)));
      if (bytes.length > MAX_BYTES)
        throw new OvermountError('LIMIT_EXCEEDED', `the secret ${quote(id)} is over the limit of ${MAX_BYTES} bytes`);
      secrets.#values.set(id, bytes);
    }
    const texts = [...secrets.#values.values()].map((bytes) => bytes.toString('latin1').trim());
    secrets.#hidden = texts.filter(({ length }) => length >= SHORTEST_HIDDEN).sort((a, b) => b.length - a.length);
    return secrets;
  }

  get(id: string): Buffer | undefined {
    return this.#values.get(id);
  }

  isFile({ inode }: { inode: string }): boolean {
    return this.#inodes.has(inode);
  }

  hide(text: string): string {
    return Buffer.from(this.#masked(Buffer.from(text).toString('latin1')), 'latin1').toString();
  }

  /** Returns a function that masks one stream, even across chunks. At the end, call it with no chunk to get the rest. */
  filter(): (chunk?: Buffer) => Buffer {
    let held = '';
    return (chunk) => {
      if (this.#hidden.length === 0) return chunk ?? Buffer.alloc(0);
      const text = held + (chunk?.toString('latin1') ?? '');
      const cut = chunk ? this.#safeLength(text) : text.length;
      held = text.slice(cut);
      return Buffer.from(this.#masked(text.slice(0, cut)), 'latin1');
    };
  }

  async #bytesOf({ file, env, value }: BuildSecret): Promise<Buffer> {
    if (file === undefined) return Buffer.from(value ?? process.env[env as string] ?? '');
    await using handle = await open(file);
    this.#inodes.add(inodeKey(handle.fd));
    return await buffer(handle.createReadStream({ end: MAX_BYTES, autoClose: false }));
  }

  #masked(text: string): string {
    return this.#hidden.reduce((rest, secret) => rest.replaceAll(secret, MASK), text);
  }

  /** How much of a text is no part of a secret that more output could complete. */
  #safeLength(text: string): number {
    for (let at = 0; at < text.length; at++) {
      const rest = text.length - at < (this.#hidden[0] as string).length ? text.slice(at) : undefined;
      if (rest && this.#hidden.some((secret) => secret.length > rest.length && secret.startsWith(rest))) return at;
      at += (this.#hidden.find((secret) => text.startsWith(secret, at))?.length ?? 1) - 1;
    }
    return text.length;
  }
}
