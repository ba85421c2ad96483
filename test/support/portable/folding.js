// Stands in for filesystems that Linux does not have here, by changing the paths that node:fs's synchronous calls get.
import fs from 'node:fs';
import { onTestFinished, vi } from 'vitest';
import { tempDir } from '../system.js';

const real = { ...fs };
/** Those of the running test. It may have several, all of one kind. */
const tops = [];
const CALLS = 'chmod chown lchown lstat lutimes mkdir open readdir readlink rmdir stat unlink utimes link symlink';

/**
 * A directory in which `same(stored, given)` says whether a name finds a file, and `store` how a new name is kept.
 * As on macOS, a hard link follows a symlink. As on Windows, an exclusive creation follows one that leads nowhere,
 * if `createFollows` is set.
 */
export function foldingDir({ same, store = (name) => name, createFollows = false }) {
  tops.push(tempDir());
  if (tops.length > 1) return tops.at(-1);
  const find = (directory, name) => {
    const names = real.statSync(directory, { throwIfNoEntry: false })?.isDirectory() ? real.readdirSync(directory) : [];
    return `${directory}/${names.find((stored) => stored === name || same(stored, name)) ?? store(name)}`;
  };
  const spelled = (path) => {
    const top = tops.find((each) => typeof path === 'string' && path.startsWith(`${each}/`));
    return top
      ? path
          .slice(top.length + 1)
          .split('/')
          .reduce(find, top)
      : path;
  };
  const special = {
    symlink: (target, path, type) => real.symlinkSync(target, spelled(path), type),
    link: (existing, path) => real.linkSync(real.realpathSync(spelled(existing)), spelled(path)),
    open(path, flags, mode) {
      const follows = createFollows && flags === 'wx' && !real.existsSync(spelled(path));
      return real.openSync(spelled(path), follows ? 'w' : flags, mode);
    },
  };
  for (const call of CALLS.split(' ')) {
    const usual = (path, ...rest) => real[`${call}Sync`](spelled(path), ...rest);
    vi.spyOn(fs, `${call}Sync`).mockImplementation(special[call] ?? usual);
  }
  onTestFinished(() => {
    vi.restoreAllMocks();
    tops.length = 0;
  });
  return tops[0];
}
