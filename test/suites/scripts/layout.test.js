import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { PROJECT } from '../../support/system.js';

test('every folder of test/ has a counterpart in lib/, except api/, suites/ and support/', () => {
  const folders = readdirSync(join(PROJECT, 'test'), { recursive: true })
    .filter((path) => !['api', 'suites', 'support'].includes(path.split('/')[0]))
    .filter((path) => statSync(join(PROJECT, 'test', path)).isDirectory());
  expect(folders).toContain('archive/extract');
  expect(folders.filter((path) => !existsSync(join(PROJECT, 'lib', path)))).toEqual([]);
});
