import { expect, test } from 'vitest';
import {
  bypasses,
  circles,
  driverNameTests,
  looseFiles,
  realmChecks,
  violations,
} from '../../../scripts/check-imports.js';
import { treeOf } from '../../support/tree.js';

test('upward and sideways imports are found, and downward ones pass', () => {
  const lib = treeOf({
    'errors.ts': "import { a } from './sys/a.js';",
    'sys/a.ts': "import type { b } from '../tar/b.js'; import '../errors.js';",
    'oci/a.ts': "const a = await import('../sys/a.js');",
    'store/a.ts': "export { a } from '../sys/a.js'; import { b } from '../index.js';",
    'cli/a.ts': "import { a } from '../store/a.js'; import { b } from '../archive/index.js';",
  });
  expect(violations(lib)).toEqual([
    'cli/a.ts may not import store/a.ts',
    'errors.ts may not import sys/a.ts',
    'oci/a.ts may not import sys/a.ts',
    'store/a.ts may not import index.ts',
    'sys/a.ts may not import tar/b.ts',
  ]);
});

test('the runtime serves the store and the builder, and knows neither', () => {
  const lib = treeOf({
    'common/a.ts': "import '../sys/a.js';",
    'runtime/a.ts': "import '../common/a.js'; import '../drivers/layer/a.js'; import '../store/objects/a.js';",
    'store/objects/a.ts': "import '../../runtime/a.js';",
    'build/steps/a.ts': "import '../../runtime/a.js';",
  });
  expect(violations(lib)).toEqual([
    'common/a.ts may not import sys/a.ts',
    'runtime/a.ts may not import store/objects/a.ts',
  ]);
});

test('from outside, the drivers are imported through their index alone', () => {
  const lib = treeOf({
    'drivers/vfs/index.ts': "import '../driver.js';",
    'store/a.ts': "import '../drivers/index.js'; import type { a } from '../drivers/driver.js';",
    'transports/a.ts': "await import('../drivers/vfs/index.js');",
  });
  expect(bypasses(lib)).toEqual([
    'store/a.ts may not import drivers/driver.ts; use drivers/index.ts',
    'transports/a.ts may not import drivers/vfs/index.ts; use drivers/index.ts',
  ]);
});

test('the store is reached through its internal module, and its public one is for the entry point alone', () => {
  const lib = treeOf({
    'index.ts': "export * from './store/index.js'; export { a } from './store/records/a.js';",
    'build/a.ts': "import '../store/internal.js'; import type { a } from '../store/records/a.js';",
    'store/a.ts': "import './records/a.js';",
    'transports/a.ts': "import '../store/index.js';",
  });
  expect(bypasses(lib)).toEqual([
    'build/a.ts may not import store/records/a.ts; use store/internal.ts',
    'index.ts may not import store/records/a.ts; use store/internal.ts',
    'transports/a.ts may not import store/index.ts; use store/internal.ts',
  ]);
});

test('circles are found, through types and late imports too, and two ways to one file are none', () => {
  const lib = treeOf({
    'store/a.ts': "import './b.js'; import './c.js';",
    'store/b.ts': "import './c.js';",
    'store/c.ts': "import type { d } from './inner/d.js';",
    'store/e.ts': "export { c } from './c.js';",
    'store/inner/d.ts': "await import('../e.js');",
    'tar/a.ts': "import './b.js'; import './c.js';",
    'tar/b.ts': "import './c.js';",
    'tar/c.ts': '',
  });
  expect(circles(lib)).toEqual(['a circle: store/c.ts → store/inner/d.ts → store/e.ts → store/c.ts']);
});

test('a file outside every folder is found', () => {
  const paths = ['index.ts', 'oci/index.ts', 'loose.ts', 'archive/copy.ts', 'build/steps/copy.ts'];
  expect(looseFiles(treeOf(Object.fromEntries(paths.map((path) => [path, '']))))).toEqual([
    'loose.ts belongs in a folder',
  ]);
});

test("instanceof is refused for a realm's own classes, but not in the command", () => {
  const lib = treeOf({
    'sys/a.ts': 'a instanceof Uint8Array; a instanceof OvermountError; a instanceof Settings; a instanceof URL;',
    'cli/a.ts': 'a instanceof Error;',
  });
  expect(realmChecks(lib)).toEqual([expect.stringContaining('sys/a.ts has "instanceof Uint8Array"')]);
});

test("a driver's name may be shown, but not tested", () => {
  const lib = treeOf({
    'store/compared.ts': "if (store.driver.name === 'virtual') return;",
    'store/destructured.ts': 'const { name } = storeOf(container).driver;',
    'store/listed.ts': "['overlay', 'erofs'].includes(driver.name);",
    'store/shown.ts': `const message = \`the \${store.driver.name} driver\`; const { mounter } = store.driver;`,
  });
  expect(driverNameTests(lib).map((line) => line.split(' ')[0])).toEqual([
    'store/compared.ts',
    'store/destructured.ts',
    'store/listed.ts',
  ]);
});
