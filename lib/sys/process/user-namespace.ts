import { readFileSync } from 'node:fs';
import { isNotExist } from '../../common/errors.js';
import { MAX_ID } from '../files/file-metadata.js';

/** A range of IDs in an archive or a container, and the IDs on the host that they stand for. */
export interface IdRange {
  /** The first ID inside. */
  containerId: number;
  /** The first ID on the host. */
  hostId: number;
  /** How many IDs there are. */
  size: number;
}

/** Every ID as itself. */
export const ALL_IDS: readonly IdRange[] = [{ containerId: 0, hostId: 0, size: MAX_ID + 1 }];

/** As /proc/PID/uid_map takes them. */
export function formatIdRanges(ranges: readonly IdRange[]): string {
  return ranges.map(({ containerId, hostId, size }) => `${containerId} ${hostId} ${size}\n`).join('');
}

/** The IDs that exist in this process's user namespace, as `containerId`s. */
export function ownIdRanges(kind: 'uid' | 'gid'): readonly IdRange[] {
  try {
    const lines = readFileSync(`/proc/self/${kind}_map`, 'latin1').split('\n').filter(Boolean);
    return lines.map((line) => {
      const [containerId = 0, hostId = 0, size = 0] = line.trim().split(/\s+/).map(Number);
      return { containerId, hostId, size };
    });
  } catch (error) {
    // A kernel without user namespaces has no such file.
    if (isNotExist(error)) return ALL_IDS;
    throw error;
  }
}
