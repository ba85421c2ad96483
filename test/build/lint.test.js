// checkBuild, and with it the rules of the language that need no repository.
import { existsSync } from 'node:fs';
import { checkBuild } from 'overmount';
import { expect, test } from 'vitest';
import { command } from '../support/cli.js';
import { treeOf } from '../support/tree.js';

const problemsOf = (text, { files = {}, ...options } = {}) =>
  checkBuild({ context: treeOf({ Containerfile: text, ...files }), ...options });
const brief = (problems) => problems.map(({ severity, line }) => `${line} ${severity}`);
const braces = (text) => text.replaceAll('%{', () => '${');

test('every problem is reported, each on its line, and a faulty FROM does not hide its stage', async () => {
  const text = [
    ...['FROM a b', 'RUNN x', 'EXPOSE http', 'COPY --from=later a b', 'FROM Upper AS later', 'COPY absent /'],
    ...['RUN --mount=type=other x', 'RUN --device=gpu x', 'FROM scratch AS later', 'ENV P=x', 'EXPOSE $P'],
  ].join('\n');
  const problems = await problemsOf(text, { target: 'none' });
  expect(brief(problems)).toEqual([
    ...['undefined error', '1 error', '2 error', '3 error', '4 error', '5 error', '6 warning', '7 error'],
    ...['8 warning', '9 warning', '11 error'],
  ]);
  expect(problems[6]).toMatchObject({
    code: 'NOT_FOUND',
    message: expect.stringMatching(/line 6: COPY absent .*"absent"/),
  });
});

test.each([
  '# syntax=mirror.example.test:5000/hub/docker/dockerfile:1.7-labs\n# check=skip=all\nFROM scratch',
  `#!/usr/bin/env builder\n# syntax=docker/dockerfile-upstream@sha256:${'0'.repeat(64)}\nFROM scratch`,
  'FROM base\nEXPOSE $PORT %{A}/udp\nSTOPSIGNAL $S\nCOPY --chmod=$M --from=$F $A /\nADD --checksum=$C $URL /',
  'FROM base\nRUN --mount=target=. --mount=type=$T,target=/x --mount=type=cache,target=/y,uid=$U,sharing=$S true',
  'FROM --platform=amd64 base\nCMD\nENTRYPOINT\nRUN --security=sandbox -- true\nCOPY --link=TRUE --chown= none* /',
  'FROM base\nONBUILD COPY absent /\nONBUILD EXPOSE $P\nCOPY << EOF /x\n$1\nEOF',
])('%j is accepted', async (text) => {
  expect(await problemsOf(braces(text))).toEqual([]);
});

test('what only lacks an argument is a warning that names it', async () => {
  const text = 'ARG TAG\nARG IMAGE=node:$TAG\nFROM $IMAGE';
  expect(await problemsOf(text)).toMatchObject([
    { severity: 'warning', message: expect.stringContaining('TAG has no value') },
  ]);
  expect(await problemsOf(text, { args: { TAG: '20' } })).toEqual([]);
  expect(brief(await problemsOf(text, { args: { TAG: '!' } }))).toEqual(['3 error']);
});

test.each([
  ['RUN --mount=type=volume,target=/x true', 'type takes bind, cache, tmpfs, secret, ssh'],
  ['RUN --mount=type=bind,target=/x,uid=1 true', 'a bind mount takes no "uid"'],
  ['RUN --mount=type=cache,target=/x,sharing=some true', 'sharing takes shared, private, locked'],
  ['RUN --mount=type=cache,target=/x,mode=9 true', 'an octal mode'],
  ['RUN --mount=type=tmpfs,target=/x,size=1,exec true', 'takes KEY=VALUE'],
  ['RUN --mount=type=tmpfs,target=/x/.. true', 'cannot have / as its target'],
  ['RUN --mount=type=secret true', 'needs an id or a target'],
  ['RUN --mount=type=secret,id=a,env=A=B true', "a variable's name"],
  ['RUN --mount=from=nine_,target=/x true', 'not a valid image name'],
  ['COPY --link=yes a /', '--link takes true or false'],
  ['COPY --exclude=[a a /', 'is malformed'],
  ['COPY a <<E\nE', 'not as its destination'],
  ['ADD --checksum=abc http://example.test/a /', '--checksum takes'],
  ['ADD --checksum=sha256:0 a /', 'for one URL or git repository'],
  ['ADD https://example.test/a.git#--upload-pack=x /', 'no name of a git ref'],
  ['ADD https://example.test/a.git?tag=a#b /', 'more than one ref'],
  ['ADD --keep-git-dir https://example.test/a.git?keep-git-dir=false /', 'contradict'],
  ['HEALTHCHECK --timeout=1us CMD x', '1ms or more'],
  ['HEALTHCHECK CMD []', 'CMD and a command'],
  ['EXPOSE host:1:2', 'is not a port'],
  ['EXPOSE 65536', 'is not a port'],
])('%j is an error', async (line, message) => {
  expect(await problemsOf(`FROM scratch\n${line}`)).toMatchObject([
    { severity: 'error', line: 2, message: expect.stringContaining(message) },
  ]);
});

