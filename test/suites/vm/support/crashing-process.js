// `crashing-process.js STORE OPTIONS NAME STEP` does one of the operations, and dies at its STEPth step: just after it has started a program
// that changes the pool, which goes on without it, or just after a rename that moves a claim.
import childProcess from 'node:child_process';
import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { Repository } from 'overmount';
import { OPERATIONS } from '../../../support/operations.js';

const [path, options, name, fatal] = process.argv.slice(2);
const repo = await Repository.open(path, JSON.parse(options));
const [{ spawn }, { rename }] = [childProcess, fs.promises];
let count = 0;
const step = () => ++count === Number(fatal) && process.kill(process.pid, 'SIGKILL');

childProcess.spawn = (program, args, options) => {
  const child = spawn(program, args, options);
  if (!['list', 'status', 'info'].includes(args[0])) step();
  return child;
};
fs.promises.rename = async (from, to) => {
  await rename(from, to);
  if (fs.statSync(to).isDirectory()) step();
};
syncBuiltinESMExports();
await OPERATIONS[name](repo, {});
