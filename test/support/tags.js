// Helpers for tagging only some rows of a table. runner/lanes.js defines the tags.
import { describe, test } from 'vitest';

/** Returns the tags if the condition holds, as in `{ tags: tagIf(driver !== 'overlay', 'slow') }`. */
export const tagIf = (condition, ...tags) => (condition ? tags : []);

/** For tests that repeat on every driver: only `overlay` and `erofs` stay in `npm test`. */
export const slowOnOtherDrivers = (driver) => tagIf(driver !== 'overlay' && driver !== 'erofs', 'slow');

// vitest's own `each` gives every row the same tags.
const taggedEach = (declare) => (rows, tagsOf) => (title, body) => {
  const spread = rows.every(Array.isArray);
  for (const [index, row] of rows.entries()) {
    const values = spread ? row : [row];
    declare.each([values])(title.replaceAll('%#', index), { tags: tagsOf(...values) }, body);
  }
};

/** Like `test.each(rows)`. The second argument is called with each row, as the test is, and returns that row's tags. */
export const testEach = taggedEach(test);
/** Like `describe.each(rows)`, with each row's tags as for `testEach`. */
export const describeEach = taggedEach(describe);
