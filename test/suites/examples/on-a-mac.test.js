import '../../support/portable/as-mac.js';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { extractUpload } from '../../../examples/extract-upload.js';
import { foldingDir } from '../../support/portable/folding.js';
import { file, symlink, tar } from '../../support/tar.js';
import { filesIn } from '../../support/tree.js';

test('extract-upload names the file that a case-insensitive filesystem cannot hold', async () => {
  const place = foldingDir({ same: (a, b) => a.toLowerCase() === b.toLowerCase() });
  const upload = tar(file('Makefile', 'one'), file('makefile', 'two'), symlink('link', '/etc'));
  expect(await extractUpload(upload, join(place, 'site'))).toEqual(['link', 'makefile']);
  expect(filesIn(place)).toEqual({ 'site/Makefile': 'one' });
});
