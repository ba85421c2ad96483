// Helpers for tagging only some rows of a table. runner/lanes.js defines the tags.
import { describe, test } from 'vitest';

/** Returns the tags if the condition holds, as in `{ tags: tagIf(count > 20, 'slow') }`. */
export const tagIf = (condition, ...tags) => (condition ? tags : []);

// For tests that repeat on every driver. These keep one driver, or two, in `npm test`.
export const slowUnlessOverlay = (driver) => tagIf(driver !== 'overlay', 'slow');
export const slowUnlessOverlayOrErofs = (driver) => tagIf(driver !== 'overlay' && driver !== 'erofs', 'slow');

/** Tags one row, an array, of a table that is given to `testEach` or `describeEach`. */
export const tagged = (tag, row) => Object.assign(row, { tags: [tag] });

// vitest's own `each` gives every row the same tags.
function declareEach(declare, rows, tagsOf) {
  const spread = rows.every(Array.isArray);
  return (title, ...rest) => {
    const [options, body] = rest.length === 1 ? [{}, ...rest] : rest;
    for (const [index, row] of rows.entries()) {
      const values = spread ? row : [row];
      const tags = [...(options.tags ?? []), ...(tagsOf?.(...values) ?? row.tags ?? [])];
      declare.each([values])(title.replaceAll('%#', index), { ...options, tags }, body);
    }
  };
}

/**
 * Like `test.each(rows)`, but each row has tags of its own. Either mark rows with `tagged`, or pass a function that
 * takes a row, as the test does, and returns its tags.
 */
export const testEach = (rows, tagsOf) => declareEach(test, rows, tagsOf);
/** Like `describe.each(rows)`, with each row's tags as for `testEach`. */
export const describeEach = (rows, tagsOf) => declareEach(describe, rows, tagsOf);
