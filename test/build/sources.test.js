// Where a build's files and times come from: contexts that are no directory, URLs, and SOURCE_DATE_EPOCH.
import { readdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { gzipSync } from 'node:zlib';
import { checkBuild } from 'overmount';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { contextOf, testBuilder } from '../support/build.js';
import { command } from '../support/cli.js';
import { listen } from '../support/fake-registry.js';
import { serveGit } from '../support/git-server.js';
import { machine, SUBORDINATE } from '../support/machine.js';
import { fails, needs } from '../support/system.js';
import { dir, file, namesIn, symlink, tar } from '../support/tar.js';
import { outline } from '../support/tree.js';

needs('mount', 'busybox', 'git');

/** Answers each path with `[status, headers, body]`, and records the requests. */
async function serve(answers) {
  const requests = [];
  const server = createServer(({ method, url, headers }, response) => {
    const [status, own, body] = answers[url];
    requests.push([method, headers.authorization].filter(Boolean).join(' '));
    response.writeHead(status, own).end(body);
  });
  return { url: `http://${await listen(server)}`, requests };
}

const COPY_ALL = 'FROM scratch\nCOPY . /';
const ARCHIVE = tar(
  file('Dockerfile', COPY_ALL, { mtime: 500 }),
  file('sub/Other', 'FROM scratch\nCOPY a /other', { mtime: 400 }),
  file('.dockerignore', 'a', { mtime: 400 }),
  file('a', 'a', { uid: 7, mode: 0o4755, mtime: 600 }),
);

describe('the context "-"', () => {
  test('is a tar, whose owners are kept and whose ignore file does not apply, as in BuildKit', async () => {
    const { make } = await testBuilder();
    const { tree } = await make('', { context: '-', input: gzipSync(ARCHIVE) });
    expect(tree.a).toMatchObject({ uid: 7, mode: 0o4755 });
    expect(outline((await make('', { context: '-', input: ARCHIVE, file: 'sub/Other' })).tree)).toEqual({ other: 'a' });
    expect(await checkBuild({ context: '-', input: ARCHIVE })).toEqual([]);
    await fails(make('', { context: '-', input: ARCHIVE, limits: { entries: 2 } }), 'LIMIT_EXCEEDED');
    await fails(
      make('', { context: '-', input: gzipSync(ARCHIVE).subarray(0, 30) }),
      'INVALID_ARCHIVE',
      'the build context',
    );
  });

  test('has no Containerfile outside it', async () => {
    const [{ make }, outside] = [await testBuilder(), `${contextOf('FROM scratch')}/Containerfile`];
    await fails(make('', { context: '-', input: tar(symlink('Dockerfile', outside)) }), 'NOT_FOUND', 'has no');
    await fails(make('', { context: '-', input: ARCHIVE, file: outside }), 'NOT_FOUND', 'has no');
  });

  test.each([SUBORDINATE, {}])('works for a user who is not root, and leaves nothing', { tags: ['slow'] }, (files) => {
    const { home, ok } = machine(files);
    const archive = tar(
      file('Dockerfile', COPY_ALL),
      dir('closed/', { mode: 0o555 }),
      file('closed/a', 'a', { uid: 7 }),
    );
    writeFileSync(`${home}/c.tar`, archive);
    const script = `cd; mkdir tmp; TMPDIR=~/tmp overmount build --check - < c.tar
      cat c.tar | overmount build -q -o - - | tar xO closed/a`;
    expect([ok(['sh', '-ec', script]), readdirSync(`${home}/tmp`)]).toEqual(['No problems found.\na', []]);
  });

  test('is a Containerfile with an empty context, for the command too', async () => {
    const attempt = (input, ...flags) => command().attempt(['build', ...flags, '-'], { input, encoding: 'buffer' });
    const input = Buffer.from(`\ufeff${COPY_ALL}\r\nCOPY <<E /f\r\nE\r\n`);
    expect(await namesIn(attempt(input, '-o', '-').stdout)).toEqual(['f']);
    expect([attempt(input, '-f', '-').status, attempt(input, '-f', 'Other').status]).toEqual([2, 2]);
  });
});

test('the context may be a git repository or a URL', { tags: ['slow'] }, async () => {
  const [{ make }, { url: git, commit }] = [await testBuilder(), await serveGit()];
  commit(`mkdir app; printf '${COPY_ALL}' > app/Dockerfile`);
  const { url } = await serve({ '/c.tar': [200, {}, ARCHIVE], '/file': [200, {}, 'FROM scratch\nLABEL a=1'] });
  expect(outline((await make('', { context: `${git}#main:app` })).tree)).toEqual({ Dockerfile: COPY_ALL });
  expect((await make('', { context: `${url}/c.tar` })).tree.a.content).toBe('a');
  expect((await make('', { context: `${url}/file` })).config.Labels).toEqual({ a: '1' });
});

describe('a login', { tags: ['slow'] }, () => {
  const TOKEN = { GIT_AUTH_TOKEN: { value: 'hunter2' } };
  const REFS = '/info/refs?service=git-upload-pack';

  test.each([TOKEN, { GIT_AUTH_HEADER: { value: 'Bearer hunter2' } }])(
    'for git stays behind at a redirect',
    async (secrets) => {
      // This server refuses any request that has a login.
      const [{ make }, { url: moved }] = [await testBuilder(), await serveGit()];
      const { url } = await serve({ [`/r.git${REFS}`]: [302, { location: moved + REFS }] });
      expect((await make(`FROM scratch\nADD ${url}/r.git /`, { secrets })).tree.README.content).toBe('two\n');
    },
  );

  test('for git follows a repository that is renamed on its own server, and is not given to another that asks', async () => {
    const authorization = `Basic ${btoa('x-access-token:hunter2')}`;
    const [{ make }, { url }] = [await testBuilder(), await serveGit({ authorization, challenges: true })];
    const add = (address) => make(`FROM scratch\nADD ${address} /`, { secrets: TOKEN });
    expect((await add(url.replace('repo.git', 'old.git'))).tree.README.content).toBe('two\n');
    const other = await serve({ [`/r.git${REFS}`]: [302, { location: url + REFS }] });
    await fails(add(`${other.url}/r.git`), 'NETWORK_FAILED', 'use the new address');
  });

  test('for a URL stays behind at a redirect', async () => {
    const [{ make }, moved] = [await testBuilder(), await serve({ '/f': [200, {}, 'f'] })];
    const first = await serve({ '/f': [302, { location: `${moved.url}/f` }] });
    await make(`FROM scratch\nADD ${first.url}/f /`, { secrets: { 'HTTP_AUTH_TOKEN_127.0.0.1': { value: 'ours' } } });
    expect([first.requests, moved.requests]).toEqual([['GET Bearer ours'], ['GET']]);
  });
});

test('an empty source is the whole context, and a directory that is wholly ignored does not exist', async () => {
  const [{ make }, files] = [await testBuilder(), { f: 'f', 'd/x': 'x', '.dockerignore': '*\n!f\n!d/none' }];
  expect(outline((await make('FROM scratch\nARG NONE\nCOPY $NONE /', { files })).tree)).toEqual({ f: 'f' });
  await fails(make('FROM scratch\nCOPY d /d', { files }), 'NOT_FOUND', 'is left out by the ignore file');
});

describe('ADD of a URL', () => {
  test('takes the name as written, the time from HTTP dates alone, and the content decoded', async () => {
    onTestFinished(() => vi.unstubAllEnvs());
    vi.stubEnv('TZ', 'Asia/Tokyo');
    const { url } = await serve({
      '/moved': [302, { location: '/old' }],
      '/old': [203, { 'last-modified': 'Sun Nov  6 08:49:37 1994', 'content-disposition': 'inline; filename=x' }, '1'],
      '/packed': [200, { 'last-modified': '2020-01-01', 'content-encoding': 'gzip' }, gzipSync('2')],
    });
    const { tree } = await (await testBuilder()).make(`FROM scratch\nADD ${url}/moved ${url}/packed /`);
    expect(tree).toMatchObject({
      moved: { content: '1', mode: 0o600, mtime: 784_111_777n * 10n ** 9n },
      packed: { content: '2', mtime: 0n },
    });
  });

  test('is downloaded again only if its ETag has changed, and logs in with a secret for its host', async () => {
    const answers = { '/f': [200, { etag: '"1"' }, 'one'] };
    const [{ make }, { url, requests }] = [await testBuilder(), await serve(answers)];
    const secrets = { 'HTTP_AUTH_TOKEN_127.0.0.1': { value: 'ours\n' }, 'HTTP_AUTH_HEADER_a.test': { value: 'other' } };
    const content = async () => (await make(`FROM scratch\nADD ${url}/f /`, { layers: true, secrets })).tree.f.content;
    expect([await content(), await content(), requests]).toEqual([
      'one',
      'one',
      ['GET Bearer ours', 'HEAD Bearer ours'],
    ]);
    answers['/f'] = [200, { etag: '"2"' }, 'two'];
    expect(await content()).toBe('two');
  });
});

describe('SOURCE_DATE_EPOCH', () => {
  const SHOW = 'FROM scratch\nARG SOURCE_DATE_EPOCH\nCOPY <<E /seen\n$SOURCE_DATE_EPOCH\nE';
  const timesOf = ({ tree, document }) => [Number(tree.seen.content), Date.parse(document.created) / 1000];

  test('comes from an argument, or else the environment, or else an ARG before the first FROM', async () => {
    onTestFinished(() => vi.unstubAllEnvs());
    const { make } = await testBuilder();
    const times = async (args) => timesOf(await make(`ARG SOURCE_DATE_EPOCH=100\n${SHOW}`, { args }));
    expect(await times({})).toEqual([100, 100]);
    vi.stubEnv('SOURCE_DATE_EPOCH', '200');
    expect([await times({}), await times({ SOURCE_DATE_EPOCH: '0' })]).toEqual([
      [200, 200],
      [0, 0],
    ]);
    vi.stubEnv('SOURCE_DATE_EPOCH', 'yesterday');
    expect((await times({ SOURCE_DATE_EPOCH: '' }))[1]).toBeGreaterThan(1e9);
    await fails(times({}), 'UNSUPPORTED', 'but is "yesterday"');
  });

  test("that is no time is only a warning, if it is the Containerfile's own default", async () => {
    const [{ make }, warnings] = [await testBuilder(), []];
    const { tree } = await make(`ARG SOURCE_DATE_EPOCH=2020-01-01\n${SHOW}`, {
      onWarning: (text) => warnings.push(text),
    });
    expect([`${tree.seen.content}`, warnings]).toEqual(['2020-01-01\n', [expect.stringMatching(/no fixed time/)]]);
  });

  test('may name the context, a named context or a stage', { tags: ['slow'] }, async () => {
    const [{ make }, { url: git, git: run }] = [await testBuilder(), await serveGit()];
    const { url } = await serve({ '/f': [200, { 'last-modified': 'Thu, 01 Jan 1970 00:05:00 GMT' }, 'f'] });
    const text = `FROM scratch AS source\nADD ${git} /\nFROM scratch AS other\nENV A=1\n${SHOW}`;
    const times = async (SOURCE_DATE_EPOCH, more) =>
      timesOf(await make(text, { args: { SOURCE_DATE_EPOCH }, ...more }));
    const committed = Number(run('log', '-1', '--format=%ct'));
    expect(await times('source')).toEqual([committed, committed]);
    expect(await times('web', { contexts: { web: `${url}/f` } })).toEqual([300, 300]);
    expect(await times('context', { context: '-', input: ARCHIVE, file: Buffer.from(SHOW) })).toEqual([600, 600]);
    expect((await times('context'))[0]).toBe(0);
    await fails(times('other'), 'INVALID_CONTAINERFILE', 'one ADD of a URL');
  });
});
