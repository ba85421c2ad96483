import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { gc, load, Repository } from 'overmount';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { BASE, baseArchive, contextOf, FROM, testBuilder } from '../../support/build.js';
import { command, launch } from '../../support/cli.js';
import { listen } from '../../support/fake-registry.js';
import { listStore, MOUNTING_DRIVERS } from '../../support/images.js';
import { machine, SUBORDINATE } from '../../support/machine.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { fails, mountsUnder, needs, run, tempDir, written } from '../../support/system.js';
import { slowUnlessOverlay, tagIf, testEach } from '../../support/tags.js';
import { device, members, namesIn, sha256, symlink, tar } from '../../support/tar.js';
import { outline } from '../../support/tree.js';

needs('mount', 'runc', 'busybox', 'newuidmap');

const topOf = async (image) => written(async (stream) => (await image.layers()).at(-1).pack(stream));
const isRunning = (marker) =>
  readdirSync('/proc').some((pid) => {
    try {
      return readFileSync(`/proc/${pid}/cmdline`, 'utf8') === `sleep\0${marker}\0`;
    } catch {
      return false;
    }
  });

const serve = async (handle) => `http://${await listen(createServer(handle))}`;

describe.each(MOUNTING_DRIVERS)('with the %s driver', { tags: ['pool'] }, (driver) => {
  const ranges = [{ containerId: 0, hostId: 700000, size: 65536 }];

  testEach(
    [
      ['one layer', {}, false],
      ['layers, remapped', { uidMap: ranges, gidMap: ranges }, true],
    ],
    (_name, _options, layers) => [...slowUnlessOverlay(driver), ...tagIf(!layers, 'pool-sample')],
  )("two stages build, and the runtime's mount points stay out: %s", async (_name, options, layers) => {
    const { repo, make } = await testBuilder({ driver, ...options });
    const text = `FROM ${BASE} AS one\nCOPY --chown=app a /tmp/\nRUN cat /proc/self/uid_map /proc/sys/kernel/hostname > /tmp/seen; chown 3 /tmp/seen
      ${FROM}COPY --from=one /tmp /home/\nRUN cat /etc/resolv.conf /etc/hosts; ls /sys/kernel /dev/null; echo x > /etc/resolv.conf; touch /home/ran`;
    const { image, tree } = await make(text, { files: { a: 'a' }, layers });
    const by = options.uidMap ? 700000 : 0;
    expect([tree['home/a'].uid, tree['home/seen'].uid, tree['home/ran'].uid]).toEqual([by + 1000, by + 3, by]);
    expect(tree['home/seen'].content.split(/\s+/).slice(2, 5)).toEqual([
      `${by}`,
      by ? '65536' : '4294967295',
      'overmount',
    ]);
    const entries = (await members(await topOf(image)))
      .filter(({ name }) => name !== './')
      .map(({ name, uid }) => `${name} ${uid}`);
    expect(entries).toEqual(
      layers ? ['home/ 0', 'home/ran 0'] : ['home/ 0', 'home/a 1000', 'home/ran 0', 'home/seen 3'],
    );
    if (layers) await gc(repo);
    await expectIdle(repo);
    await checkedState(repo.path);
  });
});

test("an image's own resolv.conf stays as it is, a dangling symlink too, and a RUN that does nothing adds nothing", async () => {
  const { make } = await testBuilder();
  const files = { 'etc/hosts': 'own', 'etc/resolv.conf': '-> ../run/resolve/stub' };
  const { image, tree } = await make(
    `${FROM}COPY etc /etc\nRUN grep -q localhost /etc/hosts && echo x >> /etc/resolv.conf`,
    { files, layers: true },
  );
  expect([await namesIn(await topOf(image)), tree['etc/hosts'].content, tree.run]).toEqual([[], 'own', undefined]);
});

