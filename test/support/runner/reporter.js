import { AgentReporter } from 'vitest/node';

const isHere = (task) => !task.meta.isElsewhere;
const pruned = (task) => (task.tasks ? { ...task, tasks: task.tasks.filter(isHere).map(pruned) } : task);

/** Shows failures and totals, and says why tests were skipped. With `noSkips`, a skip fails the run. */
export default class Reporter extends AgentReporter {
  #options;

  constructor(options) {
    super();
    this.#options = options;
  }

  reportTestSummary(files, ...rest) {
    super.reportTestSummary(files.map(pruned), ...rest);
  }

  onTestRunEnd(modules, ...rest) {
    super.onTestRunEnd(modules, ...rest);
    const skipped = modules.flatMap((module) => [...module.children.allTests('skipped')]);
    const elsewhere = skipped.filter((test) => test.meta().isElsewhere);
    if (elsewhere.length > 0 && this.#options.part === 'quick')
      console.log(`${elsewhere.length} more are left to "npm run test:exhaustive".`);

    const reasons = new Map();
    for (const test of skipped.filter((each) => !elsewhere.includes(each))) {
      const { note = 'not selected' } = test.result();
      reasons.set(note, (reasons.get(note) ?? 0) + 1);
    }
    for (const [reason, count] of reasons) console.log(`${count} skipped: ${reason}`);
    if (reasons.size === 0 || !this.#options.noSkips) return;
    console.error('OVERMOUNT_NO_SKIPS is set, so this run fails.');
    process.exitCode = 1;
  }
}
