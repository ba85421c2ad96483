// Runs test files in this one process, with vitest's own runner and assertions. vitest itself needs programs that are
// compiled for each system, and starts a process for each file, which under Wine is slow.
import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { startTests } from '@vitest/runner';
import { createTagsFilter, getTests } from '@vitest/runner/utils';
import { LANES, moduleTagsOf, TAGS } from './lanes.js';

const filters = process.argv.slice(2);
const { include, tagsFilter } = LANES.wine();
const matchesTags = createTagsFilter(tagsFilter, TAGS);
const names = include.filter((name) => filters.length === 0 || filters.some((filter) => name.includes(filter)));
const config = {
  root: process.cwd(),
  tags: TAGS,
  tagsFilter,
  setupFiles: [],
  sequence: { hooks: 'stack', setupFiles: 'list' },
  testTimeout: 30_000,
  hookTimeout: 900_000,
  maxConcurrency: 1,
};
globalThis.__vitest_worker__ = { config, providedContext: {}, metaEnv: process.env };

const totals = { pass: 0, fail: 0, skip: 0 };
for (const name of names) {
  const [file] = await startTests([{ filepath: resolve(name), fileTags: moduleTagsOf(name) }], {
    config,
    importFile: (path) => import(pathToFileURL(path)),
    onBeforeRunTask: (test) => void Object.assign(globalThis.__vitest_worker__, { current: test }),
  });
  const tests = getTests(file);
  console.log(`${name}: ${((file.result?.duration ?? 0) / 1000).toFixed(1)} s`);
  for (const { fullTestName = '', result, tags } of tests.length > 0 ? tests : [file]) {
    const state = result?.state === 'pass' ? 'pass' : tests.length > 0 && !matchesTags(tags) ? 'skip' : 'fail';
    totals[state]++;
    if (state !== 'fail') continue;
    console.log(`FAIL ${name} > ${fullTestName}`);
    for (const { message, diff = '' } of result?.errors ?? [{ message: result?.note }]) console.log(message, diff);
  }
}
console.log(
  `On ${process.platform}: ${totals.pass} passed, ${totals.fail} failed, ${totals.skip} left out by their tags.`,
);
process.exit(totals.fail > 0 || totals.pass === 0 ? 1 : 0);