test.each(['dev', 'proc', 'sys'])('a symlink at /%s does not lead the runtime out', async (name) => {
  const victim = tempDir();
  const attempt = (await testBuilder()).make(`${FROM}ADD link.tar /\nRUN true`, {
    files: { 'link.tar': tar(symlink(name, victim)) },
  });
  await fails(attempt, 'UNSAFE_PATH', `RUN needs /${name} to be a directory`);
  expect(readdirSync(victim)).toEqual([]);
});

test('a heredoc may have a space before its name, and a shift is none', async () => {
  const { tree } = await (await testBuilder()).make(
    `${FROM}RUN cat << EOF > /a\none\nEOF\nRUN N=2; echo $(( 1 << N )) > /b`,
  );
  expect([tree.a.content, tree.b.content]).toEqual(['one\n', '4\n']);
});

test('a runtime that hands its own output on gives the command something that can be opened again', async () => {
  const runtime = join(tempDir(), 'runtime');
  writeFileSync(runtime, '#!/bin/sh\necho reopened > /dev/stderr', { mode: 0o755 });
  let seen = '';
  await (await testBuilder()).make(`${FROM}RUN true`, { runtime, onOutput: (chunk) => (seen += chunk) });
  expect(seen).toBe('reopened\n');
});

test('the command finishes when the reader of its output has left', async () => {
  const cli = command();
  cli.ok('load', '-i', await baseArchive());
  const context = contextOf(`${FROM}RUN echo one; sleep 0.3; echo two`);
  run('sh', ['-c', '"$@" 2>&1 > /dev/null | head -1', 'sh', ...cli.argv, 'build', '-t', 'done:1', context]);
  expect([cli.ok('images'), mountsUnder(cli.root)]).toEqual([expect.stringContaining('done'), []]);
});

test('output comes as it is printed, each on its own stream', async () => {
  const { attempt } = await testBuilder();
  let release;
  const printed = new Promise((resolve) => (release = resolve));
  const url = await serve((_request, response) => printed.then(() => response.end('answer\n')));
  const seen = { stdout: '', stderr: '' };
  const onOutput = (chunk, stream) => {
    seen[stream] += chunk;
    release();
  };
  await attempt(contextOf(`${FROM}USER app\nRUN echo first; wget -qO- ${url}; echo problem > /dev/stderr`), {
    onOutput,
  });
  expect(seen).toEqual({ stdout: 'first\nanswer\n', stderr: 'problem\n' });
});

test('a step waits for the promise that onOutput returns, and can be aborted meanwhile', async () => {
  const [{ make }, abort] = [await testBuilder(), new AbortController()];
  let bytes = 0;
  // The second stream shows how far the step has come: it reports whether the writer has finished.
  const text = `${FROM}RUN (dd if=/dev/zero bs=1M count=32 2> /dev/null; touch /done) & sleep 1; ls /done >&2; wait`;
  let report = '';
  const onOutput = (chunk, stream) => {
    if (stream === 'stdout') {
      bytes += chunk.length;
      return new Promise(() => {});
    }
    report += chunk;
    if (report.endsWith('\n')) abort.abort();
  };
  await fails(make(text, { onOutput, signal: abort.signal }), 'ABORTED');
  expect([report, bytes < 2 ** 20]).toEqual([expect.stringContaining('No such file'), true]);
  await expect(
    make(`${FROM}RUN echo; sleep 999`, { onOutput: () => Promise.reject(new Error('full')) }),
  ).rejects.toThrow('full');
});

test('capabilities can be added and dropped, and count for the cache; /etc/hostname is a file of the image', async () => {
  const { make } = await testBuilder();
  const text = `${FROM}RUN busybox mknod /null c 1 3; chown 5 /tmp; echo built > /etc/hostname`;
  const outcome = async (capabilities) => {
    const { tree } = await make(text, { layers: true, capabilities });
    return ['null' in tree, tree.tmp.uid, tree['etc/hostname'].content];
  };
  expect(await outcome(undefined)).toEqual([false, 5, 'built\n']);
  expect(await outcome({ add: ['MKNOD'], drop: ['CHOWN'] })).toEqual([true, 0, 'built\n']);
});

