// extract and applyLayer, and the setup that every extraction into a directory shares.

import { operation } from '../../common/errors.js';
import { expectBoolean, expectOneOf, expectString, refuseKeys } from '../../common/expect.js';
import { resolveLimits } from '../../common/limits.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { ReadOptions } from '../../common/progress.js';
import { type Chunks, Input, type Source } from '../../common/source.js';
import { currentExecutor } from '../../sys/executor.js';
import { isRoot, readUmask } from '../../sys/process/process.js';
import { decompress } from '../../tar/compression/decompress.js';
import type { Entry } from '../../tar/entry.js';
import { Editor, expectOverrides, type OverrideOptions, type Overrides } from '../ownership/overrides.js';
import { Selection, type SelectOptions } from '../select/select.js';
import { createDir, type Dir, openDir, realPathIn } from '../view/dir.js';
import { Applier, type ExtractResult, type Restrictions, type Rules } from './applier.js';
import { FoldedNames } from './name-folding.js';
import { portableRestrictions } from './portable-restrictions.js';
import { unpack } from './unpack.js';
import { DirectoryWriter } from './writers/directory-writer.js';

/** The options of `extract`, `applyLayer` and `put`. */
export interface ExtractOptions extends ReadOptions, SelectOptions, OverrideOptions {
  /**
   * Keep owners, exact modes, setuid and setgid bits, devices and all xattrs. This needs root, and an archive that you
   * trust. Default: false, but true for root in `applyLayer` and `put`.
   */
  preserve?: boolean;
  /**
   * A directory inside the destination to extract into. Symlinks still resolve against the destination. Default: the
   * destination itself.
   */
  into?: string;
  /**
   * What an entry may replace. `always`: anything. `shallow`: anything except a directory that has contents.
   * `same-kind`: a directory and a file never replace each other. `never`: nothing. Default: `always` in `applyLayer`,
   * `same-kind` in `copy`, and otherwise `shallow`.
   */
  overwrite?: 'always' | 'shallow' | 'same-kind' | 'never';
  /**
   * The owner and mode of new directories that have no entry of their own. Default: `directories`, or else mode 0755.
   */
  implied?: Overrides;
  /** Report an xattr that the filesystem refuses, instead of failing. Default: true, unless `preserve` is set and the executor is native. */
  ignoreXattrErrors?: boolean;
}

const NOT_HERE = {
  include: 'spec or filter',
  exclude: 'spec or filter',
  ignore: 'filter',
  strip: 'stripComponents',
  directory: 'into',
  keep: 'overwrite',
};
const REPLACE = { always: 'anything', shallow: 'shallow', 'same-kind': 'non-directory', never: 'nothing' } as const;
const isPortable = currentExecutor() === 'portable';
/** To chown, this ID means "as it is". */
const UNCHANGED = -1;

function settingsFor(options: ExtractOptions, layer: boolean) {
  const preserve = expectBoolean('options.preserve', options.preserve ?? (layer && isRoot()));
  const choices = Object.keys(REPLACE) as (keyof typeof REPLACE)[];
  const overwrite = expectOneOf('options.overwrite', options.overwrite ?? (layer ? 'always' : 'shallow'), choices);
  const editor = new Editor(options, 'to-host');
  const keepsOwners = preserve || editor.ids.active;
  const policy = { privileged: preserve, layer, umask: preserve || layer ? 0 : readUmask() };
  const implied = expectOverrides('options.implied', options.implied, editor.directories);
  const impliedOwner = implied.owner ?? (editor.ids.active || (layer && preserve) ? { uid: 0, gid: 0 } : undefined);
  const ignoresOwner = (entry: Entry): boolean => !keepsOwners || !!editor.overridesFor(entry).owner;
  return {
    policy,
    ignoresOwner,
    keptMode: preserve || layer ? undefined : (mode: number) => editor.modeOf({ type: 'directory', mode }),
    limits: resolveLimits(options.limits),
    replace: REPLACE[overwrite],
    keepKinds: overwrite === 'same-kind' || overwrite === 'never',
    keepOldDirectories: overwrite === 'shallow',
    owners: keepsOwners || !!editor.files.owner || !!editor.directories.owner,
    tolerant: expectBoolean('options.ignoreXattrErrors', options.ignoreXattrErrors ?? (!preserve || isPortable)),
    implied: () => ({
      ...(impliedOwner && editor.ids.owner(impliedOwner)),
      mode: implied.mode ?? 0o755 & ~policy.umask,
    }),
    edit(entry: Entry): void {
      editor.edit(entry);
      if (!keepsOwners && !editor.overridesFor(entry).owner) entry.uid = entry.gid = UNCHANGED;
    },
  };
}

