import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { brokenLinks, pagesOf } from '../../../scripts/pages.js';
import { PROJECT } from '../../support/system.js';
import { treeOf } from '../../support/tree.js';

const TARGET = `# Title
## \`box.run(argv, { cwd })\`
## Title
## A [link](#title) & _more_, force_mask
<a id="by-hand"></a>
\`\`\`sh
# no heading
\`\`\`
`;

test('links to files and to the anchors that GitHub makes are accepted', () => {
  const anchors = ['title', 'title-1', 'boxrunargv--cwd-', 'a-link--more-force_mask', 'by-hand'];
  const links = [
    ...anchors.map((anchor) => `../a.md#${anchor}`),
    '../../README.md',
    '..',
    '../b%20c.svg',
    'https://x.test/#y',
  ];
  const page = `${links.map((link) => `[x](${link})`).join('\n')}\n\`[code](absent.md)\``;
  const files = { 'README.md': '', 'docs/a.md': `\ufeff${TARGET.replaceAll('\n', '\r\n')}`, 'docs/b c.svg': '' };
  expect(brokenLinks(treeOf({ ...files, 'docs/guides/page.md': page }))).toEqual([]);
});

test('a broken link is found with its line, wherever it stands', () => {
  const page = [
    '[a](a.md)',
    '',
    '| Table |\n| - |\n| [b](../a.md#no-heading) |',
    '',
    '> - ![c](c.png) [d](#title)',
    '',
    '[e][far] <a href="/docs/a.md">f</a> [g](../../..)',
    '',
    '[far]: ../a.md#Title',
  ];
  expect(brokenLinks(treeOf({ 'README.md': '', 'docs/a.md': TARGET, 'docs/api/b.md': page.join('\n') }))).toEqual([
    'docs/api/b.md:1: a.md: no such file',
    'docs/api/b.md:5: ../a.md#no-heading: no such anchor',
    'docs/api/b.md:7: c.png: no such file',
    'docs/api/b.md:7: #title: no such anchor',
    'docs/api/b.md:9: ../a.md#Title: no such anchor',
    'docs/api/b.md:9: /docs/a.md: no such file',
    'docs/api/b.md:9: ../../..: no such file',
  ]);
});

test('the README links to every page', () => {
  const readme = readFileSync(join(PROJECT, 'README.md'), 'utf8');
  expect(pagesOf(PROJECT).filter((page) => !readme.includes(`](${page})`))).toEqual(['README.md']);
});
