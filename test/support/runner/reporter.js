import { createTagsFilter } from '@vitest/runner/utils';
import { AgentReporter } from 'vitest/node';

function failRun(message) {
  console.error(message);
  process.exitCode = 1;
}

/**
 * Shows failures and totals, and says why tests were skipped. With `noSkips`, a skip fails the run. In the quick lane,
 * so does anything that a test, or a program that it starts, writes to the run's standard error.
 */
export default class Reporter extends AgentReporter {
  #options;
  #matchesTags;
  #strayOutput = [];

  constructor(options) {
    super();
    this.#options = options;
  }

  onInit(vitest) {
    super.onInit(vitest);
    this.#matchesTags = createTagsFilter(vitest.config.tagsFilter ?? [], vitest.config.tags);
    // vitest pipes each worker's standard error to its own.
    vitest.logger.errorStream.on('pipe', (source) => source.on('data', (chunk) => this.#strayOutput.push(chunk)));
  }

  /** vitest counts the tests of other lanes as skipped, so this leaves them out of the totals. */
  #inLane(tasks) {
    return tasks.flatMap((task) => {
      if (!task.tasks) return this.#matchesTags(task.tags) ? [task] : [];
      const children = this.#inLane(task.tasks);
      return children.length > 0 || task.result?.state === 'fail' ? [{ ...task, tasks: children }] : [];
    });
  }

  reportTestSummary(files, ...rest) {
    super.reportTestSummary(this.#inLane(files), ...rest);
  }

  onTestRunEnd(modules, ...rest) {
    super.onTestRunEnd(modules, ...rest);
    const { lane, noSkips } = this.#options;
    const notRun = modules.flatMap((module) => [...module.children.allTests('skipped')]);
    const skipped = notRun.filter((test) => this.#matchesTags(test.tags));
    if (lane === 'quick' && skipped.length < notRun.length)
      console.log(`${notRun.length - skipped.length} more are left to "npm run test:slow".`);

    const reasons = new Map();
    for (const test of skipped) {
      const { note = 'not selected' } = test.result();
      reasons.set(note, (reasons.get(note) ?? 0) + 1);
    }
    for (const [reason, count] of reasons) console.log(`${count} skipped: ${reason}`);
    if (noSkips && skipped.length > 0) failRun('OVERMOUNT_NO_SKIPS is set, so this run fails.');
    if (lane === 'quick' && this.#strayOutput.length > 0)
      failRun(`This run fails, because the tests wrote to standard error:\n${Buffer.concat(this.#strayOutput)}`);
  }
}
