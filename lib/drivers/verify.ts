// Checks that an unpacked layer still shows what its tar says. The tar's digest covers the bodies of files; this
// covers the rest, which a recipe remembers by itself: names, types, owners, modes, links and xattrs.
import { Applier } from '../archive/applier.js';
import { differences, kindOf, sameMetadata } from '../archive/differ.js';
import { MemoryForm } from '../archive/memory-form.js';
import { LAYER_POLICY } from '../archive/policy.js';
import { unpack } from '../archive/unpack.js';
import type { Node } from '../archive/view.js';
import { OvermountError } from '../errors.js';
import { NO_LIMITS } from '../limits.js';
import type { Chunks } from '../source.js';
import { NS_PER_SECOND } from '../sys/metadata.js';
import { quote } from '../text.js';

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

export async function verifyTree(
  tar: Chunks,
  beneath: Node | undefined,
  actual: Node,
  signal?: AbortSignal,
): Promise<void> {
  const work = { limits: NO_LIMITS, signal };
  const form = new MemoryForm(actual.spot, work.limits, async () => beneath);
  await unpack(tar, form, new Applier(form, { policy: LAYER_POLICY, limits: work.limits }), work);
  const same = (expected: Node, found: Node): boolean =>
    sameMetadata(comparable(expected, expected), comparable(found, expected));
  const all = await differences(form.result, actual, { compare: 'metadata', signal: work.signal, same });
  // Directories are listed for their contents' sake too.
  const telling = all.filter(({ before, after }) => !before?.folder || !after?.folder || !same(before, after));
  const first = telling.find(({ after }) => !after?.folder) ?? telling[0];
  if (!first) return;
  const more = telling.length > 1 ? `, among ${telling.length} changes` : '';
  throw new OvermountError(
    'DAMAGED',
    `${quote(`/${first.path}`)} has been ${kindOf(first)} since it was stored${more}`,
  );
}
