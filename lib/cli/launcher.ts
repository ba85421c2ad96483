#!/usr/bin/env node
// Starts the bundled command from V8's compiled form of it, which is made when the package is built or installed. The
// cache lies beside the code, so whoever could change the one could change the other. Without it, the code is compiled.
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { Script } from 'node:vm';

/** The bundler fills this in. V8 itself would compare only the source's length. */
declare const BUNDLE_HASH: string;

const filename = `${__dirname}/command.cjs`;
const cache = `${__dirname}/command-${BUNDLE_HASH}-${process.version}-${process.arch}.cache`;
// The bundle is one function in ASCII, so reading it as Latin-1 needs no decoding.
const source = readFileSync(filename).toString('latin1');

function readCache(): Buffer | undefined {
  try {
    return readFileSync(cache);
  } catch {
    return undefined;
  }
}

function writeCache(): void {
  const { setFlagsFromString } = require('node:v8');
  // Every function is compiled. A cache is accepted only under the flags that held when it was written.
  setFlagsFromString('--no-lazy');
  const script = new Script(source, { filename });
  setFlagsFromString('--lazy');
  writeFileSync(`${cache}.${process.pid}`, script.createCachedData(), { flush: true });
  renameSync(`${cache}.${process.pid}`, cache);
}

if (process.argv[2] === '--write-compile-cache') writeCache();
else new Script(source, { filename, cachedData: readCache() }).runInThisContext()({}, require, filename);
