// Fails if a folder of lib/ imports upward, or if files import each other in a circle.
// docs/architecture.md shows the same order. It also refuses `instanceof` with a class that each realm has its own of.
import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

/** What each floor imports directly. It may also import what those may, and common/. */
const BENEATH = {
  sys: [],
  tar: ['sys'],
  archive: ['tar'],
  oci: [],
  trust: ['oci'],
  drivers: ['archive'],
  runtime: ['drivers'],
  store: ['runtime', 'trust'],
  transports: ['store'],
  config: ['store'],
  build: ['transports'],
  testing: ['build'],
};
/** The folders that others import through one module. */
const BOUNDARIES = { drivers: 'drivers/index.ts', store: 'store/internal.ts' };
const ENTRY_POINTS = ['index.ts', 'archive/index.ts', 'sys/index.ts'];

const floorOf = (file) => (file.includes('/') ? file.split('/')[0] : 'common');
const reach = (floor) => [floor, ...(BENEATH[floor] ?? []).flatMap(reach)];

function mayImport(file, target) {
  const [from, to] = [floorOf(file), floorOf(target)];
  if (from === 'cli') return to === 'cli' || to === 'common' || ENTRY_POINTS.includes(target);
  if (file === 'index.ts') return to !== 'cli' && to !== 'testing';
  return target !== 'index.ts' && (to === 'common' || reach(from).includes(to));
}

const filesIn = (lib) =>
  readdirSync(lib, { recursive: true })
    .filter((name) => name.endsWith('.ts'))
    .sort();

/** Late imports and those of types count too. */
function importsOf(lib, file) {
  const specifiers = readFileSync(join(lib, file), 'utf8').matchAll(/\b(?:from|import)\s*\(?\s*'(\.[^']*)'/g);
  return [...specifiers].map(([, path]) => relative(lib, resolve(lib, dirname(file), path)).replace(/\.js$/, '.ts'));
}

/** One line for each import that breaks the order. */
export function violations(lib) {
  return filesIn(lib).flatMap((file) =>
    importsOf(lib, file)
      .filter((target) => !mayImport(file, target))
      .map((target) => `${file} may not import ${target}`),
  );
}

/** One line for each import that reaches into a folder past its one module. */
export function bypasses(lib) {
  return filesIn(lib).flatMap((file) =>
    importsOf(lib, file).flatMap((target) => {
      const module = BOUNDARIES[floorOf(target)];
      const isPublic = file === 'index.ts' && target === `${floorOf(target)}/index.ts`;
      const isAllowed = !module || target === module || isPublic || floorOf(file) === floorOf(target);
      return isAllowed ? [] : `${file} may not import ${target}; use ${module}`;
    }),
  );
}

/** One line for each import that closes a circle. */
export function circles(lib) {
  const unvisited = new Set(filesIn(lib));
  function visit(file, path) {
    if (path.includes(file)) return [`a circle: ${[...path.slice(path.indexOf(file)), file].join(' → ')}`];
    if (!unvisited.delete(file)) return [];
    return [...new Set(importsOf(lib, file))].flatMap((target) => visit(target, [...path, file]));
  }
  return [...unvisited].flatMap((file) => visit(file, []));
}

/** One line for each file that is in no folder, and so has no place in the order. */
export function looseFiles(lib) {
  return filesIn(lib)
    .filter((file) => !file.includes('/') && file !== 'index.ts')
    .map((file) => `${file} belongs in a folder`);
}

const REALM_CLASS =
  /\binstanceof ((Aggregate|Range|Syntax|Type)?Error|(Uint8)?Array|ArrayBuffer|Date|Function|Map|Object|Promise|RegExp|Set)\b/g;

/** One line for each `instanceof` that fails under Jest, whose realm is not the one that Node's own objects come from. */
export function realmChecks(lib) {
  return filesIn(lib)
    .filter((file) => floorOf(file) !== 'cli' && file !== 'common/errors.ts')
    .flatMap((file) =>
      [...readFileSync(join(lib, file), 'utf8').matchAll(REALM_CLASS)].map(
        ([check]) => `${file} has "${check}"; use node:util/types, or isError of common/errors.ts`,
      ),
    );
}

/** A driver's name, used for anything but interpolation into text. */
const DRIVER_NAME = /\bdriver\.name\b(?!\})|\{[^{}]*\bname\b[^{}]*\} = [^;\n]*\bdriver;/;

/** One line for each file that may be deciding by a driver's name. The public `repo.driver` has to read it. */
export function driverNameTests(lib) {
  return filesIn(lib)
    .filter((file) => {
      const text = readFileSync(join(lib, file), 'utf8');
      return DRIVER_NAME.test(text.replace('this.driver = store.driver.name as DriverName;', ''));
    })
    .map((file) => `${file} reads a driver's name; test one of the abilities in drivers/driver.ts`);
}

if (process.argv[1] === fileURLToPath(import.meta.url)) {
  const lib = fileURLToPath(new URL('../lib', import.meta.url));
  const checks = [violations, bypasses, circles, looseFiles, realmChecks, driverNameTests];
  const found = checks.flatMap((check) => check(lib));
  console.log(found.join('\n') || 'Every import points downward, and none closes a circle.');
  process.exitCode = found.length > 0 ? 1 : 0;
}
