import { relative } from 'node:path';
import { TestRunner } from 'vitest';
import { EXHAUSTIVE } from '../../exhaustive.js';

const testsOf = (task) => (task.tasks ? task.tasks.flatMap(testsOf) : [task]);

/** Runs one part of the tests, 'quick' or 'exhaustive', and marks the others for the reporter. With no part, runs all. */
export default class PartRunner extends TestRunner {
  onCollected(files) {
    const part = this.injectValue('part');
    for (const file of files.filter((each) => each.result?.state !== 'fail')) {
      const rule = EXHAUSTIVE[relative(this.config.root, file.filepath)];
      const tests = testsOf(file);
      const isExhaustive = ({ fullTestName: name }) => !!rule?.tests.test(name) && !rule.sample?.test(name);
      const count = tests.filter(isExhaustive).length;
      if (rule && (count === 0 || count === tests.length))
        throw new Error(`test/exhaustive.js must take some of the tests of ${file.name}, and leave some`);
      for (const test of tests.filter((each) => part && isExhaustive(each) !== (part === 'exhaustive'))) {
        Object.assign(test, { mode: 'skip', result: { state: 'skip' } });
        test.meta.isElsewhere = true;
      }
    }
  }
}
