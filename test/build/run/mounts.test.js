// test/suites/peers/buildkit.test.js holds most of RUN --mount against BuildKit. Here is what that cannot show.
import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createSocketServer } from 'node:net';
import { join } from 'node:path';
import { buildCacheUsage, pruneBuildCache } from 'overmount';
import { expect, onTestFinished, test } from 'vitest';
import { BASE, contextOf, FROM, testBuilder } from '../../support/build.js';
import { listen } from '../../support/fake-registry.js';
import { machine } from '../../support/machine.js';
import { checkedState, expectIdle } from '../../support/state.js';
import { fails, needs, run, tempDir } from '../../support/system.js';

needs('mount', 'runc', 'busybox', 'ssh-agent', 'getfattr');

/** A URL that answers once two requests are waiting, and `meanwhile` has run. */
async function meetingPoint(meanwhile = () => {}) {
  const waiting = [];
  const server = createServer(async (_request, response) => {
    if (waiting.push(response) < 2) return;
    await meanwhile();
    for (const each of waiting.splice(0)) each.end();
  });
  return `wget -qO /dev/null http://${await listen(server)}`;
}

const twoStages = (first, second = first) =>
  `FROM ${BASE} AS a\nRUN ${first}\nFROM ${BASE} AS b\nRUN ${second}\nFROM scratch\nCOPY --from=a /out /a\nCOPY --from=b /out /b`;

test('a secret reaches the step, and no layer, history, key, output or file of the store', async () => {
  const { repo, make } = await testBuilder();
  let printed = '';
  const text = `${FROM}RUN --mount=type=secret,id=s --mount=type=secret,id=s,env=S echo -n hun; sleep .1; echo ter2 hun; cat /run/secrets/s; echo \${#S} > /length`;
  const withValue = (value) =>
    make(text, { layers: true, secrets: { s: { value } }, onOutput: (chunk) => (printed += chunk) });
  const { image, tree } = await withValue('hunter2');
  expect([printed, tree.length.content, tree.run]).toEqual(['**** hun\n****', '7\n', undefined]);
  expect(spawnSync('grep', ['-rl', '-D', 'skip', 'hunter2', repo.path], { encoding: 'utf8' })).toMatchObject({
    status: 1,
    stdout: '',
  });
  expect((await withValue('another')).image.id).toBe(image.id);
  await fails(make(text, { secrets: { s: { value: 'a\0b' } } }), 'UNSUPPORTED', 'NUL');
  await fails(make(text, { secrets: { s: { file: '/dev/zero' } } }), 'LIMIT_EXCEEDED');
  await expect(make(text, { secrets: { s: 'hunter2' } })).rejects.toThrow(
    /^expected options.secrets.s to be \{ file \}, \{ env \} or \{ value \}$/,
  );
});

test("a COPY that takes a secret's file is warned of", { tags: ['slow'] }, async () => {
  const [context, warnings] = [contextOf('FROM scratch\nCOPY . /', { '.npmrc': 'token' }), []];
  await (await testBuilder()).attempt(context, {
    secrets: { s: { file: join(context, '.npmrc') } },
    onWarning: (text) => warnings.push(text),
  });
  expect(warnings).toEqual([expect.stringContaining('line 2: ".npmrc" is a secret\'s file')]);
});

