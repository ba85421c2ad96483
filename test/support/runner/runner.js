import { relative } from 'node:path';
import zlib from 'node:zlib';
import { TestRunner } from 'vitest';
import { EXHAUSTIVE } from '../../exhaustive.js';
import { PORTABLE, WINDOWS } from '../../portable.js';

export const testsOf = (task) => (task.tasks ? task.tasks.flatMap(testsOf) : [task]);

function leaveOut(test) {
  Object.assign(test, { mode: 'skip', result: { state: 'skip' } });
  test.meta.isElsewhere = true;
}

/** Leaves out what the portable executor cannot do here. A pattern that matches no test has outlived its test. */
export function leaveOutUnportable(file, name) {
  const { addon = [], slow = [], zstd = [], wine = [] } = PORTABLE[name] ?? WINDOWS[name];
  const patterns = [
    ...addon,
    ...slow,
    ...(zlib.zstdCompress ? [] : zstd),
    ...(process.platform === 'win32' ? wine : []),
  ];
  for (const pattern of patterns) {
    const tests = testsOf(file).filter(({ fullTestName }) => pattern.test(fullTestName));
    if (tests.length === 0) throw new Error(`in test/portable.js, ${pattern} matches no test of ${name}`);
    tests.forEach(leaveOut);
  }
}

/** Runs one part of the tests, 'quick', 'exhaustive' or 'portable', and marks the others for the reporter. With no part, runs all. */
export default class PartRunner extends TestRunner {
  onCollected(files) {
    const part = this.injectValue('part');
    for (const file of files.filter((each) => each.result?.state !== 'fail')) {
      const name = relative(this.config.root, file.filepath);
      if (part === 'portable') {
        leaveOutUnportable(file, name);
        continue;
      }
      const rule = EXHAUSTIVE[name];
      const tests = testsOf(file);
      const isExhaustive = ({ fullTestName, tags }) =>
        tags.includes('slow') || (!!rule?.tests.test(fullTestName) && !rule.sample?.test(fullTestName));
      tests.filter((each) => part && isExhaustive(each) !== (part === 'exhaustive')).forEach(leaveOut);
    }
  }
}
