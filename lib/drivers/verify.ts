// Checks that an unpacked layer still shows what its tar says. The tar's digest covers the bodies of files; this
// covers the rest, which a recipe remembers by itself: names, types, owners, modes, links and xattrs.

import { type CompareOptions, differences, kindOf, sameMetadata } from '../archive/diff/differ.js';
import type { Restrictions } from '../archive/extract/applier.js';
import { MemoryWriter } from '../archive/extract/writers/memory-writer.js';
import type { Node } from '../archive/view/view.js';
import { OvermountError } from '../common/errors.js';
import { NO_LIMITS } from '../common/limits.js';
import type { Chunks } from '../common/source.js';
import { quote } from '../common/text.js';
import { NS_PER_SECOND } from '../sys/files/file-metadata.js';
import { unpackLayer } from './driver.js';

/** Leaves out what a healthy kernel or filesystem may store otherwise than it was given. */
function comparable(node: Node, expected: Node): Node {
  const xattrs = new Map([...node.xattrs].filter(([name]) => !/^(system|security)\./.test(name)));
  // A capability's version and root ID are rewritten; its two sets are not.
  const capability = node.xattrs.get('security.capability');
  if (capability) xattrs.set('security.capability', capability.subarray(4, 12));
  const seconds = expected.mtimeNs / NS_PER_SECOND;
  const everyFilesystemHasIt = expected.mtimeNs >= 0n && seconds < 2n ** 31n;
  return { ...node, xattrs, mtimeNs: everyFilesystemHasIt ? node.mtimeNs / NS_PER_SECOND : 0n };
}

/** Describes the first difference between a tree and what was expected. Returns undefined if there is none. */
export async function describeChanges(expected: Node | undefined, actual: Node, options: CompareOptions) {
  const same = (a: Node, b: Node): boolean => sameMetadata(comparable(a, a), comparable(b, a));
  const all = await differences(expected, actual, { ...options, same });
  // A directory is also listed when only its contents differ. Those entries are dropped.
  const changes = all.filter(({ before, after }) => !before?.folder || !after?.folder || !same(before, after));
  const first = changes.find(({ after }) => !after?.folder) ?? changes[0];
  const more = changes.length > 1 ? `, among ${changes.length} changes` : '';
  return first && `${quote(`/${first.path}`)} has been ${kindOf(first)} since it was stored${more}`;
}

export async function verifyTree(
  tar: Chunks,
  lower: Node | undefined,
  actual: Node,
  { restrictions, signal }: { restrictions: Restrictions | undefined; signal: AbortSignal | undefined },
): Promise<void> {
  const writer = new MemoryWriter(actual.spot, NO_LIMITS, async () => lower);
  await unpackLayer(tar, writer, { limits: NO_LIMITS, restrictions, signal });
  const changes = await describeChanges(writer.result, actual, { compare: 'metadata', signal });
  if (changes !== undefined) throw new OvermountError('DAMAGED', changes);
}
