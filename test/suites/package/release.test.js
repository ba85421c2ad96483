// Programs written for release 8c1b858 work with the installed tarball. `npm run test:release` runs all of its tests.
import * as fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { layOutReleaseTests, releasedFile } from '../../support/release-tests.js';
import { needs, PROJECT, run, tempDir } from '../../support/system.js';
import { project, TYPE_FLAGS, tool } from './support/project.js';
import { programOf } from './support/released-types.js';

needs('mount', 'git');

/** For each line that is not indented, the lines beneath it. */
const sectionsOf = (text) =>
  text
    .trim()
    .split(/\n(?! )/)
    .map((section) => section.split(/\n +/))
    .map(([title, ...lines]) => [title, lines]);

const VALUES = new Map(sectionsOf(releasedFile('test/api/values.txt')));
const REPORTS = { overmount: 'overmount', archive: 'overmount/archive', sys: 'overmount/sys' };

test("its examples and its README's code pass its own tests of them", () => {
  const cwd = tempDir();
  layOutReleaseTests(cwd, join(project(), 'node_modules/overmount'));
  const args = [join(PROJECT, 'node_modules/vitest/vitest.mjs'), 'run', 'test/examples'];
  expect(run(process.execPath, args, { cwd })).toMatch(/Tests +6 passed \(6\)/);
});

test('every value that it exported is there', () => {
  const script = 'console.log(JSON.stringify(process.argv.slice(1).map((name) => Object.keys(require(name)))))';
  const found = JSON.parse(run(process.execPath, ['-e', script, ...VALUES.keys()], { cwd: project() }));
  expect(found).toEqual([...VALUES.values()].map((names) => expect.arrayContaining(names)));
});

test('every type that it declared is offered, and a change that would break a program is noticed', () => {
  const cwd = project();
  function check(edit) {
    for (const [name, entryPoint] of Object.entries(REPORTS)) {
      const report = edit(releasedFile(`test/api/${name}.api.md`));
      fs.writeFileSync(join(cwd, `${name}.mts`), programOf(report, entryPoint, VALUES.get(entryPoint)));
    }
    const files = Object.keys(REPORTS).map((name) => `${name}.mts`);
    run(tool('tsc'), [...TYPE_FLAGS, '--skipLibCheck', '--module', 'nodenext', ...files], { cwd });
  }
  check((report) => report);
  // As if that release had offered more: an option, an argument's type, a method, a result's field and an error code.
  for (const [was, more] of [
    ['interface LoadOptions extends ReadOptions {', '$& lost?: boolean;'],
    ['find(query: string', '$& | number'],
    ['class Data {', '$& lost(): void;'],
    ['interface GcResult {', '$& lost: number;'],
    ["type ErrorCode = 'ABORTED'", "$& | 'LOST'"],
  ])
    expect(() => check((report) => report.replace(was, more)), was).toThrow(/does not satisfy|is missing/);
});

/** One line for each spelling of a command, each number of its arguments, each flag, and each of a flag's choices. */
function offersOf(report) {
  return sectionsOf(report).flatMap(([usage, flags]) => {
    const words = usage.split(' ');
    const parameters = words.filter((word) => /^[<[]/.test(word));
    const spellings = words
      .slice(0, words.length - parameters.length)
      .reduce((paths, word) => paths.flatMap((path) => word.split('|').map((name) => `${path} ${name}`)), ['']);
    const least = parameters.filter((word) => word.startsWith('<')).length;
    const most = usage.includes('...') ? 9 : parameters.length;
    const counts = Array.from({ length: most - least + 1 }, (_, more) => `with ${least + more} arguments`);
    const uses = flags.flatMap((line) => {
      const names = line.match(/(?<=^|, )--?[\w-]+/g);
      const choices = / \((.*)\)/.exec(line)?.[1].split(', ') ?? (/ [<[]/.test(line) ? ['ANY'] : []);
      const values = [...(line.includes(' <') ? [] : ['alone']), ...choices, ...(line.match(/\$\w+/) ?? [])];
      return names.flatMap((name) => values.map((value) => `${name} ${value}`));
    });
    return spellings.flatMap((spelling) => [...counts, ...uses].map((use) => `${spelling} ${use}`));
  });
}

// The lint holds test/api/command.txt to the command.
test('every command, flag and choice that it had is offered', () => {
  const today = new Set(offersOf(fs.readFileSync(join(PROJECT, 'test/api/command.txt'), 'utf8')));
  const released = offersOf(releasedFile('test/api/command.txt'));
  expect(released).toEqual(
    expect.arrayContaining([' overmount build --pull never', ' overmount apply with 2 arguments']),
  );
  expect(
    released.filter((offer) => !today.has(offer) && !today.has(offer.replace(/(?<= -\S+ )(?!alone$)\w+$/, 'ANY'))),
  ).toEqual([]);
});
