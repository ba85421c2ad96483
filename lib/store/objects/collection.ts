import { type Digest, isDigest } from '../../common/digest.js';
import { OvermountError, operation } from '../../common/errors.js';
import { expectString, wrongArgument } from '../../common/expect.js';
import { hostPlatform, platformDistance } from '../../common/platform.js';
import { quote } from '../../common/text.js';
import { parseConfig, platformOf } from '../../oci/config.js';
import type { AdditionalStore } from '../additional/additional-store.js';
import { resolveName } from '../records/names.js';
import { unlessDamaged } from '../records/record-file.js';
import { findAnywhere, idsOf, notFound, type Records } from '../records/records.js';
import { idsBeginning, referrersOf } from '../records/refs.js';
import { isId, type ObjectKind } from '../records/schema.js';
import type { Store } from '../store.js';
import { StoredObject, storeOf } from './stored-object.js';

const MAX_MATCHES_NAMED = 10;

/** A manifest has one config, but several platforms of one index may have been pulled. */
async function nearestToHost<T>(images: T[]): Promise<T | undefined> {
  if (images.length < 2) return images[0];
  const distanceOf = async (image: T): Promise<number> => {
    const config = await (image as { rawConfig(): Promise<Buffer> }).rawConfig();
    const platform = platformOf(parseConfig(config, 'the config'));
    return platform ? platformDistance(hostPlatform(), platform) : Infinity;
  };
  const distances = await Promise.all(images.map(distanceOf));
  return images[distances.indexOf(Math.min(...distances))];
}

/** The layers, the images or the containers of a repository. */
export class Collection<T extends StoredObject> {
  readonly #store: Store;
  readonly #kind: ObjectKind;
  readonly #load: (id: string) => Promise<T | undefined>;

  /** @internal */
  constructor(store: Store, kind: ObjectKind, load: (id: string) => Promise<T | undefined>) {
    this.#store = store;
    this.#kind = kind;
    this.#load = load;
  }

  /**
   * Finds an object, or gives undefined. It tries, in order: an ID, a name, the digest of an image's manifest or index,
   * and a prefix that only one ID has.
   */
  find(query: string): Promise<T | undefined> {
    return operation(`${this.#kind}s.find`, async () => {
      const id = expectString('the name or ID', query).replace(/^sha256:(?=[0-9a-f]+$)/, '');
      await this.#store.settled();
      const exact = isId(id) ? await this.#load(id) : undefined;
      if (exact) return exact;
      const named = await resolveName(this.#store, this.#kind, query);
      if (named) return this.#load(named.id);
      const digest = query.slice(query.indexOf('@') + 1);
      if (this.#kind === 'image' && isDigest(digest)) return nearestToHost(await this.byDigest(digest));
      const matches = /^[0-9a-f]{1,63}$/.test(id)
        ? await this.#withAdditional(idsBeginning(this.#store, this.#kind, id), async (home) =>
            (await home.ids(this.#kind)).filter((each) => each.startsWith(id)),
          )
        : [];
      if (matches.length < 2) return matches[0] === undefined ? undefined : this.#load(matches[0]);
      const listed = `${matches.slice(0, MAX_MATCHES_NAMED).join(', ')}${matches.length > MAX_MATCHES_NAMED ? ', …' : ''}`;
      throw new OvermountError(
        'AMBIGUOUS',
        `${quote(query)} begins the IDs of ${matches.length} ${this.#kind}s: ${listed}`,
      );
    });
  }

  /** Like `find`, but fails with `NOT_FOUND`. Given an object, it checks that the object belongs to this repository. */
  get(query: string | T): Promise<T> {
    return operation(`${this.#kind}s.get`, async () => {
      if (typeof query !== 'string') {
        const fits = query instanceof StoredObject && query.key.kind === this.#kind;
        if (fits && storeOf(query).root === this.#store.root) return query;
        throw wrongArgument(`the ${this.#kind}`, `a name, an ID or one of this repository's ${this.#kind}s`, query);
      }
      const found = await this.find(query);
      if (!found) throw notFound(this.#kind, query);
      return found;
    });
  }

  /** Finds the images whose manifest or index has this digest, or the layers whose tar has it, compressed or not. */
  byDigest(digest: Digest): Promise<T[]> {
    return operation(`${this.#kind}s.byDigest`, async () => {
      if (!isDigest(digest)) throw wrongArgument('digest', 'like "sha256:" and 64 hex digits', digest);
      await this.#store.settled();
      const own = referrersOf(this.#store, digest).then((keys) =>
        keys.flatMap(({ kind, id }) => (kind === this.#kind ? id : [])),
      );
      const ids = await this.#withAdditional(own, (home) => home.byDigest(this.#kind, digest));
      return (await Promise.all(ids.map((id) => unlessDamaged(this.#load(id))))).filter(
        (object) => object !== undefined,
      );
    });
  }

  /**
   * Lists the objects, oldest first, including those of additional stores. An object whose record is damaged is left
   * out.
   */
  list(): Promise<T[]> {
    return operation(`${this.#kind}s.list`, async () => {
      const all: T[] = [];
      await this.#store.settled();
      for (const id of await this.#withAdditional(idsOf(this.#store, this.#kind), (home) => home.ids(this.#kind))) {
        const object = await unlessDamaged(this.#load(id));
        if (object) all.push(object);
      }
      return all.sort((a, b) => a.created.getTime() - b.created.getTime());
    });
  }

  async #withAdditional(
    own: Promise<string[]>,
    others: (home: AdditionalStore) => Promise<string[]>,
  ): Promise<string[]> {
    return [...new Set((await Promise.all([own, ...this.#store.additional.map(others)])).flat())];
  }
}

/** Returns a function that finds a record by its ID, and wraps it in the public class of its kind. */
export function loader<K extends ObjectKind, T>(
  store: Store,
  kind: K,
  Class: new (store: Store, record: Records[K]) => T,
) {
  return async (id: string): Promise<T | undefined> => {
    const record = await findAnywhere(store, kind, id);
    return record && new Class(store, record);
  };
}
