// What is newer than the BuildKit of test/suites/peers/, held against the Dockerfile reference.
import { once } from 'node:events';
import { chmodSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { build, save } from 'overmount';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { contextOf, FROM, testBuilder } from '../../support/build.js';
import { command, launch } from '../../support/cli.js';
import { basic, listen } from '../../support/fake-registry.js';
import { serveGit } from '../../support/git-server.js';
import { openRepo } from '../../support/images.js';
import { fails, needs, run, tempDir } from '../../support/system.js';
import { tagIf, testEach } from '../../support/tags.js';
import { file, tar } from '../../support/tar.js';
import { outline, treeOf } from '../../support/tree.js';

needs('mount', 'busybox');

const filesOf = ({ tree }) => Object.keys(tree).filter((path) => tree[path].type !== 'dir');
const TREE = { 'x/a.txt': 'a', 'x/y/b.txt': 'b', 'x/y/c.md': 'c', 'home.md': 'h', 'home.txt': 'h', 'x/l': '-> a.txt' };

testEach([false, true], (layers) => tagIf(!layers, 'slow'))('--parents and --exclude (layers: %s)', async (layers) => {
  const steps = {
    '--parents ./x/a.txt /x/y/c.md': ['x/a.txt', 'x/y/c.md'],
    '--parents ./x/./y/*.txt x/l': ['x/l', 'y/b.txt'],
    '--parents **/*.txt none*': ['home.txt', 'x/a.txt', 'x/y/b.txt'],
    '--parents --exclude=**/*.md x/y/': ['x/y/b.txt'],
    '--exclude=*.txt hom*': ['home.md'],
    '--exclude=*.txt --exclude=l x': ['y/b.txt', 'y/c.md'],
    '--exclude=y --exclude=!y/c.md x': ['a.txt', 'l', 'y/c.md'],
  };
  const text = Object.keys(steps).map((step, at) => `COPY --chown=7 ${step} /${at}/`);
  const context = contextOf(`FROM scratch\n${text.join('\n')}`, TREE);
  chmodSync(join(context, 'x'), 0o710);
  const { make } = await testBuilder();
  const result = await make('', { context, layers });
  expect(filesOf(result)).toEqual(Object.values(steps).flatMap((paths, at) => paths.map((path) => `${at}/${path}`)));
  expect([result.tree['0/x'], result.tree['1/x/l']]).toMatchObject([{ mode: 0o710, uid: 7 }, { type: 'symlink' }]);
  await fails(make('FROM scratch\nCOPY --parents x/none /', { files: TREE, layers }), 'NOT_FOUND', '"x/none"');
});

testEach([false, true], (layers) => tagIf(!layers, 'slow'))(
  'a directory and anything else replace each other, with a warning (layers: %s)',
  async (layers) => {
    const files = {
      ...{
        'old/real/kept': 'kept',
        'old/link': '-> real',
        'old/file': 'file',
        'old/full/in/x': 'x',
        'old/named/x': 'x',
      },
      ...{ 'new/link/a': 'a', 'new/file/b': 'b', 'new/full': 'flat', named: 'alone', 'again/full/c': 'c' },
    };
    const [{ make }, warnings] = [await testBuilder(), []];
    const text = 'FROM scratch AS base\nCOPY old /\nFROM base\nCOPY new again /\nCOPY named /';
    const result = await make(text, { files, layers, onWarning: (message) => warnings.push(message) });
    expect(Object.fromEntries(filesOf(result).map((path) => [path, result.tree[path].content]))).toEqual({
      'real/kept': 'kept',
      'link/a': 'a',
      'file/b': 'b',
      'full/c': 'c',
      named: 'alone',
    });
    expect(
      warnings.map((message) => /line (\d): (.*), which BuildKit would refuse/.exec(message).slice(1).join(' ')),
    ).toEqual([
      '4 a directory replaces the file at "/file"',
      '4 a file replaces the directory at "/full"',
      '4 a directory replaces the symlink at "/link"',
      '4 a directory replaces the file at "/full"',
      '5 a file replaces the directory at "/named"',
    ]);
  },
);

test('a symbolic --chmod gives what chmod does', async () => {
  const modes = 'u=rwX,go=rX +x a-w g+s,o+t ug=o go= u+x-w,g=u =r,u+w a+X u+s'.split(' ');
  const context = contextOf(`FROM scratch\n${modes.map((mode, at) => `COPY --chmod=${mode} s /${at}`).join('\n')}`, {
    's/d/plain': '',
    's/tool': '',
  });
  const before = { d: 0o700, 'd/plain': 0o640, tool: 0o750 };
  const reset = () => Object.entries(before).map(([path, mode]) => chmodSync(join(context, 's', path), mode));
  reset();
  const { tree } = await (await testBuilder()).make('', { context });
  for (const [at, mode] of modes.entries()) {
    reset();
    run('sh', ['-c', 'umask 0; chmod -- "$0" d d/plain tool', mode], { cwd: join(context, 's') });
    for (const path of Object.keys(before))
      expect(tree[`${at}/${path}`].mode, `${mode} ${path}`).toBe(statSync(join(context, 's', path)).mode & 0o7777);
  }
});

test('patterns in substitutions give what bash does', async () => {
  const forms = '#*b ##*b %b* %%b* #?? %\\* ##*\\?* /b*c/X //b/ //?/. /\\//- //*/X /x/y %%* #a*b*c ##a*b %b*c*'.split(
    ' ',
  );
  const words = ['abcabc', 'a/b?c*', 'é한b', 'b'].flatMap((_, at) => forms.map((form) => `\${V${at}${form}}`));
  const values = "V0=abcabc V1='a/b?c*' V2=é한b V3=b";
  const { config } = await (await testBuilder()).make(`FROM scratch\nENV ${values}\nLABEL all=${words.join('|')}`);
  expect(config.Labels.all.split('|')).toEqual(
    run('bash', ['-c', `LC_ALL=C.UTF-8; ${values}; printf %s "${words.join('|')}"`]).split('|'),
  );
});

test('--unpack decides for a download and for a file alike', { tags: ['slow'] }, async () => {
  const archive = gzipSync(tar(file('inner', 'inner')));
  const url = `http://${await listen(createServer((_request, response) => response.end(archive)))}/a.tgz`;
  const text = `FROM scratch\nADD --unpack ${url} /1/\nADD ${url} /2/\nADD --unpack=false a.tgz /3/\nCOPY --from=web . /4/`;
  const result = await (await testBuilder()).make(text, { files: { 'a.tgz': archive }, contexts: { web: url } });
  expect(filesOf(result)).toEqual(['1/inner', '2/a.tgz', '3/a.tgz', '4/inner']);
});

test('a layer of --link keeps its digest, and stays cached, when what is beneath it changes', {
  tags: ['slow'],
}, async () => {
  const { make } = await testBuilder();
  const cached = [];
  const withFirst = async (content) => {
    const options = {
      files: { first: content, a: 'a' },
      layers: true,
      onStep: (step) => step.cached && cached.push(step.number),
    };
    const { document, tree } = await make(`${FROM}COPY first /\nWORKDIR /w\nCOPY --link a /new/dir/`, options);
    expect([tree.first.content, tree['new/dir/a'].content, tree.w.type]).toEqual([content, 'a', 'dir']);
    return document.rootfs.diff_ids.at(-1);
  };
  expect([await withFirst('1'), cached]).toEqual([await withFirst('2'), [4]]);
});

test('an OCI layout is a context, by its tag, and adds no image', { tags: ['slow'] }, async () => {
  const [{ repo, make }, layout, other] = [await testBuilder(), tempDir(), await openRepo()];
  for (const tag of ['one', 'two'])
    await make(`FROM scratch\nCOPY <<E /${tag}\nE\nENV T=${tag}`, { name: `app:${tag}` });
  await save(repo, ['app:one', 'app:two'], layout, { format: 'oci-dir' });
  const context = treeOf({ Containerfile: 'FROM app\nCOPY --from=first / /' });
  const contexts = { app: `oci-layout://${layout}:two`, first: `oci-layout://${layout}:one` };
  const { image } = await build(other, { context, contexts, pull: 'never' });
  expect([
    outline((await image.mount()).path),
    (await image.config()).env.at(-1),
    (await other.images.list()).length,
  ]).toEqual([{ one: '', two: '' }, 'T=two', 1]);
  await fails(build(other, { context, contexts: { app: `oci-layout://${layout}` } }), 'NOT_FOUND', 'has several');
});

test('a NUL or a stray percent sign neither cuts a name short nor lifts a checksum', { tags: ['slow'] }, async () => {
  const { repo, base, make } = await testBuilder();
  const address = await listen(createServer(({ headers }, response) => response.end(headers.authorization)));
  await (await repo.containers.create(base)).commit({ name: 'odd', config: { env: ['V=a\0b'] } });
  await fails(make(`FROM odd\nADD --checksum=sha256:${'0'.repeat(64)} http://${address}/f?$V /f`), 'DIGEST_MISMATCH');
  await fails(make('FROM scratch\nCOPY ["a", "/x\\u0000y"]', { files: { a: '' } }), 'INVALID_CONTAINERFILE', 'NUL');
  await fails(make('FROM scratch\nADD http://[x.git /'), 'INVALID_CONTAINERFILE', 'malformed');
  expect((await make(`FROM scratch\nADD http://me:5%z@${address}/f /`)).tree.f.content).toBe(basic('me:5%z'));
});

describe('ADD of a git repository', () => {
  needs('git');

  test('takes a branch, a tag, a commit or a folder, and is cached by its commit', async () => {
    const [{ make }, { url, git, commit, requests }] = [await testBuilder(), await serveGit()];
    const first = git('rev-parse', 'v1^{}');
    const text = `FROM scratch\nADD ${url}#${first} /1\nADD --checksum=${first.slice(0, 8)} --keep-git-dir ${url}?tag=v1 /2
      ADD ${url}?branch=side&subdir=docs /3\nADD --exclude=link ${url} /4`;
    const { tree, image } = await make(text, { layers: true });
    expect(outline(tree)).toMatchObject({
      '1/README': 'one',
      '1/link': '-> README',
      '2/.git/HEAD': `${first}\n`,
      '3/page': 'page\n',
      '4/README': 'two\n',
    });
    expect([tree['1/.git'], tree['4/link'], tree['4/tool'].mode, tree['4/README'].mode]).toEqual([
      undefined,
      undefined,
      0o755,
      0o644,
    ]);
    const fetches = () => requests.filter((each) => each.startsWith('GET')).length;
    const before = fetches();
    expect([(await make(text, { layers: true })).image.id, fetches() - before]).toEqual([image.id, 3]);
    commit('echo three > README');
    expect((await make(text, { layers: true })).tree['4/README'].content).toBe('three\n');
    await fails(make(`FROM scratch\nADD --checksum=${first} ${url} /`), 'DIGEST_MISMATCH');
    await fails(make(`FROM scratch\nADD ${url}#none /`), 'NOT_FOUND', 'no branch or tag "none"');
    await fails(make(`FROM scratch\nADD ${url}#main:link /`), 'NOT_FOUND', 'no folder "link"');
  });

  test('takes the hash of an annotated tag as the checksum, but only for the commit that the tag names', {
    tags: ['slow'],
  }, async () => {
    const [{ make }, { url, git, path, requests }] = [await testBuilder(), await serveGit()];
    const [tag, other] = [git('rev-parse', 'v1'), git('rev-parse', 'main')];
    const text = `FROM scratch\nADD --checksum=${tag} ${url}#v1 /`;
    expect((await make(text)).tree.README.content).toBe('one');
    // A server lists what this file says that a tag stands for.
    git('update-ref', '-d', 'refs/tags/v1');
    const lie = `# pack-refs with: peeled fully-peeled sorted \n${tag} refs/tags/v1\n^${other}\n`;
    writeFileSync(join(path, '.git/packed-refs'), lie);
    // When it is asked again, to be fetched from, it gives that commit.
    requests.length = 0;
    requests.push = (request) => {
      if (request.startsWith('GET') && requests.unshift(request) === 2) git('tag', '-f', 'v1', other);
    };
    await fails(make(text), 'DIGEST_MISMATCH');
  });

  test('as a named context, is cached by its folder too', { tags: ['slow'] }, async () => {
    const [{ make }, { url }] = [await testBuilder(), await serveGit()];
    const names = async (src) =>
      Object.keys(outline((await make('FROM scratch\nCOPY --from=src / /', { layers: true, contexts: { src } })).tree));
    expect(await names(`${url}#side`)).toContain('README');
    expect(await names(`${url}#side:docs`)).toEqual(['page']);
  });

  test('brings submodules, but none from a path of this machine', { tags: ['slow'] }, async () => {
    const [{ make }, outer, inner] = [await testBuilder(), await serveGit(), await serveGit()];
    outer.git('submodule', '-q', 'add', inner.path, 'inner');
    outer.commit(':');
    const text = (query = '') => `FROM scratch\nADD ${outer.url}${query} /`;
    await fails(make(text()), 'NETWORK_FAILED', "transport 'file' not allowed");
    expect((await make(text('?submodules=false'))).tree['inner/README']).toBeUndefined();
    outer.commit(`git config -f .gitmodules submodule.inner.url ${inner.url}`);
    const { tree } = await make(text());
    expect([tree['inner/README'].content, tree['inner/.git']]).toEqual(['two\n', undefined]);
  });

  test('obeys the limits: for its download, and for its files and those of a submodule', {
    tags: ['slow'],
  }, async () => {
    const [{ make }, outer, inner] = [await testBuilder(), await serveGit(), await serveGit()];
    // Only a folder is taken, so that it is not the copy that meets a limit.
    const attempt = (limits) => make(`FROM scratch\nADD ${outer.url}#main:small /`, { limits });
    inner.commit('head -c 3000000 /dev/zero > zeros; touch $(seq 50)');
    outer.git('submodule', '-q', 'add', inner.path, 'inner');
    outer.commit(`git config -f .gitmodules submodule.inner.url ${inner.url}; mkdir small; touch small/f`);
    await fails(attempt({ bytes: 2e6 }), 'LIMIT_EXCEEDED', "the size of the git repository's files");
    await fails(attempt({ entries: 40 }), 'LIMIT_EXCEEDED', 'the number of files in the git repository');
    outer.commit('head -c 2000000 /dev/urandom > noise');
    await fails(attempt({ bytes: 1e5 }), 'LIMIT_EXCEEDED', 'the download from');
  });

  test.each(['SIGTERM', 'SIGKILL'])(
    'ends, with its children, when the command gets %s',
    { tags: ['slow'] },
    async (signal) => {
      const server = createServer();
      const context = contextOf(`FROM scratch\nADD http://${await listen(server)}/repo.git /`);
      const child = launch([...command().argv, 'build', context]);
      // git's child for HTTP holds this connection for as long as it lives.
      const [{ socket }] = await once(server, 'request');
      child.kill(signal);
      await once(socket, 'close');
      expect((await child.ended).status).not.toBe(0);
    },
  );

  test('logs in with GIT_AUTH_TOKEN, which stays out of .git', { tags: ['slow'] }, async () => {
    const authorization = basic('x-access-token:hunter2');
    const [{ make }, { url }] = [await testBuilder(), await serveGit({ authorization })];
    const text = `FROM scratch\nADD --keep-git-dir ${url} /`;
    await fails(make(text), 'NETWORK_FAILED', '403');
    const { image } = await make(text, { secrets: { GIT_AUTH_TOKEN: { value: 'hunter2\n' } } });
    expect(readFileSync(join((await image.mount()).path, '.git/config'), 'utf8')).not.toMatch(/hunter2|Authorization/);
  });

  test("over SSH, has the build's agent and not the caller's", { tags: ['slow'] }, async () => {
    const [{ make }, { path }, work] = [await testBuilder(), await serveGit(), tempDir()];
    // In place of ssh and a server: it notes the agent that it was given, and runs git's far end here.
    writeFileSync(
      join(work, 'ssh'),
      `#!/bin/sh\necho "[$SSH_AUTH_SOCK]" > ${work}/seen\nfor last; do :; done\nexec sh -c "$last"`,
      { mode: 0o755 },
    );
    const agent = createServer().listen(join(work, 'agent'));
    onTestFinished(() => vi.unstubAllEnvs() && agent.close());
    vi.stubEnv('GIT_SSH_COMMAND', join(work, 'ssh')).stubEnv('SSH_AUTH_SOCK', join(work, 'agent'));
    const seenWith = async (ssh) => [
      (await make(`FROM scratch\nADD git@example.test:${path} /`, { ssh })).tree.README.content,
      readFileSync(join(work, 'seen'), 'utf8'),
    ];
    expect([await seenWith({}), await seenWith({ default: [] })]).toEqual([
      ['two\n', '[]\n'],
      ['two\n', `[${work}/agent]\n`],
    ]);
  });
});
