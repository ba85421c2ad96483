import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { BASE, contextOf, FROM, testBuilder } from '../../support/build.js';
import { listStore } from '../../support/images.js';
import { fails, needs, tempDir, tempFile } from '../../support/system.js';
import { file, symlink, tar } from '../../support/tar.js';
import { outline, treeOf } from '../../support/tree.js';

needs('mount', 'busybox');

test('a file gives the same image however it was saved', async () => {
  const { make } = await testBuilder();
  const text = `# escape=\\\n${FROM}ENV A="é" \\\n  B=2\nCOPY <<EOF /note\nline\nEOF\nLABEL last=1\n`;
  const forms = [
    `\ufeff${text}`,
    text.replaceAll('\n', '\r\n'),
    text.replaceAll('\n', '\r'),
    Buffer.from(`\ufeff${text}`, 'utf16le'),
    text.trimEnd(),
  ];
  const { image, tree, config } = await make(text, { timestamp: 1 });
  expect([tree.note.content, config.Env.slice(2)]).toEqual(['line\n', ['A=é', 'B=2']]);
  for (const form of forms) expect((await make(form, { timestamp: 1 })).image.id).toBe(image.id);
  await fails(make(Buffer.from(text, 'latin1')), 'INVALID_CONTAINERFILE', 'not valid UTF-8 on line 3');
});

test('where buildah 1.28 departs from Docker, we do as Docker does', async () => {
  const { make } = await testBuilder();
  const { config, tree } = await make(
    `# escape=\`\n${FROM}ENV DIR=c:\\dir\nSHELL ["bash", "-ec"]\nCMD run it\nEXPOSE 8000-8001/UDP\nVOLUME /data`,
  );
  expect([config.Env.at(-1), config.Cmd, config.ExposedPorts]).toEqual([
    'DIR=c:\\dir',
    ['bash', '-ec', 'run it'],
    { '8000/udp': {}, '8001/udp': {} },
  ]);
  expect([config.Volumes, tree.data]).toEqual([{ '/data': {} }, undefined]);
});

test("a stage inherits its parent's arguments, and a line ends only where Docker ends it", async () => {
  const text = 'FROM scratch AS one\nARG V=1\nFROM one\nLABEL v=$V slash=x\\\\\nLABEL next=2\n# note\rLABEL hidden=3\n';
  expect((await (await testBuilder()).make(text)).config.Labels).toEqual({ v: '1', slash: 'x\\', next: '2' });
});

test.each([false, true])('a working directory needs its user only to be made (layers: %s)', async (layers) => {
  const { make } = await testBuilder();
  expect(
    (await make(`${FROM}USER ghost\nWORKDIR /tmp\nCOPY a .`, { files: { a: 'a' }, layers })).tree['tmp/a'].content,
  ).toBe('a');
  await fails(make(`${FROM}WORKDIR /etc/motd\nCMD x`, { layers }), 'NOT_DIRECTORY', 'line 2: WORKDIR');
});

test("an archive's times count for the cache, and flags that cannot apply to it are told of", async () => {
  const { make } = await testBuilder();
  const warnings = [];
  const timeAfter = async (mtime) => {
    const options = {
      files: { 'a.tar': tar(file('a', 'a', { mtime })) },
      layers: true,
      onWarning: (text) => warnings.push(text),
    };
    return (await make('FROM scratch\nADD --chmod=700 a.tar /', options)).tree.a.mtime;
  };
  expect([await timeAfter(1), await timeAfter(2)]).toEqual([1_000_000_000n, 2_000_000_000n]);
  expect(warnings[0]).toMatch(/line 2: --chown and --chmod do not apply/);
});

