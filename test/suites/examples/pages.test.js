// Every example of the README, of Getting started and of the guides, run from the page's own text.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { pagesOf } from '../../../scripts/pages.js';
import { needs, PROJECT, tempFile } from '../../support/system.js';
import { tagIf } from '../../support/tags.js';
import { follow } from './reader.js';
import { isShown, stepsOf } from './steps.js';

const PAGES = pagesOf(PROJECT).filter((page) => /^(README\.md|docs\/getting-started\.md|docs\/guides\/)/.test(page));

/** How a page is followed, if not once and by root. These are what it says that it needs, and says that it can do without. */
const READERS = {
  'README.md': [{ twice: true }, { twice: true, root: false }],
  'docs/getting-started.md': [{}, { root: false }],
  'docs/guides/disk-space.md': [{ root: false }],
  'docs/guides/extract-an-upload.md': [{ root: false }],
  'docs/guides/mirror-images.md': [{ root: false, registry: true }],
  'docs/guides/rootfs-per-test.md': [{}, { root: false }],
};

const { name, version } = JSON.parse(readFileSync(join(PROJECT, 'package.json'), 'utf8'));
/** The only blocks that are not run here, since they build the package or run this test. */
const RUN_ELSEWHERE = [
  // By test/suites/package/install.test.js.
  `npm install /path/to/clone/${name}-${version}.tgz`,
  // By test/suites/examples/programs.test.js, and by .ci/run.
  'npm start   # Builds, then loads, mounts, changes, commits and saves a small image.\nnpm test',
];

/** The README says that its library example warns so, without root. */
const FALLBACK =
  /^\(node:\d+\) OvermountWarning: .* falls back on vfs[^;]*; not overlay: [^;]*?\n\(Use `node --trace-warnings.*\n/m;

/** What went otherwise than the page says. A warning that the page does not show would puzzle a reader too. */
async function faultsOf(path, { twice = false, ...reader } = {}) {
  const steps = stepsOf(path).filter(({ code }) => !RUN_ELSEWHERE.includes(code));
  const hub = steps.some(({ code }) => code.includes('busybox'));
  const { done, mounts } = await follow(twice ? steps.flatMap((step) => [step, step]) : steps, { hub, ...reader });
  const faults = done.flatMap(({ line, output, failed, printed: all }) => {
    const printed = path.endsWith('README.md') && reader.root === false ? all.replace(FALLBACK, '') : all;
    if (failed) return `line ${line} failed:\n${printed}`;
    if (output === undefined) return /warning/i.test(printed) ? `line ${line} warned:\n${printed}` : [];
    return isShown(printed, output) ? [] : `line ${line} printed:\n${printed}`;
  });
  return [...faults, ...mounts.map((point) => `${point} is still mounted`)];
}

const pageOf = (text) => tempFile(text.replaceAll("'''", '```'), 'page.md');

test('every block of every page is one that a reader runs', () => {
  expect(PAGES).toEqual(expect.arrayContaining(Object.keys(READERS)));
  const blocks = PAGES.flatMap((page) => stepsOf(join(PROJECT, page))).map(({ code }) => code);
  expect(blocks.filter((code) => RUN_ELSEWHERE.includes(code))).toEqual(RUN_ELSEWHERE);
});

test.for([
  ['code with no file name', "'''js\nrun();\n'''"],
  ['a file that nothing uses', "'''js\n// a.mjs\nrun();\n'''\n'''sh\nnode aa.mjs # Not a.mjs\n'''"],
  ['a file that is replaced unused', "'''js\n// a.mjs\n1\n'''\n'''js\n// a.mjs\n2\n'''\n'''sh\nnode a.mjs\n'''"],
  ['a shell by another name', "'''bash\nls\n'''"],
  ['output of no command', "'''sh\nls\n'''\n## Next\n'''text\nls\n'''"],
  ['a second output', "'''sh\nls\n'''\n'''text\na\n'''\n'''text\nb\n'''"],
  ['an indented block', 'Type:\n\n    ls\n'],
  ['a block in a quoted list', '> - Type:\n>   ~~~\n>   ls\n>   ~~~'],
  ['HTML', '<pre>ls</pre>'],
])('a page is refused for %s', ([, text]) => {
  expect(() => stepsOf(pageOf(text))).toThrow(/page\.md:\d+: this block would not be run/);
});

test.for([
  ['a 0123456789ab  b\n', 'a ffffffffffff    b', true],
  ['took 3 ms\n1\n2\nend\n', 'took … ms\n…\nend', true],
  ['30 MB\n', '30.1 MB', true],
  ['30.1 kB\n', '30.1 MB', false],
  ['a\nb\n', 'a', false],
  ['a\nb\n', 'a…', false],
  ['abc\n', 'a.c', false],
  ['0123\n', 'ffffffffffff', false],
])('%j is shown as %j: %s', ([output, shown, verdict]) => {
  expect(isShown(output, shown)).toBe(verdict);
});

describe('a reader', () => {
  needs('mount', 'busybox', 'docker-registry', 'runc', 'newuidmap');

  test('notices other output, a warning, a failure and a mount that is left', { tags: ['slow'] }, async () => {
    const sh = (...blocks) => pageOf(blocks.map((code) => `'''sh\n${code}\n'''\n`).join(''));
    const mounting = 'mkdir m; mount -t tmpfs tmpfs m';
    expect(await faultsOf(sh("echo a\n'''\n'''text\nb", 'echo Warning >&2', mounting))).toEqual([
      'line 1 printed:\na\n',
      'line 7 warned:\nWarning\n',
      expect.stringMatching(/app\/m is still mounted$/),
    ]);
    expect(await faultsOf(sh('false | cat\necho on', 'true'))).toEqual(['line 1 failed:\n']);
    expect(await faultsOf(sh('mkdir once 2>/dev/null'), { twice: true })).toEqual(['line 1 failed:\n']);
  });

  for (const page of PAGES) {
    for (const reader of READERS[page] ?? [{}]) {
      test(`follows ${page} ${reader.root === false ? 'without' : 'as'} root`, {
        tags: tagIf(page !== 'README.md' || reader.root === false, 'slow'),
      }, async () => {
        expect((await faultsOf(join(PROJECT, page), reader)).join('\n')).toBe('');
      });
    }
  }
});
