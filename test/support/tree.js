// Describes a directory tree through node:fs, for comparison.
import {
  chmodSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  readlinkSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { decodeName, encodeName, getXattr, listXattrs } from 'overmount/sys';
import { IS_ROOT, IS_WINDOWS, NATIVE, tempDir } from './system.js';
import { sha256 } from './tar.js';

const TYPES = { 1: 'fifo', 2: 'char', 4: 'dir', 6: 'block', 8: 'file', 10: 'symlink', 12: 'socket' };
const MAX_READ = 2 ** 26;

/** Someone who is not root must first give themselves leave to read their own file. */
function whileReadable(path, stats, read) {
  const mode = Number(stats.mode & 0o7777n);
  if (IS_ROOT || mode & 0o400) return read();
  chmodSync(path, mode | 0o500);
  const result = read();
  chmodSync(path, mode);
  return result;
}

function contentOf(path, type, stats) {
  if (type === 'symlink') return decodeName(readlinkSync(path, 'buffer'));
  if (type === 'char' || type === 'block') return `${(stats.rdev >> 8n) & 0xfffn}:${stats.rdev & 0xffn}`;
  if (type !== 'file') return undefined;
  if (stats.size > MAX_READ) return `${stats.size} bytes`;
  const bytes = whileReadable(path, stats, () => readFileSync(path));
  return bytes.length > 256 ? sha256(bytes) : decodeName(bytes);
}

/**
 * Everything about each path, the root as `.`, but the `ignored` fields. `linkedTo` is the first name of a file
 * that has several. Link counts are left out: overlayfs counts names that a higher layer hides.
 */
export function snapshot(root, ignored = []) {
  const tree = {};
  const firstNames = new Map();
  const visit = (name) => {
    const path = `${root}/${name}`;
    const stats = lstatSync(encodeName(path), { bigint: true });
    const type = TYPES[stats.mode >> 12n];
    const inode = `${stats.dev}:${stats.ino}`;
    // XFS shows each ACL a second time, in its own form.
    const xattrs = (NATIVE ? listXattrs(path) : []).filter(
      (key) => !/^(security\.selinux$|trusted\.SGI_ACL_)/.test(key),
    );
    tree[name] = {
      type,
      mode: Number(stats.mode & 0o7777n),
      uid: Number(stats.uid),
      gid: Number(stats.gid),
      mtime: stats.mtimeNs,
      content: contentOf(encodeName(path), type, stats),
      xattrs: Object.fromEntries(xattrs.map((key) => [key, getXattr(path, key).toString('latin1')])),
      linkedTo: firstNames.get(inode),
    };
    for (const field of ignored) delete tree[name][field];
    if (type !== 'dir') return firstNames.has(inode) || firstNames.set(inode, name);
    const children = whileReadable(encodeName(path), stats, () => readdirSync(encodeName(path), 'buffer')).map(
      (child) => decodeName(child),
    );
    for (const child of children.sort()) visit(name === '.' ? child : `${name}/${child}`);
  };
  visit('.');
  return tree;
}

/** A short form: each path to a file's content, `-> target`, or its type in angle brackets. */
export function outline(rootOrSnapshot) {
  const { '.': _, ...tree } = typeof rootOrSnapshot === 'string' ? snapshot(rootOrSnapshot) : rootOrSnapshot;
  const brief = ({ type, content }) => (type === 'file' ? content : type === 'symlink' ? `-> ${content}` : `<${type}>`);
  return Object.fromEntries(Object.entries(tree).map(([path, entry]) => [path, brief(entry)]));
}

/** A new directory from the short form that `outline` gives. Parents are implied. */
export function treeOf(entries) {
  const root = tempDir();
  for (const [name, value] of Object.entries(entries)) {
    const path = encodeName(`${root}/${name}`);
    mkdirSync(value === '<dir>' ? path : encodeName(dirname(`${root}/${name}`)), { recursive: true });
    // Wine has no symlinks. A file with that text stands in, for the tests that do not follow it.
    if (typeof value === 'string' && value.startsWith('-> ') && !IS_WINDOWS) symlinkSync(value.slice(3), path);
    else if (value !== '<dir>') writeFileSync(path, value);
  }
  return root;
}

/** Like `outline`, without the directories. */
export const filesIn = (root) =>
  Object.fromEntries(Object.entries(outline(root)).filter(([, value]) => value !== '<dir>'));
