// Checks the links of README.md, CONTRIBUTING.md and docs/, and type-checks their code against the built package.
import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { brokenLinks, fileNameOf, pagesOf, tokensOf } from './pages.js';
import { bin, root, run } from './setup.js';

/** What a sample may use without saying where it comes from. */
const CONTEXT = `
declare const repo: import('overmount').Repository;
declare const box: import('overmount').Container;
declare const signal: AbortSignal;
declare const onProgress: (progress: import('overmount').Progress) => void;
declare const upload: import('node:stream').Readable;
`;
const LANGUAGES = ['js', 'mjs', 'javascript', 'ts', 'mts', 'typescript'];

const broken = brokenLinks(root);
for (const line of broken) console.error(line);

const folder = join(root, '.cache/docs');
rmSync(folder, { recursive: true, force: true });
let count = 0;
// The blocks of docs/api/ are signatures, generated from code that has been checked.
for (const page of pagesOf(root).filter((name) => !name.startsWith('docs/api/'))) {
  for (const { type, lang, text, line } of tokensOf(join(root, page))) {
    if (type !== 'code' || !LANGUAGES.includes(lang?.split(' ')[0])) continue;
    // A whole file keeps its name, for the page's other files to import. It is JavaScript, as the reader will run it.
    const name = fileNameOf(text)?.endsWith('.mjs') ? fileNameOf(text) : `${line}.mts`;
    const path = join(folder, page, name);
    mkdirSync(dirname(path), { recursive: true });
    // So that an error has the page's line.
    writeFileSync(path, '\n'.repeat(line) + text);
    count++;
  }
}
if (count === 0) throw new Error('no page has any code');
const compilerOptions = {
  target: 'es2023',
  lib: ['es2023', 'esnext.disposable'],
  module: 'nodenext',
  types: ['node'],
  moduleDetection: 'force',
  strict: true,
  noEmit: true,
};
const projects = {
  samples: { compilerOptions, include: ['context.d.ts', '**/*.mts'] },
  // Whole files get no context, and do not state the types of their parameters and caught errors.
  files: {
    compilerOptions: { ...compilerOptions, checkJs: true, noImplicitAny: false, useUnknownInCatchVariables: false },
    include: ['**/*.mjs'],
  },
};
writeFileSync(join(folder, 'context.d.ts'), CONTEXT);
for (const [name, project] of Object.entries(projects)) {
  writeFileSync(join(folder, `${name}.json`), JSON.stringify(project));
  run(bin('tsc'), ['-p', join(folder, `${name}.json`)]);
}
if (broken.length > 0) process.exit(1);
console.log(`The docs' links lead somewhere, and their ${count} samples type-check.`);
