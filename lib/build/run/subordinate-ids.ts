// A user without subordinate IDs has only one, which stands for root. The kernel's word for any other is "Invalid
// argument", and the programs of a step pass that on.
import { OvermountError } from '../../common/errors.js';
import { type Mapping, usableIds } from '../../drivers/index.js';
import type { Account } from '../../runtime/accounts.js';

const ADVICE =
  'give this user a range of subordinate IDs in /etc/subuid and /etc/subgid, and install newuidmap and newgidmap';
/** Enough for nobody and nogroup. */
const USUAL_COUNT = 65535;
const SYMPTOM = /invalid argument|EINVAL|set(e|re|res)?[ug]id|(set|init)groups|ownership/i;
const CHANGES_IDS = /\b(chown|chgrp|adduser|useradd|su|gosu|su-exec|runuser|setpriv)\b/;

const rangesOf = (mapping: Mapping | undefined, kind: 'uid' | 'gid') => mapping?.[`${kind}Map`] ?? usableIds(kind);

export function checkIds(mapping: Mapping | undefined, { uid, gid = 0 }: Account): void {
  for (const [kind, id] of [['uid', uid] as const, ['gid', gid] as const]) {
    if (rangesOf(mapping, kind).some(({ containerId, size }) => id >= containerId && id < containerId + size)) continue;
    const advice = mapping ? "it is outside the repository's mapping" : `it is not mapped here: ${ADVICE}`;
    throw new OvermountError('UNMAPPED_ID', `cannot run as ${kind} ${id}; ${advice}`);
  }
}

/** Advice for a step that has failed, if too few IDs are the likely cause. */
export function explainFailure(mapping: Mapping | undefined, output: string, command: string): string | undefined {
  const countOf = (kind: 'uid' | 'gid'): number => rangesOf(mapping, kind).reduce((sum, { size }) => sum + size, 0);
  const count = Math.min(countOf('uid'), countOf('gid'));
  if (count >= USUAL_COUNT || !(SYMPTOM.test(output) || (count === 1 && CHANGES_IDS.test(command)))) return undefined;
  const lack = `it seems to need a user or a group that it lacks, since it has only ${count} ID${count === 1 ? '' : 's'}`;
  return `${lack}: ${mapping ? "widen the repository's mapping" : ADVICE}`;
}