test('the network can be taken away, for a build or for a step', async () => {
  const { make } = await testBuilder();
  const fetch = `wget -qO /got ${await serve((_request, response) => response.end('hello'))}`;
  expect((await make(`${FROM}RUN ${fetch}`)).tree.got.content).toBe('hello');
  await fails(make(`${FROM}RUN ${fetch}`, { network: 'none' }), 'BUILD_FAILED');
  await fails(make(`${FROM}RUN --network=none ${fetch}`), 'BUILD_FAILED');
  await fails(make(`${FROM}RUN --network=host ${fetch}`, { network: 'none' }), 'INVALID_CONTAINERFILE', 'no network');
});

test("RUN is confined, and has its user's groups and only its own variables", async () => {
  const { make } = await testBuilder();
  vi.stubEnv('HOST_SECRET', 'x');
  onTestFinished(() => vi.unstubAllEnvs());
  const script =
    'echo $$ > /tmp/pid; grep CapEff /proc/self/status > /tmp/caps; unshare -U true 2> /tmp/unshare; head -c1 /disk 2> /tmp/disk; env > /tmp/env';
  const { tree, document } = await make(`${FROM}ADD devices.tar /\nRUN ${script}\nUSER app\nRUN id -G > /tmp/groups`, {
    files: { 'devices.tar': tar(device('disk', 60, 1)) },
    args: { http_proxy: 'http://127.0.0.1:1', UNDECLARED: 'x' },
  });
  const refused = expect.stringContaining('not permitted');
  expect(outline(tree)).toMatchObject({
    'tmp/pid': '1\n',
    'tmp/caps': 'CapEff:\t00000000800405fb\n',
    'tmp/unshare': refused,
    'tmp/disk': refused,
    'tmp/groups': '100 50\n',
  });
  expect(tree['tmp/env'].content.match(/^\w+/gm).sort()).toEqual([
    'FROM_BASE',
    'HOME',
    'HTTP_PROXY',
    'PATH',
    'PWD',
    'SHLVL',
    'http_proxy',
  ]);
  expect(JSON.stringify(document)).not.toContain('proxy');
});

test('a build without RUN needs no runtime, and one with RUN says what it lacks', async () => {
  const { make } = await testBuilder();
  const runtime = 'no-such-runtime';
  expect((await make(`${FROM}COPY a /`, { files: { a: 'a' }, runtime })).tree.a.content).toBe('a');
  await fails(
    make(`${FROM}RUN true`, { runtime }),
    'UNSUPPORTED',
    'line 2: RUN true: RUN needs an OCI runtime, and "no-such-runtime" cannot be run',
  );
});

