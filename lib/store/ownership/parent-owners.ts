import { stat } from 'node:fs/promises';
import { dirname } from 'node:path';
import { IdMap, type IdMapOptions } from '../../archive/ownership/id-map.js';
import { operation } from '../../common/errors.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { Container } from '../objects/container.js';
import type { Layer } from '../objects/layer.js';
import { findStore, storeOf } from '../objects/stored-object.js';

/**
 * Gives the owners of the directories above the mount point of a layer or a container, sorted. Host IDs that the maps
 * cover are left out. A process in such a user namespace can pass through those directories only if their mode lets
 * everyone.
 */
export function parentOwners(
  subject: Layer | Container,
  maps: IdMapOptions = {},
): Promise<{ uids: number[]; gids: number[] }> {
  return operation('parentOwners', async () => {
    checkOptions('parentOwners', maps, findStore(subject));
    new IdMap(maps, 'to-container'); // Checks the ranges.
    const paths = [storeOf(subject).path('mount')];
    while (paths[0] !== '/') paths.unshift(dirname(paths[0] as string));
    const all = await Promise.all(paths.map((path) => stat(path)));
    const unmapped = (kind: 'uid' | 'gid'): number[] =>
      [...new Set(all.map((stats) => stats[kind]))]
        .filter((id) => !maps[`${kind}Map`]?.some(({ hostId, size }) => id >= hostId && id < hostId + size))
        .sort((a, b) => a - b);
    return { uids: unmapped('uid'), gids: unmapped('gid') };
  });
}
