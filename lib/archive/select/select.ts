// Which entries are taken, and under what paths. Extracting, packing and diffing all go by this.

import { isPromise } from 'node:util/types';
import { OvermountError } from '../../common/errors.js';
import { expectInteger, expectString, wrongArgument } from '../../common/expect.js';
import { isObject } from '../../common/json.js';
import type { Limits } from '../../common/limits.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { joinPath } from '../../sys/files/directory.js';
import { readEntries } from '../../tar/entries.js';
import type { Entry } from '../../tar/entry.js';
import { cleanPath, isWithin, relativeTo, splitPath } from '../path.js';
import { OPAQUE_MARKER, WHITEOUT } from '../whiteout.js';
import { type FilterRules, FilterSpec } from './filter-spec.js';

/**
 * The options that choose and move entries. They apply in the order shown. Paths are relative and clean, and the root
 * is `''`.
 */
export interface SelectOptions {
  /**
   * Called with each entry. Return false to leave it out. The contents of a directory that is left out are still asked
   * about. Default: keep all.
   */
  filter?: (entry: Readonly<Entry>) => boolean;
  /** Rules that include, exclude, strip and rebase by path. Default: none. */
  spec?: FilterSpec | FilterRules;
  /**
   * How many leading components to remove from each path. An archive's `./` counts as one. An entry with nothing left
   * is left out. Default: 0.
   */
  stripComponents?: number;
  /**
   * New names for leading paths, of which the longest match wins. Or a function that gives each new path, or undefined
   * to leave the entry out. Default: no renaming.
   */
  rename?: Readonly<Record<string, string>> | ((path: string) => string | undefined);
}

type Rename = (path: string) => string | undefined;

function renamer(rename: SelectOptions['rename']): Rename | undefined {
  if (rename === undefined) return undefined;
  if (typeof rename === 'function') {
    return (path) => {
      const result = rename(path);
      return result === undefined ? result : cleanPath(expectString('the result of options.rename', result));
    };
  }
  if (!isObject(rename)) throw wrongArgument('options.rename', 'an object or a function', rename);
  const pairs = Object.entries(rename)
    .map(([from, to]) => [cleanPath(from), cleanPath(expectString('each value of options.rename', to))] as const)
    .sort(([a], [b]) => b.length - a.length);
  return (path) => {
    const [from, to] = pairs.find(([prefix]) => isWithin(path, prefix)) ?? ['', ''];
    return joinPath(to, relativeTo(from, path));
  };
}

export class Selection {
  readonly spec: FilterSpec | undefined;
  /** True if it takes every entry as it is. */
  readonly isEmpty: boolean;
  /** In the destination's terms: whether whiteouts may delete a path, and all beneath it that is not listed too. */
  readonly deletable = new Map<string, boolean>();
  readonly #filter: SelectOptions['filter'];
  readonly #strip: number;
  readonly #rename: Rename | undefined;
  /** How many of the stripped components are `.` in an archive's first path, and in the paths that differ from it. */
  #usualDots: number | undefined;
  readonly #otherDots = new Map<string, number>();

  constructor({ filter, spec, stripComponents = 0, rename }: SelectOptions) {
    if (filter !== undefined && typeof filter !== 'function')
      throw wrongArgument('options.filter', 'a function', filter);
    if (spec !== undefined && !isObject(spec)) throw wrongArgument('options.spec', 'a FilterSpec or its rules', spec);
    // Only the known rules, since the public call has already warned about any others.
    const { include = [], exclude = [], strip = '', rebase = '' }: FilterRules = spec ?? {};
    this.spec = spec && new FilterSpec({ include, exclude, strip, rebase });
    this.#filter = filter;
    this.#strip = expectInteger('options.stripComponents', stripComponents);
    this.#rename = renamer(rename);
    this.isEmpty = !filter && !spec && !rename && stripComponents === 0;
  }

