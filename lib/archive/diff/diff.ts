// The public functions that compare directories, and pack what differs.

import type { Readable } from 'node:stream';
import { operation } from '../../common/errors.js';
import { expectOneOf, expectString, wrongArgument } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import { Pacer } from '../../common/pacer.js';
import type { Chunks } from '../../common/source.js';
import type { Directory } from '../../sys/files/directory.js';
import { type EditOptions, editorFor, type OutputOptions, output } from '../pack/output.js';
import { cleanPath } from '../path.js';
import { type Dir, expectDir, nodeAt, noSuchPath, openDir } from '../view/dir.js';
import { type Node, viewOf } from '../view/view.js';
import { type Change, type CompareOptions, contentSize, type Difference, differences, toChanges } from './differ.js';
import { LayerPacker, type LayerTarOptions } from './layer-packer.js';

/** The options of `packChanges`. */
export interface PackChangesOptions extends OutputOptions, LayerTarOptions, EditOptions {}
/** The options of `diff`. */
export interface DiffOptions extends PackChangesOptions, CompareOptions {}

function checked({ compare = 'content', signal }: CompareOptions): CompareOptions {
  return { compare: expectOneOf('options.compare', compare, ['content', 'metadata']), signal };
}

const plainView = (handle: Directory | undefined): Node | undefined => handle && viewOf([handle]);

/**
 * Lists how `after` differs from `before`, sorted, including each directory on the way to a change. The contents of a
 * deleted directory are not listed. If `before` is null, everything counts as added.
 */
export function changes(before: Dir | null, after: Dir, options: CompareOptions = {}): Promise<Change[]> {
  return operation('changes', async () => {
    checkOptions('changes', options);
    using old = before === null ? undefined : openDir('before', before, options);
    using current = openDir('after', after, options);
    return toChanges(await differences(plainView(old), viewOf([current]), checked(options)));
  });
}

/**
 * Lists what an unpacked layer changes in its parents, which are given top first. Deletions may be marked with `.wh.`
 * files, or as overlayfs marks them. Only root can see overlayfs's opaque directories.
 */
export function layerChanges(layer: Dir, parents: readonly Dir[], options: CompareOptions = {}): Promise<Change[]> {
  return operation('layerChanges', async () => {
    checkOptions('layerChanges', options);
    if (!Array.isArray(parents as unknown)) throw wrongArgument('parents', 'an array of directories', parents);
    using top = openDir('layer', layer, options);
    const below: Directory[] = [];
    try {
      for (const parent of parents) below.push(openDir('each parent', parent, options));
      const [first, ...rest] = below;
      return toChanges(
        await differences(
          first && viewOf([first, ...rest], 'files'),
          viewOf([top, ...below], 'files'),
          checked(options),
        ),
      );
    } finally {
      for (const handle of below) handle[Symbol.dispose]();
    }
  });
}

function checkChanges(list: readonly Change[]): Change[] {
  if (!Array.isArray(list as unknown)) throw wrongArgument('changes', 'an array of changes', list);
  const byPath = new Map<string, Change['kind']>();
  for (const change of list) {
    const path = cleanPath(expectString("each change's path", change?.path));
    byPath.set(path, expectOneOf("each change's kind", change.kind, ['added', 'modified', 'deleted']));
  }
  // With slashes sorting first, each directory comes right before its contents.
  const keys = [...byPath.keys()].map((path) => path.replaceAll('/', '\0')).sort();
  return keys
    .map((key) => key.replaceAll('\0', '/'))
    .map((path) => ({ path, kind: byPath.get(path) as Change['kind'] }));
}

async function lookUp(root: Node, list: readonly Change[]): Promise<(Difference & Change)[]> {
  const pacer = new Pacer();
  const found: (Difference & Change)[] = [];
  for (const { kind, path } of list) {
    const after = kind === 'deleted' ? undefined : nodeAt(root, path);
    if (kind !== 'deleted' && !after) throw noSuchPath(path);
    if (after?.type !== 'socket') found.push({ kind, path, before: undefined, after });
    if (pacer.due) await pacer.pause();
  }
  return found;
}

/** Counts the bytes of file content in a list of changes to `dir`. A file with several names counts once. */
export function changesSize(dir: Dir, list: readonly Change[]): Promise<number> {
  return operation('changesSize', async () => {
    using handle = openDir('dir', dir, {});
    return contentSize(await lookUp(viewOf([handle]), checkChanges(list)));
  });
}

/** Writes changes as a layer, taking the files from `dir`. */
export function packChanges(dir: Dir, list: readonly Change[], options: PackChangesOptions = {}): Readable {
  checkOptions('packChanges', options);
  expectDir('dir', dir);
  const [sorted, packer, edit] = [checkChanges(list), new LayerPacker(options), editorFor(options)];
  async function* tar(): Chunks {
    using handle = openDir('dir', dir, options);
    yield* packer.pack(await lookUp(viewOf([handle]), sorted), edit);
  }
  return output('packChanges', tar(), options);
}

/** Gives the layer that turns `before` into `after`. If `before` is null, the layer holds everything. */
export function diff(before: Dir | null, after: Dir, options: DiffOptions = {}): Readable {
  checkOptions('diff', options);
  if (before !== null) expectDir('before', before);
  expectDir('after', after);
  const [how, packer, edit] = [checked(options), new LayerPacker(options), editorFor(options)];
  async function* tar(): Chunks {
    using old = before === null ? undefined : openDir('before', before, options);
    using current = openDir('after', after, options);
    yield* packer.pack(await differences(plainView(old), viewOf([current]), how), edit);
  }
  return output('diff', tar(), options);
}
