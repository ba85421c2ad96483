import { readdir, readFile, stat } from 'node:fs/promises';
import { decodeName } from '../../common/text.js';

export interface MountEntry {
  target: string;
  /** What of its filesystem it shows. */
  root: string;
  /** As `major:minor`. */
  device: string;
  type: string;
  source: string;
  /** The mount's own, such as `ro` and `noexec`. */
  flags: string[];
  /** As in `shared:2` and `master:1`. A private mount has none. */
  propagation: string[];
}

/** The kernel writes a space, tab, newline or backslash as three octal digits. */
function fieldOf(text = ''): string {
  const plain = text.replace(/\\([0-7]{3})/g, (_, octal) => String.fromCharCode(Number.parseInt(octal, 8)));
  return decodeName(Buffer.from(plain, 'latin1'));
}

/** What a process sees mounted, oldest first. */
export async function readMountTable(pid: number | 'self' = 'self'): Promise<MountEntry[]> {
  const lines = (await readFile(`/proc/${pid}/mountinfo`, 'latin1')).split('\n').filter(Boolean);
  return lines.map((line) => {
    const fields = line.split(' ');
    const rest = fields.indexOf('-', 6);
    return {
      device: fieldOf(fields[2]),
      root: fieldOf(fields[3]),
      target: fieldOf(fields[4]),
      type: fieldOf(fields[rest + 1]),
      source: fieldOf(fields[rest + 2]),
      flags: fieldOf(fields[5]).split(','),
      propagation: fields.slice(6, rest).filter((tag) => tag !== 'unbindable'),
    };
  });
}

export interface MountNamespace {
  id: number;
  /** The first of its processes that we can see. */
  pid: number;
  table: MountEntry[];
}

export async function visibleProcesses(): Promise<number[]> {
  return (await readdir('/proc')).map(Number).filter(Number.isInteger);
}

/** Each mount namespace in which we can see a process, or just one of them. */
export async function readNamespaces(only?: number): Promise<MountNamespace[]> {
  const pids = await visibleProcesses();
  // A process may end at any moment, and another user's cannot be looked at.
  const links = await Promise.all(pids.map((pid) => stat(`/proc/${pid}/ns/mnt`).catch(() => undefined)));
  const found = new Map<number, MountNamespace>();
  for (const [at, pid] of pids.entries()) {
    const id = links[at]?.ino;
    if (id === undefined || found.has(id) || (only !== undefined && id !== only)) continue;
    const table = await readMountTable(pid).catch(() => undefined);
    if (table) found.set(id, { id, pid, table });
  }
  return [...found.values()];
}
