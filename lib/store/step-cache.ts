// Which layer each step of a build has given. An entry keeps nothing in the store: when its layer goes, it is a miss.
import { mkdir, writeFile } from 'node:fs/promises';
import { isDiskFull } from './journal.js';
import { readRecord, unlessDamaged } from './record-file.js';
import { isId, type Store } from './store.js';

export const STEPS = 'steps';

export interface CachedStep {
  layer: string;
  created: string;
  /** What a `COPY --from` wrote. */
  paths?: string[] | undefined;
}

/** `key` is a hash in hex. */
export function recallStep(store: Store, key: string): Promise<CachedStep | undefined> {
  const isValid = ({ layer, created, paths = [] }: Record<string, unknown>): boolean =>
    isId(layer) && typeof created === 'string' && Array.isArray(paths);
  return unlessDamaged(readRecord<CachedStep>(store.path(STEPS, key), isValid));
}

/** Neither atomic nor synced, since one that is torn is a miss too. */
export async function rememberStep(store: Store, key: string, step: CachedStep): Promise<void> {
  await mkdir(store.path(STEPS), { recursive: true, mode: 0o700 })
    .then(() => writeFile(store.path(STEPS, key), JSON.stringify(step), { mode: 0o600 }))
    .catch((error) => (isDiskFull(error) ? undefined : Promise.reject(error)));
}
