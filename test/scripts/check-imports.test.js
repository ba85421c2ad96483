import { expect, test } from 'vitest';
import { violations } from '../../scripts/check-imports.js';
import { treeOf } from '../support/tree.js';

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
