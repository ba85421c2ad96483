import { TestRunner } from 'vitest';

const testsOf = (task) => (task.tasks ? task.tasks.flatMap(testsOf) : [task]);

/** Leaves out the tests that suites.js has not chosen, and marks them for the reporter. */
export default class Sampler extends TestRunner {
  onCollected(files) {
    for (const [suite, wanted] of Object.entries(globalThis.testSamples ?? {})) {
      const tests = files.flatMap(testsOf).filter(({ fullTestName }) => fullTestName.startsWith(`${suite} > `));
      const others = tests.filter(({ fullTestName }) => !wanted.test(fullTestName.slice(suite.length + 3)));
      if (others.length === tests.length) throw new Error(`no test of ${suite} matches ${wanted}`);
      for (const test of others) {
        Object.assign(test, { mode: 'skip', result: { state: 'skip' } });
        test.meta.isElsewhere = true;
      }
    }
  }
}
