import { readdir, readFile, stat } from 'node:fs/promises';
import { decodeName } from '../text.js';

export interface MountEntry {
  target: string;
  /** What of its filesystem it shows. */
  root: string;
  type: string;
  source: string;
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
      root: fieldOf(fields[3]),
      target: fieldOf(fields[4]),
      type: fieldOf(fields[rest + 1]),
      source: fieldOf(fields[rest + 2]),
    };
  });
}

/** The mounts of a mount namespace. Undefined if no process that we can see is in it. */
export async function readNamespaceTable(namespace: number): Promise<MountEntry[] | undefined> {
  for (const pid of (await readdir('/proc')).map(Number).filter(Number.isInteger)) {
    // A process may end at any moment, and another user's cannot be looked at.
    const theirs = await stat(`/proc/${pid}/ns/mnt`).catch(() => undefined);
    const table = theirs?.ino === namespace ? await readMountTable(pid).catch(() => undefined) : undefined;
    if (table) return table;
  }
  return undefined;
}
