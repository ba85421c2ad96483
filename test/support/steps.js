// Calls back before each thing that the library does to the disk, so that a test can kill or abort it there.
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { addon } from '../../dist/sys/addon.js';

const WATCHED = [
  [fs.promises, ['mkdir', 'writeFile', 'link', 'rename', 'unlink', 'rmdir', 'rm', 'open']],
  [addon, ['submit', 'syncfs', 'mountFilesystem', 'unmount']],
];

/** Gives a function that ends the watch. */
export function beforeEachStep(callback) {
  const undo = WATCHED.flatMap(([holder, names]) =>
    names.map((name) => {
      const original = holder[name];
      holder[name] = (...args) => {
        if (name !== 'open' || /[wa]/.test(args[1] ?? '')) callback();
        // A rename may be an operation's only step, and its sync is still to come.
        return name === 'rename' ? original(...args).then(callback) : original(...args);
      };
      return () => Object.assign(holder, { [name]: original });
    }),
  );
  syncBuiltinESMExports();
  return () => {
    for (const step of undo) step();
    syncBuiltinESMExports();
  };
}