test.each(['docker/dockerfile-other:1', 'example.test/mydocker/dockerfile:1', 'docker/dockerfile/x'])(
  'the syntax %s is another',
  async (name) => {
    expect(brief(await problemsOf(`# syntax=${name}\nFROM scratch`))).toEqual(['1 error']);
  },
);

const MEGABYTE = `ENV A=xxxxxxxx\n${'ENV A=$A$A\n'.repeat(17)}`;

test.each([
  ['a value that doubles', `ENV A=x\n${'ENV A=$A$A\n'.repeat(40)}`, 'length of a value'],
  ['an argument that doubles in quotes', `ARG A=x\n${'ARG A="$A$A"\n'.repeat(40)}`, 'length of a value'],
  ['a replacement that squares', `ENV A=xx\n${'ENV A=%{A//x/$A}\n'.repeat(9)}`, 'length of a value'],
  ['many large values', MEGABYTE + 'LABEL a=$A\n'.repeat(100), 'number of characters'],
  ['many stages that inherit one', `${MEGABYTE}${'FROM first\n'.repeat(100)}`, 'number of characters'],
  ['a long pattern on a long value', `${MEGABYTE}ENV B=%{A##$A}`, 'number of characters'],
  ['all ports, again and again', 'EXPOSE 0-65535\n'.repeat(100), 'number of characters'],
  ['nesting', `ENV A=${'%{A:-'.repeat(50_000)}`, 'depth'],
  ['a large file', `#${'x'.repeat(2 ** 20)}`, 'size of'],
  ['instructions', 'USER a\n'.repeat(10_000), 'number of instructions'],
  ['stages', 'FROM scratch\n'.repeat(1000), 'number of stages'],
])('there is a limit on %s', async (_name, text, message) => {
  expect((await problemsOf(`FROM scratch AS first\n${braces(text)}`)).at(-1)).toMatchObject({
    code: 'LIMIT_EXCEEDED',
    message: expect.stringMatching(new RegExp(`${message}.* limit of \\d+`)),
  });
});

test('a device, an ignore file and a pattern of many stars have limits too', async () => {
  const codes = async (...args) => (await problemsOf(...args)).map(({ code }) => code);
  expect(await codes('', { file: '/dev/zero' })).toEqual(['LIMIT_EXCEEDED']);
  expect(await codes('FROM scratch', { files: { '.dockerignore': 'a\n'.repeat(10_001) } })).toEqual(['LIMIT_EXCEEDED']);
  expect(await codes(braces(`FROM scratch\nENV A=${'a'.repeat(999)}\nENV B=%{A//${'*a'.repeat(50)}b/}`))).toEqual([]);
});

test('--check prints them, fails only for an error, and opens no repository', () => {
  const cli = command();
  const check = (input) => cli.attempt(['build', '--check', '-f', '-', treeOf({})], { input });
  expect(check('FROM example.test/absent')).toMatchObject({ status: 0, stdout: 'No problems found.\n' });
  expect(check('FROM x\nCOPY a /')).toMatchObject({ status: 0, stdout: expect.stringMatching(/^warning: .*line 2/) });
  expect(check('FROM x\nRUNN\nUSER')).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/^error: .*line 2.*\nerror: .*line 3/),
    stderr: expect.stringContaining('2 errors'),
  });
  expect(existsSync(cli.root)).toBe(false);
});