describe('a build that does not finish names its step, and leaves nothing', () => {
  const stages = (last) =>
    contextOf(`FROM ${BASE} AS one\nRUN touch /1\nFROM one AS two\nRUN touch /2\n${FROM}COPY --from=two /2 /\n${last}`);
  const kept = (repo) => listStore(repo).filter((name) => !/^(holds|mount|refs)\//.test(name));

  test.each([
    ['RUN exit 3', 'it exited with status 3', 3],
    ['RUN ["/absent"]', 'no such file or directory', undefined],
  ])('%s', async (line, message, exitCode) => {
    const { repo, attempt } = await testBuilder();
    const before = kept(repo);
    const error = await fails(attempt(stages(line)), 'BUILD_FAILED', `line 7: ${line}: `);
    expect([error.message, error.exitCode, kept(repo)]).toEqual([expect.stringContaining(message), exitCode, before]);
    await expectIdle(repo);
  });

  test.each(['onStep', 'onOutput'])('aborted in %s', async (moment) => {
    const { repo, attempt } = await testBuilder();
    const [abort, before, marker] = [new AbortController(), kept(repo), `9${process.pid}`];
    const hooks = {
      onStep: ({ instruction }) => instruction.includes('sleep') && setTimeout(() => abort.abort(), 15),
      onOutput: () => abort.abort(),
    };
    await fails(
      attempt(stages(`RUN sleep ${marker} & echo up; wait`), { signal: abort.signal, [moment]: hooks[moment] }),
      'ABORTED',
      'line 7: RUN sleep',
    );
    expect([isRunning(marker), kept(repo)]).toEqual([false, before]);
    await expectIdle(repo);
  });

  test('or, if its process is killed, only what gc takes', async () => {
    const cli = command();
    cli.ok('load', '-i', await baseArchive());
    const child = launch([...cli.argv, 'build', stages(`RUN echo waiting; sleep 8${process.pid}`)]);
    await new Promise((resolve) => child.stderr.on('data', (chunk) => /^waiting/m.test(chunk) && resolve()));
    await expect.poll(() => isRunning(`8${process.pid}`), { timeout: 60_000 }).toBe(true);
    child.kill('SIGKILL');
    await child.ended;
    await expect.poll(() => isRunning(`8${process.pid}`), { timeout: 60_000 }).toBe(false);
    const repo = await Repository.open(cli.root);
    expect([
      await repo.containers.list(),
      (await gc(repo)).errors,
      mountsUnder(cli.root),
      (await repo.layers.list()).length,
    ]).toEqual([[], [], [], 1]);
    await expectIdle(repo);
  });
});

test('ADD checks a download, and says what a server answered', async () => {
  const { make } = await testBuilder();
  const url = await serve(({ url: path, headers }, response) => {
    if (path === '/moved') return response.writeHead(302, { location: '/a%2Ffile%20name' }).end();
    response
      .writeHead(path === '/absent' ? 404 : 200, { 'last-modified': 'Wed, 01 Jan 2020 00:00:00 GMT' })
      .end(headers.authorization ?? 'body');
  });
  const { tree } = await make(
    `FROM scratch\nADD --checksum=${sha256('body')} ${url}/moved /1\nADD ${url}/..%2Fa%20b ${url.replace('//', '//u:p@')}/auth /2/`,
  );
  expect([outline(tree), tree[1].mode, tree[1].mtime]).toEqual([
    { 1: 'body', 2: '<dir>', '2/a b': 'body', '2/auth': 'Basic dTpw' },
    0o600,
    1577836800000000000n,
  ]);
  await fails(make(`FROM scratch\nADD --checksum=${sha256('other')} ${url}/x /1`), 'DIGEST_MISMATCH');
  await fails(make(`FROM scratch\nADD ${url}/absent /1`), 'NETWORK_FAILED', 'status 404');
  expect(Object.keys((await make(`FROM scratch\nADD ${url}/ /dir/`)).tree)).toContain('dir/__unnamed__');
  await fails(make(`FROM scratch\nADD ${url}/x /1`, { limits: { bytes: 3 } }), 'LIMIT_EXCEEDED');
});

test('a user who is not root builds with RUN', async () => {
  const here = machine(SUBORDINATE);
  writeFileSync(join(here.home, 'base.tar'), readFileSync(await baseArchive()));
  writeFileSync(join(here.home, 'Containerfile'), `${FROM}RUN echo root > /a\nUSER app\nRUN id -u > /tmp/b`);
  here.ok([
    'sh',
    '-ec',
    'cd; overmount load -i base.tar; overmount build -t mine:1 .; overmount save -o out.tar mine:1',
  ]);
  const { repo, make } = await testBuilder();
  await load(repo, join(here.home, 'out.tar'));
  const { tree } = await make('FROM mine:1');
  expect([tree.a, tree['tmp/b']]).toMatchObject([
    { uid: 0, content: 'root\n' },
    { uid: 1000, gid: 100, content: '1000\n' },
  ]);
});