test("a step talks to the build's agent, and keys get an agent of their own", { tags: ['slow'] }, async () => {
  const [{ repo, make }, work] = [await testBuilder(), tempDir()];
  const agent = createSocketServer((socket) => socket.on('error', () => {}).end('\0\0\0\x05\x0c\0\0\0\0')).listen(
    join(work, 'agent'),
  );
  onTestFinished(() => agent.close());
  run('ssh-keygen', ['-q', '-t', 'ed25519', '-N', '', '-C', 'my-key', '-f', join(work, 'key')]);
  const libraries = run('ldd', ['/usr/bin/ssh-add']).match(/\/\S+(?= \(0x)/g);
  run('sh', ['-c', 'mkdir host && cp -L /usr/bin/ssh-add "$@" host', 'sh', ...libraries], { cwd: work });
  const list = '--mount=from=host,target=/h /h/ld-* --library-path /h /h/ssh-add -l';
  const text = `${FROM}RUN --mount=type=ssh,id=keys ${list} > /1\nUSER app\nRUN --mount=type=ssh,uid=1000 ${list} > /tmp/2; true`;
  const contexts = { host: join(work, 'host') };
  const { tree } = await make(text, { contexts, ssh: { keys: [join(work, 'key')], default: [join(work, 'agent')] } });
  expect([tree[1].content, tree['tmp/2'].content]).toEqual([
    expect.stringContaining('my-key'),
    'The agent has no identities.\n',
  ]);
  // It can sign, and can take no key out of the agent.
  const add = '/h/ld-* --library-path /h /h/ssh-add';
  const script = `${add} -L > /key; ${add} -D; echo $? > /out; ${add} -T /key; echo $? >> /out`;
  const meddling = `${FROM}RUN --mount=type=ssh --mount=from=host,target=/h ${script}`;
  expect((await make(meddling, { contexts, ssh: { default: [join(work, 'key')] } })).tree.out.content).toBe('1\n0\n');
  await fails(
    make(text, { contexts, ssh: { keys: [join(work, 'key.pub')] } }),
    'INVALID_CREDENTIALS',
    'the SSH agent "keys"',
  );
  await fails(make(`${FROM}RUN --mount=type=ssh,required true`), 'NOT_FOUND', 'needs the SSH agent "default"');
  await expectIdle(repo);
});

test('stages run side by side, with a shared cache or with one each, which no prune takes from them', async () => {
  const { repo, make } = await testBuilder();
  const meet = await meetingPoint(() => pruneBuildCache(repo));
  const listing = async (sharing) => {
    const step = (name) =>
      `--mount=type=cache,target=/${sharing},sharing=${sharing} touch /${sharing}/${name}; ${meet}; ls /${sharing} > /out`;
    const { tree } = await make(twoStages(step('a'), step('b')));
    return [tree.a.content, tree.b.content];
  };
  expect([await listing('shared'), await listing('private')]).toEqual([
    ['a\nb\n', 'a\nb\n'],
    ['a\n', 'b\n'],
  ]);
  expect((await buildCacheUsage(repo)).mounts.map(({ id }) => id)).toEqual(['/private', '/private']);
});

test('a locked cache has one step at a time, lasts from build to build, and is empty without the cache', {
  tags: ['slow'],
}, async () => {
  const { make } = await testBuilder();
  const text = twoStages(
    '--mount=type=cache,target=/c,sharing=locked mkdir /c/busy && echo >> /c/n && sleep .2 && rm -r /c/busy && cat /c/n > /out',
  );
  const most = async (options) => {
    const { tree } = await make(text, options);
    return Math.max(tree.a.content.length, tree.b.content.length);
  };
  expect([await most(), await most(), await most({ cache: false })]).toEqual([2, 4, 2]);
});

test("one stage's failure stops the others, and is the one that is reported", { tags: ['slow'] }, async () => {
  const [{ repo, make }, meet] = [await testBuilder(), await meetingPoint()];
  await fails(make(twoStages(`${meet}; sleep 9999`, `${meet}; exit 3`)), 'BUILD_FAILED', 'line 4: ');
  await expectIdle(repo);
});

test('a bind mount counts for the cache by what it shows', { tags: ['slow'] }, async () => {
  const { make } = await testBuilder();
  const text = `${FROM}RUN --mount=source=lock,target=/lock cat /lock /proc/sys/kernel/random/uuid > /out`;
  const outOf = async (files) => (await make(text, { files, layers: true })).tree.out.content;
  const first = await outOf({ lock: '1' });
  expect([await outOf({ lock: '1', other: '' }), (await outOf({ lock: '2' }))[0]]).toEqual([first, '2']);
});

test('a mount of a stage counts for the cache by the directory that it shows, its own mode included', {
  tags: ['slow'],
}, async () => {
  const { make } = await testBuilder();
  const outOf = async (name, script) => {
    const text = `FROM ${BASE} AS ${name}\nRUN mkdir /w; echo 1 > /w/f; ${script}
      ${FROM}RUN --mount=from=${name},source=/w,target=/w cat /proc/sys/kernel/random/uuid > /out`;
    return (await make(text, { layers: true })).tree.out.content;
  };
  const first = await outOf('a', ':');
  expect(await outOf('renamed', 'touch /other')).toBe(first);
  expect(new Set([first, await outOf('a', 'chmod 700 /w'), await outOf('a', 'echo 2 > /w/f')]).size).toBe(3);
});

test('a cache mount starts afresh when the files that it starts from have changed', { tags: ['slow'] }, async () => {
  const { make } = await testBuilder();
  const text = `FROM scratch AS seed\nCOPY f /w/\n${FROM}RUN --mount=type=cache,from=seed,source=/w,target=/c cat /c/f > /out; echo -n + >> /c/f`;
  const outOf = async (f) => (await make(text, { files: { f } })).tree.out.content;
  expect([await outOf('1'), await outOf('1'), await outOf('2')]).toEqual(['1', '1+', '2']);
});

test.each(['overlay', 'vfs'])(
  'mounts have the right owners in a remapped repository (%s)',
  { tags: ['slow'] },
  async (driver) => {
    const ranges = [{ containerId: 0, hostId: 700000, size: 65536 }];
    const { repo, make } = await testBuilder({ driver, uidMap: ranges, gidMap: ranges });
    const mounts = `--mount=type=cache,target=/1,uid=5 --mount=source=a,target=/2 --mount=from=${BASE},source=/home/app,target=/3 --mount=type=secret,id=s,target=/4,uid=6`;
    const { tree } = await make(`${FROM}RUN ${mounts} stat -c %u /1 /2 /3 /4 > /out`, {
      files: { a: 'a' },
      secrets: { s: { value: 's' } },
    });
    expect(tree.out.content).toBe('5\n0\n1000\n6\n');
    await fails(make(`${FROM}COPY --chown=70000 a /`, { files: { a: 'a' }, layers: true }), 'UNMAPPED_ID');
    await expectIdle(repo);
  },
);

test("a step's directory becomes its layer, unless a mount would then show more than its tar", async () => {
  const { repo, make } = await testBuilder();
  const steps = [
    'mkdir /d; echo > /d/f; rm /etc/motd; rm -r /home; mkdir /home; stat -c %i /d/f > /inode',
    'mv /d /e',
    'echo >> /e/f; mv /e /f',
  ];
  const { image, tree } = await make(FROM + steps.map((step) => `RUN ${step}`).join('\n'), {
    layers: true,
    timestamp: 9,
  });
  const [, first, ...renaming] = await image.layers();
  expect(run('stat', ['-c', '%i', join(first.path, 'd/f')])).toBe(tree.inode.content);
  expect([tree['f/f'], tree['etc/motd'], tree['home/app']]).toMatchObject([
    { content: '\n\n', mtime: 9_000_000_000n },
    undefined,
    undefined,
  ]);
  for (const { path } of renaming) expect(run('getfattr', ['-R', '-m', 'redirect', path])).toBe('');
  await checkedState(repo.path);
});

test('a step that fails for want of subordinate IDs says so, and another does not', { tags: ['slow'] }, async () => {
  const here = machine();
  writeFileSync(join(here.home, 'box'), readFileSync(run('sh', ['-c', 'command -v busybox']).trim()), { mode: 0o755 });
  const complaintOf = (steps) => {
    writeFileSync(
      join(here.home, 'Containerfile'),
      `FROM scratch\nCOPY box /busybox\nSHELL ["/busybox", "sh", "-c"]\n${steps}`,
    );
    return here.attempt(['overmount', 'build', '-q', here.home]).stderr;
  };
  for (const steps of ['RUN /busybox chown 5 /busybox', 'USER 5\nRUN :', 'COPY --chown=5 box /'])
    expect(complaintOf(steps), steps).toContain('/etc/subuid');
  expect(complaintOf('RUN exit 3')).toMatch(/status 3\n$/);
});
