// Fails if a folder of lib/ imports upward. docs/architecture.md shows the same order.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** What each folder imports directly. It may also import what those may, and the files at the root of lib/. */
const BENEATH = {
  sys: [],
  tar: ['sys'],
  archive: ['tar'],
  oci: [],
  drivers: ['archive'],
  store: ['drivers', 'oci'],
  transports: ['store'],
  config: ['store'],
  build: ['transports'],
};
const ENTRY_POINTS = ['index.ts', 'archive/index.ts', 'sys/index.ts'];

const folderOf = (file) => (file.includes('/') ? file.split('/')[0] : '');
const reach = (folder) => [folder, ...(BENEATH[folder] ?? []).flatMap(reach)];

function mayImport(file, target) {
  const [from, to] = [folderOf(file), folderOf(target)];
  if (from === 'cli') return to === 'cli' || to === '' || ENTRY_POINTS.includes(target);
  if (file === 'index.ts') return to !== 'cli';
  return target !== 'index.ts' && (to === '' || reach(from).includes(to));
}

/** One line for each import that breaks the order. */
export function violations(lib) {
  const files = readdirSync(lib, { recursive: true }).filter((name) => name.endsWith('.ts'));
  return files.sort().flatMap((file) => {
    const specifiers = readFileSync(join(lib, file), 'utf8').matchAll(/\b(?:from|import)\s*\(?\s*'(\.[^']*)'/g);
    return [...specifiers]
      .map(([, specifier]) => relative(lib, resolve(lib, dirname(file), specifier)).replace(/\.js$/, '.ts'))
      .filter((target) => !mayImport(file, target))
      .map((target) => `${file} may not import ${target}`);
  });
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const found = violations(fileURLToPath(new URL('../lib', import.meta.url)));
  console.log(found.join('\n') || 'Every import points downward.');
  process.exitCode = found.length > 0 ? 1 : 0;
}
