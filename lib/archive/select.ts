// Which entries are taken, and under what paths. Extracting, packing and diffing all go by this.

import { OvermountError } from '../errors.js';
import { expectInteger, expectString, wrongArgument } from '../expect.js';
import { isObject } from '../json.js';
import type { Limits } from '../limits.js';
import type { Chunks } from '../source.js';
import { joinPath } from '../sys/handle.js';
import { readEntries } from '../tar/entries.js';
import type { Entry } from '../tar/entry.js';
import { quote } from '../text.js';
import { type FilterRules, FilterSpec } from './filter-spec.js';
import { cleanPath, isWithin, relativeTo, splitPath } from './path.js';
import { OPAQUE_MARKER, WHITEOUT } from './whiteout.js';

/** They apply in this order. Paths are relative and clean, and the root is `''`. */
export interface SelectOptions {
  /** Return false to leave an entry out. What a directory holds is judged on its own. */
  filter?: (entry: Readonly<Entry>) => boolean;
  /** Includes, excludes, strips and rebases by path. */
  spec?: FilterSpec | FilterRules;
  /** Leading components to take off each path. An entry with no more than that is left out. */
  stripComponents?: number;
  /** New names for leading paths, the longest that matches; or a function, which may leave a path out with undefined. */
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

  constructor({ filter, spec, stripComponents = 0, rename }: SelectOptions) {
    if (filter !== undefined && typeof filter !== 'function')
      throw wrongArgument('options.filter', 'a function', filter);
    if (spec !== undefined && !isObject(spec)) throw wrongArgument('options.spec', 'a FilterSpec or its rules', spec);
    this.spec = spec && new FilterSpec(spec);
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
    if (answer instanceof Promise) throw wrongArgument('options.filter', 'synchronous', this.#filter);
    return Boolean(answer);
  }

  /** Where a path goes, or undefined if nowhere. */
  move(path: string): string | undefined {
    return this.spec?.excludes(path) ? undefined : this.#relocate(path);
  }

  #relocate(path: string): string | undefined {
    let moved: string | undefined = this.spec?.move(path) ?? path;
    if (this.#strip > 0) moved = moved.split('/').slice(this.#strip).join('/') || undefined;
    return moved !== undefined && this.#rename ? this.#rename(moved) : moved;
  }

  /** Moves an entry with clean paths, in place. False leaves it out; an `orphan` is a link whose target was. */
  apply(entry: Entry, layer: boolean, into = ''): boolean | 'orphan' {
    const path = !this.wants(entry) ? undefined : layer ? this.#moveInLayer(entry.path, into) : this.move(entry.path);
    if (path === undefined) return false;
    if (path === '' && entry.type !== 'directory') {
      throw new OvermountError('UNSAFE_PATH', `it is a ${entry.type}, and would replace the destination itself`);
    }
    entry.path = joinPath(into, path);
    if (entry.type !== 'hardlink') return true;
    const target = this.move(entry.linkTarget);
    entry.linkTarget = joinPath(into, target ?? '');
    return target !== undefined || 'orphan';
  }

  /** A marker goes where the path that it deletes would. */
  #moveInLayer(path: string, into: string): string | undefined {
    const [directory, name] = splitPath(path);
    if (name === OPAQUE_MARKER) {
      const moved = this.#moveVictim(directory, into) ?? (this.#strip > 0 && this.move(path) === name ? '' : undefined);
      return moved === undefined ? moved : joinPath(moved, name);
    }
    // One that names no file stays as it is, to be refused.
    if (!name.startsWith(WHITEOUT) || /^\.{0,2}$/.test(name.slice(WHITEOUT.length))) return this.move(path);
    const victim = this.#moveVictim(joinPath(directory, name.slice(WHITEOUT.length)), into);
    if (victim === '') return OPAQUE_MARKER;
    return victim && whiteoutOf(victim);
  }

  /** Where the spec has rules inside a directory that is deleted, only part of it may go. */
  #moveVictim(victim: string, into: string): string | undefined {
    const { spec } = this;
    const inner = [...(spec?.include ?? []), ...(spec?.exclude ?? [])].filter(
      (rule) => rule !== victim && isWithin(rule, victim),
    );
    if (!spec || inner.every((rule) => spec.excludes(rule) === spec.excludes(victim))) return this.move(victim);
    for (const path of [victim, ...inner]) {
      const moved = this.#relocate(path);
      if (moved !== undefined) this.deletable.set(joinPath(into, moved), !spec.excludes(path));
    }
    return this.#relocate(victim);
  }
}

export function whiteoutOf(path: string): string {
  const [directory, name] = splitPath(path);
  return joinPath(directory, WHITEOUT + name);
}

/** The entries of a layer's tar that a selection takes, to be packed again. */
export async function* selectEntries(tar: Chunks, selection: Selection, limits: Limits) {
  const dropped = new Set<string>();
  for await (const item of readEntries(tar, limits)) {
    cleanEntry(item.entry);
    const { path, type, linkTarget } = item.entry;
    const taken = selection.apply(item.entry, true);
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
