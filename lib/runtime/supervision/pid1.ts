// A command is the first process of its PID namespace. The kernel drops a signal for which such a process has no handler.

import { readFileSync } from 'node:fs';
import { constants } from 'node:os';
import { setTimeout } from 'node:timers/promises';

/** By default these do not end a process. */
const HARMLESS = ['SIGCHLD', 'SIGCONT', 'SIGSTOP', 'SIGTSTP', 'SIGTTIN', 'SIGTTOU', 'SIGURG', 'SIGWINCH'];

function readProc(pid: number, name: string): string | undefined {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'latin1');
  } catch {
    // It has ended, or is not ours to look at.
    return undefined;
  }
}

function fieldOf(status: string | undefined, name: string): string | undefined {
  return status?.match(new RegExp(`^${name}:\\s*(.*)$`, 'm'))?.[1];
}

/** Returns a process's parent, or undefined once the process has been reaped. */
export function parentOf(pid: number): number | undefined {
  const parent = fieldOf(readProc(pid, 'status'), 'PPid');
  return parent === undefined ? undefined : Number(parent);
}

/** runc reports the start just before it gives way to the program, and would take a signal for itself. */
export const isStillRuntime = (pid: number): boolean => readProc(pid, 'comm')?.startsWith('runc:[') ?? false;

function expects(pid: number, signal: NodeJS.Signals): boolean {
  const [status, waitingIn] = [readProc(pid, 'status'), readProc(pid, 'wchan')];
  if (status === undefined || waitingIn === undefined || waitingIn.includes('sigtimedwait')) return true;
  const bit = 1n << BigInt(constants.signals[signal] - 1);
  return ['SigCgt', 'SigIgn', 'SigBlk'].some((mask) => BigInt(`0x${fieldOf(status, mask) ?? 0}`) & bit);
}

/** Whether the signal would end the process if it were not process 1. */
export async function wouldDieOf(pid: number, signal: NodeJS.Signals): Promise<boolean> {
  if (HARMLESS.includes(signal)) return false;
  // An init such as tini waits in sigtimedwait, and shows no sign of that while it is being woken.
  for (const pause of [0, 10, 20]) {
    if (pause > 0) await setTimeout(pause);
    if (expects(pid, signal)) return false;
  }
  return true;
}
