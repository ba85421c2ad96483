// Gives a container ranges of IDs that no other container has, here or in an additional store of podman's.

import { idsIn } from '../../archive/ownership/id-map.js';
import { nodeAt } from '../../archive/view/dir.js';
import { contentOf } from '../../archive/view/file-content.js';
import type { Node } from '../../archive/view/view.js';
import { walkAll } from '../../archive/view/walk.js';
import { OvermountError, throwIfAborted } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { expectMapping, type Mapping, type TaskContext, usableIds } from '../../drivers/index.js';
import { MAX_ID } from '../../sys/files/file-metadata.js';
import { inUserNamespace } from '../../sys/process/process.js';
import { type IdSpan, mapSpans, subordinateIds } from '../../sys/process/subordinate.js';
import { unlessDamaged } from '../records/record-file.js';
import { findRecord, idsOf, type ResolvedLayer } from '../records/records.js';
import type { Store } from '../store.js';
import type { IdPool } from './id-pool.js';

const NOBODY = 65534;
const MAX_ACCOUNT_BYTES = 2 ** 24;

/** The highest ID in /etc/passwd or /etc/group. Nearly every image lists "nobody", and nearly none needs it. */
async function highestListed(node: Node | undefined): Promise<number> {
  if (node?.type !== 'file' || node.size > MAX_ACCOUNT_BYTES) return 0;
  let text = '';
  for await (const chunk of contentOf(node)) text += chunk.toString('latin1');
  const fields = text.split('\n').flatMap((line) => line.split(':').slice(2, 4));
  const ids = fields.filter((field) => /^\d+$/.test(field)).map(Number);
  return ids.reduce((most, id) => (id === NOBODY ? most : Math.max(most, id)), 0);
}

async function sizeNeeded(store: Store, top: ResolvedLayer | undefined, task: TaskContext): Promise<number> {
  if (!top) return 0;
  using viewer = store.driver.viewer(task);
  const root = await viewer.view(top);
  let highest = Math.max(
    await highestListed(nodeAt(root, 'etc/passwd')),
    await highestListed(nodeAt(root, 'etc/group')),
  );
  for await (const { node } of walkAll(root)) {
    throwIfAborted(task.signal);
    highest = Math.max(highest, node.uid, node.gid);
    for (const [name, value] of node.xattrs)
      for (const [at] of idsIn(name, value)) highest = Math.max(highest, value.readUInt32LE(at));
  }
  return highest + 1;
}

async function poolOf(kind: 'uid' | 'gid', { user = 'containers', ranges }: IdPool): Promise<readonly IdSpan[]> {
  if (ranges) return ranges;
  if (inUserNamespace()) return usableIds(kind).map(({ hostId, size }) => ({ start: hostId, size }));
  const spans = await subordinateIds(kind, user);
  if (spans.length > 0) return spans;
  const advice = `add a line such as "${user}:2147483647:2147483648", or set root-auto-userns-user`;
  throw new OvermountError('IDS_EXHAUSTED', `/etc/sub${kind} has no range for ${quote(user)}; ${advice}`);
}

/** The lowest `size` IDs of the pool that are not taken, or fewer if there are no more. */
function firstFree(pool: readonly IdSpan[], taken: readonly IdSpan[], size: number): IdSpan[] {
  const byStart = (a: IdSpan, b: IdSpan): number => a.start - b.start;
  const [free, obstacles] = [[] as IdSpan[], taken.toSorted(byStart)];
  let [next, left] = [0, size];
  for (const span of pool.toSorted(byStart)) {
    const end = span.start + span.size;
    next = Math.max(next, span.start);
    for (const obstacle of [...obstacles.filter(({ start }) => start < end), { start: end, size: 0 }]) {
      const length = Math.min(obstacle.start - next, left);
      if (length > 0) free.push({ start: next, size: length });
      left -= Math.max(length, 0);
      next = Math.max(next, obstacle.start + obstacle.size);
    }
  }
  return free;
}

/** The caller keeps others from choosing until its container is in the store. */
export async function chooseMapping(
  store: Store,
  top: ResolvedLayer | undefined,
  given: number | undefined,
  task: TaskContext,
) {
  const { minSize = 0, maxSize = 0 } = store.idPool;
  const size = given ?? Math.max(minSize, await sizeNeeded(store, top, task));
  if (given === undefined && size > maxSize) {
    const problem = `the image needs ${size} IDs, and the most for a container is ${maxSize}`;
    throw new OvermountError('IDS_EXHAUSTED', `${problem}; raise auto-userns-max-size, or ask for a size`);
  }
  const others = [store.mapping];
  for (const id of await idsOf(store, 'container')) {
    const record =
      (await unlessDamaged(findRecord(store, 'container', id))) ??
      (await unlessDamaged(findRecord(store, 'layer', id)));
    others.push(record?.mapping);
  }
  for (const home of store.additional) others.push(...((await home.mappings?.()) ?? []));
  const choose = async (kind: 'uid' | 'gid') => {
    // A list that leaves all IDs as they are takes none of them.
    const used = others.flatMap((mapping) => mapping?.[`${kind}Map`] ?? []).filter((range) => range.size <= MAX_ID);
    const taken = [{ start: 0, size: 1 }, ...used.map(({ hostId: start, size: length }) => ({ start, size: length }))];
    const free = firstFree(await poolOf(kind, store.idPool), taken, size);
    const count = free.reduce((sum, span) => sum + span.size, 0);
    if (count === size) return mapSpans(free);
    const problem = `a container needs ${size} ${kind}s, and ${count} are free`;
    throw new OvermountError('IDS_EXHAUSTED', `${problem}; remove a container, or add a range to /etc/sub${kind}`);
  };
  return expectMapping({ uidMap: await choose('uid'), gidMap: await choose('gid') }) as Mapping;
}