interface ApplyMode {
  /** Whiteouts delete. */
  layer: boolean;
  /** The destination is made if it does not exist. */
  create: boolean;
  restrictions?: Restrictions | undefined;
}

/** Applies a tar that is already decompressed. */
export async function applyTar(
  tar: Chunks,
  dir: Dir,
  options: ExtractOptions,
  applyMode: ApplyMode,
): Promise<ExtractResult> {
  const { layer, create } = applyMode;
  const settings = settingsFor(options, layer);
  const restrictions = isPortable ? portableRestrictions(settings) : applyMode.restrictions;
  const selection = new Selection(options);
  using root = create ? await createDir('dir', dir, options) : openDir('root', dir, options);
  const into = await realPathIn(root, expectString('options.into', options.into ?? ''));
  const select: Rules['select'] =
    selection.isEmpty && into === '' ? undefined : (entry, rawPath) => selection.apply(entry, layer, into, rawPath);
  await using writer = new DirectoryWriter(root, { ...settings, deletable: selection.deletable });
  const applier = new Applier(writer, { ...settings, select, restrictions });
  writer.batch.onRefusal = applier.omit;
  if (isPortable)
    writer.tree.folding = new FoldedNames(writer.tree, (path, name) => applier.omit({ path, kind: 'spelling', name }));
  const top = applier.imply(into);
  // A stranger's "./" must not open up the caller's own directory.
  if (!layer && !settings.policy.privileged) writer.spared = top;
  await unpack(tar, writer, applier, { limits: settings.limits, signal: options.signal }).catch(async (error) => {
    // The first error is the one to report, so a failure to salvage is ignored.
    if (!options.signal?.aborted) await writer.salvage().catch(() => {});
    throw error;
  });
  return applier.summary;
}

export async function applySource(
  source: Source,
  dir: Dir,
  options: ExtractOptions,
  applyMode: ApplyMode,
): Promise<ExtractResult> {
  await using input = new Input(source, options.signal);
  refuseKeys(options, NOT_HERE);
  await input.open();
  const { chunks } = await decompress(input, {
    subject: { phase: 'unpack', id: input.path ?? 'archive', total: input.size },
    limits: resolveLimits(options.limits),
    signal: options.signal,
    onProgress: options.onProgress,
  });
  return await applyTar(chunks, dir, options, applyMode);
}

/**
 * Extracts a tar, compressed or not, into `dir`, which is made if need be. Nothing is written outside it. By default
 * files belong to the caller, without setuid or setgid bits, devices or privileged xattrs, and the result lists what
 * was left out. If the archive is bad, the entries before the bad one stay.
 */
export function extract(source: Source, dir: Dir, options: ExtractOptions = {}): Promise<ExtractResult> {
  return operation('extract', () => {
    checkOptions('extract', options);
    return applySource(source, dir, options, { layer: false, create: true });
  });
}

/**
 * Applies a container layer to `dir`: like `extract`, but whiteouts delete, and a directory replaces a symlink that
 * was there before instead of following it. `preserve` defaults to true for root.
 */
export function applyLayer(source: Source, dir: Dir, options: ExtractOptions = {}): Promise<ExtractResult> {
  return operation('applyLayer', () => {
    checkOptions('applyLayer', options);
    return applySource(source, dir, options, { layer: true, create: true });
  });
}