  /** Whether the filter takes an entry. */
  wants(entry: Entry): boolean {
    if (!this.#filter) return true;
    const answer: unknown = this.#filter({ ...entry });
    // A promise is truthy, so an async filter would let everything through.
    if (isPromise(answer)) throw wrongArgument('options.filter', 'synchronous', this.#filter);
    return Boolean(answer);
  }

  /** Where a path goes, or undefined if nowhere. `dots` of the components to strip went when the path was cleaned. */
  move(path: string, dots = 0): string | undefined {
    return this.spec?.excludes(path) ? undefined : this.#relocate(path, dots);
  }

  #relocate(path: string, dots: number): string | undefined {
    let moved: string | undefined = this.spec?.move(path) ?? path;
    // A path that the spec has moved is no longer the archive's, and has no dots.
    const count = this.#strip - (moved === path ? dots : 0);
    if (this.#strip > 0) moved = moved.split('/').slice(count).join('/') || undefined;
    return moved !== undefined && this.#rename ? this.#rename(moved) : moved;
  }

  /** Remembers the count, so that a hard link finds its target however either is spelled. */
  #countDots(path: string, rawPath: string): number {
    if (this.#strip === 0) return 0;
    const stripped = rawPath.split('/').filter(Boolean).slice(0, this.#strip);
    const dots = stripped.filter((name) => name === '.').length;
    this.#usualDots ??= dots;
    if (dots === this.#usualDots) this.#otherDots.delete(path);
    else this.#otherDots.set(path, dots);
    return dots;
  }

  /**
   * Changes an entry's paths, which are clean. `rawPath` is its path as the archive has it. False leaves it out; an
   * `orphan` is a link whose target was.
   */
  apply(entry: Entry, layer: boolean, into = '', rawPath = entry.path): boolean | 'orphan' {
    const dots = this.#countDots(entry.path, rawPath);
    if (!this.wants(entry)) return false;
    const path = layer ? this.#moveInLayer(entry.path, into, dots) : this.move(entry.path, dots);
    if (path === undefined) return false;
    if (path === '' && entry.type !== 'directory') {
      throw new OvermountError('UNSAFE_PATH', `it is a ${entry.type}, and would replace the destination itself`);
    }
    entry.path = joinPath(into, path);
    if (entry.type !== 'hardlink') return true;
    const target = this.move(entry.linkTarget, this.#otherDots.get(entry.linkTarget) ?? this.#usualDots);
    entry.linkTarget = joinPath(into, target ?? '');
    return target !== undefined || 'orphan';
  }

  /** A marker goes where the path that it deletes would. */
  #moveInLayer(path: string, into: string, dots: number): string | undefined {
    const [directory, name] = splitPath(path);
    if (name === OPAQUE_MARKER) {
      const moved =
        this.#moveDeleted(directory, into, dots) ??
        (this.#strip > 0 && this.move(path, dots) === name ? '' : undefined);
      return moved === undefined ? moved : joinPath(moved, name);
    }
    // One that names no file stays as it is, to be refused.
    if (!name.startsWith(WHITEOUT) || /^\.{0,2}$/.test(name.slice(WHITEOUT.length))) return this.move(path, dots);
    const deleted = this.#moveDeleted(joinPath(directory, name.slice(WHITEOUT.length)), into, dots);
    if (deleted === '') return OPAQUE_MARKER;
    return deleted && whiteoutOf(deleted);
  }

  /** Where the spec has rules inside a directory that is deleted, only part of it may go. */
  #moveDeleted(deleted: string, into: string, dots: number): string | undefined {
    const { spec } = this;
    const inner = [...(spec?.include ?? []), ...(spec?.exclude ?? [])].filter(
      (rule) => rule !== deleted && isWithin(rule, deleted),
    );
    if (!spec || inner.every((rule) => spec.excludes(rule) === spec.excludes(deleted))) return this.move(deleted, dots);
    for (const path of [deleted, ...inner]) {
      const moved = this.#relocate(path, dots);
      if (moved !== undefined) this.deletable.set(joinPath(into, moved), !spec.excludes(path));
    }
    return this.#relocate(deleted, dots);
  }
}

export function whiteoutOf(path: string): string {
  const [directory, name] = splitPath(path);
  return joinPath(directory, WHITEOUT + name);
}

/** The entries of a layer's tar that a selection takes, to be packed again. */
export async function* selectEntries(tar: Chunks, selection: Selection, limits: Limits) {
  const dropped = new Set<string>();
  for await (const item of readEntries(tar, limits, true)) {
    const rawPath = item.entry.path;
    cleanEntry(item.entry);
    const { path, type, linkTarget } = item.entry;
    const taken = selection.apply(item.entry, true, '', rawPath);
    const refuse = (problem: string) =>
      new OvermountError('UNSUPPORTED', `entry ${quote(path)}: ${problem}`, { entry: path });
    if (taken && type === 'hardlink' && (taken === 'orphan' || dropped.has(linkTarget)))
      throw refuse('its target is filtered out');
    if (selection.deletable.size > 0) throw refuse('in a tar, a whiteout cannot delete part of a directory');
    if (taken) yield item;
    if (taken) dropped.delete(path);
    else dropped.add(path);
  }
}

export function cleanEntry(entry: Entry): void {
  entry.path = cleanPath(entry.path);
  if (entry.type === 'hardlink') entry.linkTarget = cleanPath(entry.linkTarget);
}