test.each([
  ['{V-no}|{UNSET-yes}|{EMPTY-no}|{EMPTY+yes}|{EMPTY:+no}', 'a.b.c|yes||yes|'],
  ['{V#*.}|{V##*.}|{V%.*}|{V%%.*}|{V#x}', 'b.c|c|a.b|a|a.b.c'],
  ['{V/./-}|{V//./-}|{V//?./}|{V:?unused}', 'a-b.c|a-b-c|c|a.b.c'],
  ['{UNSET:-{V%%.*} and {UNSET:-"xy"}}', 'a and xy'],
  ["$ $. [$-$$] '{V}' \\\\ \\n", "$ $. [] 'a.b.c' \\ \\n"],
])('the substitution %s', async (text, expected) => {
  const written = text.replace(/\{/g, () => '${');
  expect(
    (await (await testBuilder()).make(`FROM scratch\nENV V=a.b.c EMPTY=\nLABEL it="${written}"`)).config.Labels.it,
  ).toBe(expected);
});

test('the platform arguments are known to FROM, and to a stage that declares them', async () => {
  const { make } = await testBuilder();
  const text =
    'FROM --platform=$TARGETPLATFORM scratch\nARG TARGETARCH TARGETVARIANT\nLABEL arch=$TARGETARCH/$TARGETVARIANT os=$TARGETOS';
  const { config, document } = await make(text, { platform: 'linux/arm/v6' });
  expect([config.Labels, document.architecture, document.variant]).toEqual([{ arch: 'arm/v6', os: '' }, 'arm', 'v6']);
  await fails(make(FROM, { platform: 'linux/s390x' }), 'NOT_FOUND', `no image for linux/s390x is known as "${BASE}"`);
});

test.each([
  ['RUNN ls', '"RUNN" is not an instruction'],
  ['RUN --mount=type=cache,size=1 ls', 'a cache mount takes no "size"'],
  ['COPY --unpack a /b', 'COPY --unpack is not supported, only --from, --chown, --chmod'],
  ['ADD --from=x a /b', 'ADD --from is not supported'],
  ['ENV --x=1 a=b', 'ENV --x is not supported'],
  ['COPY --chown a /b', 'needs a value'],
  ['COPY --chmod=1 --chmod=2 a /b', 'given twice'],
  ['COPY a', 'at least one source, and a destination'],
  ['WORKDIR', 'WORKDIR needs arguments'],
  ['ENV a', 'ENV takes NAME=VALUE'],
  ['LABEL a=1 b', 'LABEL takes NAME=VALUE, but got "b"'],
  ['LABEL a="open', 'is not closed'],
  [`ENV a=\${b^^}`, 'not closed, or not supported'],
  ['SHELL bash -c', 'a JSON array'],
  ['CMD ["a", 1]', 'only strings'],
  ['HEALTHCHECK curl', 'NONE, or CMD'],
  ['USER a b', 'one argument'],
  ['ONBUILD # nothing', 'ONBUILD takes an instruction'],
  ['EXPOSE 80/http', 'is not a port'],
  ['COPY --chmod=u+q a $HOME', 'an octal mode'],
  ['COPY git@example.test:x.git $HOME', 'use ADD'],
  ['RUN --network=bridge ls', '--network takes'],
  ['ONBUILD FROM x', 'FROM cannot follow ONBUILD'],
  ['ONBUILD RUN --security=none ls', '--security takes sandbox or insecure'],
  ['RUN <<EOF\nls', 'the heredoc "EOF" has no end'],
  ['RUN <<EOF\nls\nEOF ', 'take the white space around that name off line 6'],
  ['FROM x AS 1st', 'a name that begins with a letter'],
])('%j is an error with file and line, even in a stage that is not needed', async (line, message) => {
  const { repo, attempt } = await testBuilder();
  const [context, before] = [contextOf(`FROM scratch AS unused\n\n# note\n${line}\n${FROM}COPY . /`), listStore(repo)];
  const error = await fails(attempt(context), 'INVALID_CONTAINERFILE', `"${context}/Containerfile", line 4: `);
  expect([error.message, error.line, listStore(repo)]).toEqual([expect.stringContaining(message), 4, before]);
});

test.each([
  ['EXPOSE http', 'INVALID_CONTAINERFILE', '"http" is not a port'],
  ['STOPSIGNAL SIGNOPE', 'INVALID_CONTAINERFILE', 'not a signal'],
  ['HEALTHCHECK --interval=5 CMD x', 'INVALID_CONTAINERFILE', 'a duration'],
  ['COPY --chmod=u+q a /b', 'INVALID_CONTAINERFILE', 'an octal mode'],
  [`ENV a=\${NEEDED:?say which}`, 'INVALID_CONTAINERFILE', 'NEEDED is needed: say which'],
  ['COPY --from=later a /b', 'INVALID_CONTAINERFILE', 'an earlier stage or an image'],
  ['COPY --from=7 a /b', 'INVALID_CONTAINERFILE', 'an earlier stage or an image'],
  ['COPY http://127.0.0.1:1/x /b', 'INVALID_CONTAINERFILE', 'use ADD'],
  ['RUN --security=insecure ls', 'UNSUPPORTED', "never gets the host's privileges"],
  ['COPY absent /b', 'NOT_FOUND', '"absent" does not exist in the build context'],
  ['COPY secret /b', 'NOT_FOUND', '"secret" is left out by the ignore file'],
  ['COPY --chown=nobody a /b', 'NOT_FOUND', 'the image has no user "nobody" in its /etc/passwd'],
  ['WORKDIR /etc/motd', 'NOT_DIRECTORY', 'is not a directory'],
  ['COPY a /etc/motd/', 'NOT_DIRECTORY', 'is not a directory'],
])('%j fails at its step', async (line, code, message) => {
  const { attempt } = await testBuilder();
  const context = contextOf(`${FROM}${line}\nFROM scratch AS later`, {
    a: 'a',
    secret: 's',
    '.dockerignore': 'secret',
  });
  expect((await fails(attempt(context, { target: '0' }), code, `line 2: ${line}: `)).message).toContain(message);
});

test('a file that is no Containerfile says why', async () => {
  const { make, attempt } = await testBuilder();
  await fails(make('# nothing'), 'INVALID_CONTAINERFILE', 'has no FROM');
  await fails(make('RUN ls'), 'INVALID_CONTAINERFILE', 'line 1: only ARG may come before');
  await fails(
    make(`# syntax=example.test/other:1\n${FROM}`),
    'INVALID_CONTAINERFILE',
    'line 1: the syntax "example.test/other:1" is not supported',
  );
  await fails(make('FROM $UNSET'), 'INVALID_CONTAINERFILE', 'must come before the first FROM');
  await fails(
    make(`# syntax=docker/dockerfile:1\n${FROM}`, { target: 'x' }),
    'NOT_FOUND',
    'there is no stage "x", only 0',
  );
  await fails(attempt(tempDir()), 'NOT_FOUND', 'has no Containerfile or Dockerfile');
});

test('the file is found by either name or given, and its own ignore file wins', async () => {
  const { make } = await testBuilder();
  const context = treeOf({
    Dockerfile: 'FROM scratch\nCOPY ? /',
    a: 'a',
    b: 'b',
    '.dockerignore': 'a',
    'ci/Other': 'FROM scratch\nCOPY ? /x/',
    'ci/Other.dockerignore': 'b',
  });
  const built = async (options) => outline((await make('', { context, ...options })).tree);
  expect(await built()).toEqual({ b: 'b' });
  expect(await built({ file: join(context, 'ci/Other') })).toEqual({ x: '<dir>', 'x/a': 'a' });
  expect(await built({ file: 'ci/Other' })).toEqual({ x: '<dir>', 'x/a': 'a' });
  writeFileSync(join(context, 'Dockerfile.containerignore'), 'b');
  expect(await built()).toEqual({ a: 'a' });
  expect(await built({ file: Buffer.from('FROM scratch\nCOPY ? /'), ignoreFile: tempFile('') })).toEqual({
    a: 'a',
    b: 'b',
  });
});

describe('COPY stays inside', () => {
  function outside() {
    const base = tempDir();
    writeFileSync(join(base, 'canary'), 'host');
    mkdirSync(join(base, 'context'));
    for (const [name, target] of Object.entries({ absolute: join(base, 'canary'), relative: '../canary', up: '..' }))
      symlinkSync(target, join(base, 'context', name));
    return base;
  }

  test.each([
    ['../canary', 'UNSAFE_PATH'],
    ['a/../../canary', 'UNSAFE_PATH'],
    ['absolute', 'NOT_FOUND'],
    ['relative', 'NOT_FOUND'],
    ['up/canary', 'NOT_FOUND'],
    ['/../canary', 'NOT_FOUND'],
  ])('the context: %s', async (source, code) => {
    const { attempt } = await testBuilder();
    await fails(attempt(join(outside(), 'context'), { file: Buffer.from(`FROM scratch\nCOPY ${source} /x`) }), code);
  });

  test('the context, for a wildcard', async () => {
    const options = {
      context: join(outside(), 'context'),
      file: Buffer.from('FROM scratch\nCOPY up/can* ../can* /x/'),
    };
    expect(outline((await (await testBuilder()).make('', options)).tree)).toEqual({});
  });

  test('the context, for the Containerfile too', async () => {
    const base = outside();
    symlinkSync(join(base, 'canary'), join(base, 'context/Containerfile'));
    await fails(
      (await testBuilder()).attempt(join(base, 'context')),
      'UNSAFE_PATH',
      'nothing inside the build context',
    );
  });

  test.each(['Named', 'Own.dockerignore', '.dockerignore'])('the context, for a symlink at %s', async (name) => {
    const context = join(outside(), 'context');
    writeFileSync(join(context, 'Own'), 'FROM scratch');
    symlinkSync('../canary', join(context, name));
    const file = join(context, name === 'Named' ? name : 'Own');
    await fails(
      (await testBuilder()).attempt(context, { file }),
      'UNSAFE_PATH',
      `${name}" is a symlink to nothing inside`,
    );
  });

  test('the context, by whatever path it and its files are named', async () => {
    const [{ attempt }, base] = [await testBuilder(), outside()];
    symlinkSync('context', join(base, 'alias'));
    await fails(attempt(join(base, 'alias'), { file: join(base, 'context/relative') }), 'UNSAFE_PATH');
    await fails(attempt(join(base, 'context'), { file: join(base, 'alias/up/context/relative') }), 'NOT_FOUND');
    const file = Buffer.from('FROM scratch');
    await fails(attempt(join(base, 'context'), { file, ignoreFile: join(base, 'alias/absolute') }), 'UNSAFE_PATH');
    await fails(attempt(join(base, 'context'), { file, ignoreFile: join(base, 'absent') }), 'NOT_FOUND');
  });

  test.each([false, true])('the source stage and the destination (layers: %s)', async (layers) => {
    const [{ make }, base] = [await testBuilder(), outside()];
    const files = {
      'links.tar': tar(symlink('out', base), symlink('up', '../../../../..'), file('own', 'own')),
      a: 'a',
    };
    const first = 'FROM scratch AS one\nADD links.tar /\n';
    await fails(
      make(`${first}FROM scratch\nCOPY --from=one out/canary /x`, { files, layers }),
      'NOT_FOUND',
      'does not exist in stage one',
    );
    const { tree } = await make(
      `${first}COPY a /out/canary\nFROM scratch\nCOPY --from=one up/own ../../own ${base}/canary /x/`,
      { files, layers },
    );
    expect([outline(tree), outline(base).canary]).toEqual([{ x: '<dir>', 'x/own': 'own', 'x/canary': 'a' }, 'host']);
  });
});
