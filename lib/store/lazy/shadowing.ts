// A provisional layer has the ID of the tar that its image claims, and a layer of the store hides one of the same ID
// in an additional store. So whatever else leads to that ID would get the claimant's unverified files.
import { isDamage } from '../records/record-file.js';
import { hasObject } from '../records/records.js';
import { referrersOf } from '../records/refs.js';
import type { Store } from '../store.js';

/** Whether an additional store has this layer, and so may have images that lead to it. */
export async function isLent(store: Store, id: string): Promise<boolean> {
  for (const home of store.additional)
    if (await home.record('layer', id).catch((error) => isDamage(error) || Promise.reject(error))) return true;
  return false;
}

/** Of a layer that the store lacks. What lies on it here has had it from an additional store, or lost it in a repair. */
export async function isReliedOn(store: Store, id: string): Promise<boolean> {
  const key = { kind: 'layer', id } as const;
  // Another pull may have brought the layer, and what lies on it, since the caller looked.
  return (await isLent(store, id)) || ((await referrersOf(store, key)).length > 0 && !(await hasObject(store, key)));
}
