// Rules on paths that can be sent to another process.

import { posix } from 'node:path';
import { OvermountError } from '../../common/errors.js';
import { expectOneOf, expectString, expectStrings } from '../../common/expect.js';
import { isObject, parseJson } from '../../common/json.js';
import { checkOptions } from '../../common/options/check-options.js';
import { joinPath } from '../../sys/files/directory.js';
import { ancestorsOf, cleanPath, isWithin, relativeTo, splitPath } from '../path.js';

/** The rules of a `FilterSpec`. They are plain paths, not patterns, and leading and trailing slashes do not matter. */
export interface FilterRules {
  /** Paths to keep, with everything beneath them. Default: all. */
  include?: readonly string[];
  /** Paths to leave out, with everything beneath them. Default: none. */
  exclude?: readonly string[];
  /** A prefix to remove from the paths that begin with it. Default: none. */
  strip?: string;
  /** A prefix to put in front of every path. Default: none. */
  rebase?: string;
}

function invalid(problem: string): OvermountError {
  return new OvermountError('INVALID_FILTER', `the encoded filter spec ${problem}`);
}

const longestMatch = (rules: ReadonlySet<string>, path: string): number =>
  [...ancestorsOf(path), path].findLast((prefix) => rules.has(prefix))?.length ?? -1;

/** Filters paths, then strips them, then rebases them. Rules match whole components: `mnt` is not `mnt2`. */
export class FilterSpec {
  /** The included paths, cleaned and sorted. */
  readonly include: readonly string[];
  /** The excluded paths, cleaned and sorted. */
  readonly exclude: readonly string[];
  /** The prefix that is removed, or `''`. */
  readonly strip: string;
  /** The prefix that is added, or `''`. */
  readonly rebase: string;
  readonly #include: ReadonlySet<string>;
  readonly #exclude: ReadonlySet<string>;

  /** Makes a spec from rules. With no rules, it includes everything. */
  constructor(rules: FilterRules = {}) {
    checkOptions('new FilterSpec', rules);
    const { include = [], exclude = [], strip = '', rebase = '' } = rules;
    this.include = Object.freeze([...new Set(expectStrings('include', include).map(cleanPath))].sort());
    this.exclude = Object.freeze([...new Set(expectStrings('exclude', exclude).map(cleanPath))].sort());
    this.#include = new Set(this.include);
    this.#exclude = new Set(this.exclude);
    this.strip = cleanPath(expectString('strip', strip));
    this.rebase = cleanPath(expectString('rebase', rebase));
  }

  /**
   * Whether a path is left out. The longest rule that matches wins, and a tie includes the path. If there are only
   * inclusions, every other path is left out.
   */
  excludes(path: string): boolean {
    const clean = cleanPath(expectString('path', path));
    const included = longestMatch(this.#include, clean);
    if (this.exclude.length === 0) return this.include.length > 0 && included < 0;
    return longestMatch(this.#exclude, clean) > included;
  }

  /** Gives a path after `strip` and `rebase`, whether or not it is excluded. The root is `''`. */
  move(path: string): string {
    const clean = cleanPath(expectString('path', path));
    return joinPath(this.rebase, isWithin(clean, this.strip) ? relativeTo(this.strip, clean) : clean);
  }

  /**
   * Gives the spec as padded base64 of JSON, with the keys `Inclusions`, `Exclusions`, `RebasePath` and `StripPath`.
   */
  encode(): string {
    const set = (paths: readonly string[]): object => Object.fromEntries(paths.map((path) => [path, {}]));
    const document = {
      Inclusions: set(this.include),
      Exclusions: set(this.exclude),
      RebasePath: this.rebase,
      StripPath: this.strip,
    };
    return Buffer.from(JSON.stringify(document)).toString('base64');
  }

  /** Reads what `encode` wrote. The empty string is the spec that includes everything. */
  static decode(encoded: string): FilterSpec {
    const text = expectString('encoded', encoded).replace(/\s/g, '');
    if (text === '') return new FilterSpec();
    // Node skips what is not base64, which would turn a damaged spec into another one.
    const bytes = Buffer.from(text, 'base64');
    if (bytes.toString('base64') !== text) throw invalid('is not padded base64');
    const document = parseJson(bytes, 'the encoded filter spec', 'INVALID_FILTER');
    if (!isObject(document)) throw invalid('is not an object');
    const { Inclusions, Exclusions, RebasePath, StripPath, ...unknown } = document;
    const [unknownField] = Object.keys(unknown);
    if (unknownField !== undefined) throw invalid(`has the unknown field ${JSON.stringify(unknownField)}`);
    const [include, exclude] = [Inclusions, Exclusions].map((set) => {
      if (isObject(set ?? {})) return Object.keys(set ?? {});
      throw invalid('has Inclusions or Exclusions that are not an object');
    }) as [string[], string[]];
    const [strip, rebase] = [StripPath ?? '', RebasePath ?? ''];
    if (![...include, ...exclude, strip, rebase].every((path) => typeof path === 'string' && !path.includes('\0'))) {
      throw invalid('has a path that is not a string without NUL');
    }
    return new FilterSpec({ include, exclude, strip: strip as string, rebase: rebase as string });
  }

  /**
   * Splits a copy into or out of `path` among nested filesystems. Gives a spec for each mount point that takes part,
   * `/` being one. Copying `out`, pack each filesystem with its spec and join the tars. Copying `in`, extract the same
   * tar into each with its spec.
   */
  static forMounts(path: string, mountPoints: readonly string[], direction: 'in' | 'out'): Map<string, FilterSpec> {
    expectOneOf('direction', direction, ['in', 'out']);
    const target = cleanPath(expectString('path', path));
    const points = [...new Set(['', ...expectStrings('mountPoints', mountPoints).map(cleanPath)])].sort();
    const primary = points.findLast((point) => isWithin(target, point)) as string;
    const nested = points.filter((point) => point !== target && isWithin(point, target));
    const name = posix.basename(path) === '.' ? '' : splitPath(target)[1];
    const specOf = (point: string): FilterSpec => {
      const top = point === primary ? target : point;
      // Rules see paths before they are moved: the filesystem's own going out, and the archive's coming in.
      const seen = (each: string): string => relativeTo(direction === 'out' ? point : target, each);
      const others = nested.filter((other) => other !== top && isWithin(other, top)).map(seen);
      const exclude = others.length > 0 && seen(top) !== '' ? ['', ...others] : others;
      const rebase = direction === 'out' ? joinPath(name, relativeTo(target, top)) : relativeTo(point, top);
      return new FilterSpec({ include: [seen(top)], exclude, strip: seen(top), rebase });
    };
    return new Map([primary, ...nested].map((point) => [`/${point}`, specOf(point)]));
  }
}
