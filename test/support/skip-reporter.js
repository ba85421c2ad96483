/** Says why tests were skipped. With OVERMOUNT_NO_SKIPS set, a skip fails the run. */
export default class SkipReporter {
  onTestRunEnd(modules) {
    const reasons = new Map();
    for (const test of modules.flatMap((module) => [...module.children.allTests('skipped')])) {
      const { note = 'not selected' } = test.result();
      reasons.set(note, (reasons.get(note) ?? 0) + 1);
    }
    for (const [reason, count] of reasons) console.log(`${count} skipped: ${reason}`);
    if (reasons.size === 0 || !process.env.OVERMOUNT_NO_SKIPS) return;
    console.error('OVERMOUNT_NO_SKIPS is set, so this run fails.');
    process.exitCode = 1;
  }
}
