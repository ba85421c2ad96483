// Type-checks the code in README.md and docs/ against the built package.
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { bin, root, run } from './setup.js';

/** What a sample may use without saying where it comes from. */
const CONTEXT = `
declare const repo: import('overmount').Repository;
declare const box: import('overmount').Container;
declare const signal: AbortSignal;
declare const onProgress: (progress: import('overmount').Progress) => void;
declare const upload: import('node:stream').Readable;
`;

const folder = join(root, '.cache/docs');
rmSync(folder, { recursive: true, force: true });
mkdirSync(folder, { recursive: true });
const pages = ['README.md', ...readdirSync(join(root, 'docs')).map((name) => `docs/${name}`)];
let count = 0;
for (const page of pages.filter((name) => name.endsWith('.md'))) {
  const text = readFileSync(join(root, page), 'utf8');
  for (const { 1: code, index } of text.matchAll(/^```[jt]s\n(.*?)^```/gms)) {
    // So that an error has the page's line.
    const padding = '\n'.repeat(text.slice(0, index).split('\n').length);
    writeFileSync(join(folder, `${basename(page)}-${++count}.mts`), padding + code);
  }
}
if (count === 0) throw new Error('no page has any code');
const compilerOptions = { target: 'es2023', lib: ['es2023', 'esnext.disposable'], module: 'nodenext', types: ['node'] };
writeFileSync(join(folder, 'context.d.ts'), CONTEXT);
writeFileSync(
  join(folder, 'tsconfig.json'),
  JSON.stringify({ compilerOptions: { ...compilerOptions, strict: true, noEmit: true, moduleDetection: 'force' } }),
);
run(bin('tsc'), ['-p', folder]);
console.log(`The ${count} samples in the docs type-check.`);
