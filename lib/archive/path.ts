import { OvermountError } from '../common/errors.js';
import { checkLimit, type Limits } from '../common/limits.js';
import { nameLength, quote } from '../common/text.js';

const ODD_COMPONENT = /^[./]|\/[./]/;
export const NAME_MAX = 255;
const TARGET_MAX = 4095;

/**
 * A path relative to the root, without empty components, `.` or `..`. The root itself is `''`. Climbing above the
 * root is an error, not clamped: no honest archive does it.
 */
export function cleanPath(unsafePath: string): string {
  const trimmed = unsafePath.slice(unsafePath.startsWith('./') ? 2 : 0, unsafePath.endsWith('/') ? -1 : undefined);
  if (!ODD_COMPONENT.test(trimmed) && !trimmed.endsWith('/')) return trimmed;
  const names: string[] = [];
  for (const name of unsafePath.split('/')) {
    if (name === '' || name === '.') continue;
    if (name !== '..') names.push(name);
    else if (names.pop() === undefined) {
      throw new OvermountError('UNSAFE_PATH', `${quote(unsafePath)} climbs out of the root`, { path: unsafePath });
    }
  }
  return names.join('/');
}

/** The directory and the last name of a clean path. */
export function splitPath(path: string): [directory: string, name: string] {
  const slash = path.lastIndexOf('/');
  return [path.slice(0, Math.max(slash, 0)), path.slice(slash + 1)];
}

/** Whether a clean path is `ancestor` or lies beneath it. */
export function isWithin(path: string, ancestor: string): boolean {
  return ancestor === '' || path === ancestor || (path.startsWith(ancestor) && path[ancestor.length] === '/');
}

// A UTF-16 unit is at most three bytes, so most names pass without being measured.
const isLonger = (text: string, bytes: number): boolean => 3 * text.length > bytes && nameLength(text) > bytes;

export function checkLength(limits: Limits, path: string, what: string): void {
  if (isLonger(path, limits.pathLength)) checkLimit(limits, 'pathLength', Infinity, `the length of ${what}`);
}

export function checkTarget(target: string): void {
  if (target !== '' && !isLonger(target, TARGET_MAX)) return;
  const problem = target === '' ? 'without a target' : `with a target over the ${TARGET_MAX} bytes that Linux allows`;
  throw new OvermountError('INVALID_ARCHIVE', `it is a symlink ${problem}`);
}

export function checkName(name: string): void {
  if (!isLonger(name, NAME_MAX)) return;
  throw new OvermountError('INVALID_ARCHIVE', `a name in it is longer than the ${NAME_MAX} bytes that Linux allows`);
}

/** The directories on the way to a clean path, the root first. */
export function ancestorsOf(path: string): string[] {
  const ancestors = path === '' ? [] : [''];
  for (let slash = path.indexOf('/'); slash >= 0; slash = path.indexOf('/', slash + 1))
    ancestors.push(path.slice(0, slash));
  return ancestors;
}

/** Sorted, and without the paths that lie within another. */
export function outermost(paths: readonly string[]): string[] {
  const all = new Set(paths);
  return [...all].filter((path) => !ancestorsOf(path).some((ancestor) => all.has(ancestor))).sort();
}

/** `path` must be within `ancestor`. */
export function relativeTo(ancestor: string, path: string): string {
  return ancestor === '' ? path : path.slice(ancestor.length + 1);
}
