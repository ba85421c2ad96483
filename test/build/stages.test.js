import { chmodSync, readFileSync, rmSync, utimesSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gc, push } from 'overmount';
import { describe, expect, test } from 'vitest';
import { BASE, baseArchive, contextOf, FROM, testBuilder } from '../support/build.js';
import { command, podman } from '../support/cli.js';
import { fakeRegistry } from '../support/fake-registry.js';
import { checkedState, expectIdle } from '../support/state.js';
import { fails, needs, tempDir } from '../support/system.js';
import { outline, snapshot } from '../support/tree.js';

needs('mount', 'runc', 'podman', 'busybox');

const STAMP = 'cat /proc/sys/kernel/random/uuid >';
const STAGES = `FROM ${BASE} AS builder
RUN mkdir -p /out/lib; echo app > /out/app; echo lib > /out/lib/one
FROM builder
RUN echo tested > /out/report
FROM scratch AS unused
COPY absent /
${FROM}COPY --from=builder /out /lib/app
COPY --from=1 /out/report /report.txt
COPY --from=${BASE} /etc/motd /tmp/
CMD ["/lib/app/app"]`;

/** Gives what `make` does, and the instructions that were carried out and not found in the cache. */
async function traced(make, text, options) {
  const ran = [];
  const onStep = ({ instruction, cached }) =>
    cached ? ran.pop() : /^(RUN|COPY|ADD)/.test(instruction) && ran.push(instruction.split(' ', 2).join(' '));
  return { ...(await make(text, { layers: true, ...options, onStep })), ran };
}

test.each(['', 'ENV A=1', 'RUN touch /1\nRUN touch /2\nCOPY a /\nCMD x'])(
  'without layers, a stage adds exactly one: %j',
  async (steps) => {
    const { repo, make } = await testBuilder();
    const { layers, document } = await make(FROM + steps, { files: { a: 'a' } });
    expect([
      layers,
      document.history.filter((step) => !step.empty_layer).length,
      (await repo.images.list()).length,
    ]).toEqual([2, 2, 2]);
    await expectIdle(repo);
  },
);

describe('the cache', () => {
  const TEXT = `${FROM}RUN ${STAMP} /first\nWORKDIR /app\nCOPY src .\nARG V=1\nRUN : $V; ${STAMP} /second\nCMD run\nWORKDIR /last`;
  const ALL = ['RUN cat', 'COPY src', 'RUN :'];

  async function warm() {
    const shop = await testBuilder();
    const context = contextOf(TEXT, { 'src/a': 'a', other: 'other', 'src/ignored': '', '.dockerignore': '*/ignored' });
    const again = (options) => traced(shop.make, TEXT, { context, ...options });
    return { ...shop, again, first: await again(), at: (name) => join(context, name) };
  }

  test('gives the same image again, whatever has happened to times and to files that are not copied', async () => {
    const { first, again, at } = await warm();
    expect([first.ran, first.layers, first.tree.last.type]).toEqual([ALL, 5, 'dir']);
    utimesSync(at('src/a'), 5, 5);
    for (const name of ['other', 'src/ignored']) writeFileSync(at(name), 'changed');
    const second = await again({ args: { https_proxy: 'http://127.0.0.1:1' } });
    expect([second.ran, second.image.id]).toEqual([[], first.image.id]);
  });

  test.each([
    ['content', ({ at }) => writeFileSync(at('src/a'), 'b'), ALL.slice(1)],
    ['a mode', ({ at }) => chmodSync(at('src/a'), 0o700), ALL.slice(1)],
    ['a new file', ({ at }) => writeFileSync(at('src/b'), ''), ALL.slice(1)],
    ['an argument', () => ({ args: { V: '2' } }), ALL.slice(2)],
    ['the base', ({ make }) => make(`${FROM}LABEL new=1`, { name: BASE, layers: true }).then(() => {}), ALL],
    ['the timestamp', () => ({ timestamp: 5 }), ALL],
    ['nothing, with cache off', () => ({ cache: false }), ALL],
  ])('misses from a change to %s on', async (_name, change, expected) => {
    const world = await warm();
    const { ran, tree } = await world.again(await change(world));
    expect([ran, tree.first.content === world.first.tree.first.content]).toEqual([expected, expected !== ALL]);
    expect(tree.second.content).not.toBe(world.first.tree.second.content);
  });

  test('knows a context of many chunks by its last byte, and an earlier state of it again', async () => {
    const { again, at, first } = await warm();
    const large = Buffer.alloc(9_000_000, 'not a power of 2.');
    const withEnding = async (byte) => {
      writeFileSync(at('src/z'), large.fill(byte, large.length - 1));
      const { ran, image } = await again();
      const mount = await image.mount();
      expect(readFileSync(join(mount.path, 'app/z')).equals(large)).toBe(true);
      await mount.close();
      return ran;
    };
    expect([await withEnding(1), await withEnding(1), await withEnding(2), await withEnding(1)]).toEqual([
      ALL.slice(1),
      [],
      ALL.slice(1),
      [],
    ]);
    rmSync(at('src/z'));
    expect((await again()).image.id).toBe(first.image.id);
  });

  test('keeps the steps of a build that failed, and none that goes with its image', async () => {
    const { repo, make } = await testBuilder();
    await fails(make(`${FROM}RUN touch /1\nRUN false`, { layers: true }), 'BUILD_FAILED');
    const mended = await traced(make, `${FROM}RUN touch /1\nRUN true`);
    expect(mended.ran).toEqual(['RUN true']);
    await mended.image.remove();
    await gc(repo);
    expect((await traced(make, `${FROM}RUN touch /1`)).ran).toEqual(['RUN touch']);
    await checkedState(repo.path);
  });

  test('knows a COPY --from by what it copies, when its stage has been built anew', async () => {
    const { make } = await testBuilder();
    const text = (extra) =>
      `FROM ${BASE} AS one\nRUN echo same > /a; echo ${extra} > /b\n${FROM}COPY --from=one /a /\nRUN ${STAMP} /c\nCOPY --from=one /b /`;
    await traced(make, text(1));
    const { ran, copies, tree } = await traced(make, text(2));
    expect([ran, copies.map(({ paths }) => paths), tree.b.content]).toEqual([
      ['RUN echo', 'COPY --from=one'],
      [['/a'], ['/b']],
      '2\n',
    ]);
  });
});

describe.each([false, true])('with layers: %s', (layers) => {
  test('stages are kept only when asked, and the result has as many layers either way', async () => {
    const { repo, make } = await testBuilder();
    const plain = await make(STAGES, { layers });
    expect([plain.stages.map(({ imageId }) => imageId), (await repo.images.list()).length]).toEqual([
      [undefined, undefined, plain.image.id],
      2,
    ]);
    const saved = await make(STAGES, { layers, saveStages: true });
    expect([saved.layers, saved.stages.map(({ index, name }) => [index, name])]).toEqual([
      plain.layers,
      [
        [0, 'builder'],
        [1, '1'],
        [3, '3'],
      ],
    ]);
    await gc(repo);
    const second = await repo.images.get(saved.stages[1].imageId);
    expect([outline((await second.mount()).path)['out/report'], (await second.config()).labels]).toEqual([
      'tested\n',
      { base: '1' },
    ]);
  });

  test('labels say what each stage is, and the result says where each file came from', async () => {
    const { repo, base, make } = await testBuilder();
    const { buildId, stages, copies, config } = await make(STAGES, { layers, saveStages: true, stageLabels: true });
    const [builder, tested] = await Promise.all(
      stages.slice(0, 2).map(async ({ imageId }) => (await repo.images.get(imageId)).config()),
    );
    const named = (name, from) => ({ base: '1', 'io.buildah.stage.name': name, 'io.buildah.stage.base': from });
    expect([builder.labels, tested.labels, config.Labels]).toEqual([
      { ...named('builder', BASE), 'io.buildah.build.id': buildId },
      { ...named('1', stages[0].imageId), 'io.buildah.stage.parent_name': 'builder', 'io.buildah.build.id': buildId },
      named('3', BASE),
    ]);
    expect(builder.extra.history[1].created_by).toMatch(/#\(nop\) LABEL "io.buildah.stage.name"="builder"/);
    expect(copies.map(({ instruction, ...rest }) => rest)).toEqual([
      {
        stage: '3',
        line: 8,
        from: 'builder',
        imageId: stages[0].imageId,
        paths: ['/usr/lib/app/app', '/usr/lib/app/lib', '/usr/lib/app/lib/one'],
      },
      { stage: '3', line: 9, from: '1', imageId: stages[1].imageId, paths: ['/report.txt'] },
      { stage: '3', line: 10, from: BASE, imageId: base.id, paths: ['/tmp/motd'] },
    ]);
  });

  test('with a timestamp, two builds give one ID, which podman loads', { tags: ['slow'] }, async () => {
    const [work, base] = [tempDir(), await baseArchive()];
    const ids = ['overlay', 'vfs'].map((driver) => {
      const cli = command('--driver', driver);
      cli.ok('load', '-i', base);
      const context = contextOf(`${STAGES}\nCOPY a /\nRUN rm /etc/motd\nHEALTHCHECK CMD true`, { a: 'a' });
      const id = cli.ok('build', `--layers=${layers}`, '--timestamp', '1000', '-t', 'example.test/app:1', context);
      cli.ok('save', '-o', join(work, 'out.tar'), 'example.test/app:1');
      return id;
    });
    const peer = podman();
    peer('load', '-i', join(work, 'out.tar'));
    expect([ids[1], peer('image', 'inspect', '--format', '{{.Id}} {{.Created.Unix}}', 'example.test/app:1')]).toEqual([
      ids[0],
      `${ids[0]} 1000`,
    ]);
    const tree = snapshot(peer('image', 'mount', ids[0]));
    expect([tree['report.txt'], tree['etc/motd']]).toEqual([
      expect.objectContaining({ content: 'tested\n', mtime: 1000_000_000_000n }),
      undefined,
    ]);
  });
});

test('a new build ID means fresh stages, while the final stage is still found in the cache', async () => {
  const { make } = await testBuilder();
  const options = { saveStages: true, stageLabels: true };
  const [first, second] = [await traced(make, STAGES, options), await traced(make, STAGES, options)];
  expect([second.ran, second.image.id]).toEqual([['RUN mkdir', 'RUN echo'], first.image.id]);
  expect(second.stages[0].imageId).not.toBe(first.stages[0].imageId);
  const onTop = await make(`FROM ${BASE} AS one\nFROM one AS two\nFROM two AS last`, options);
  expect(Object.keys(onTop.config.Labels)).toEqual(['base', 'io.buildah.stage.name', 'io.buildah.stage.base']);
});

test('a base is pulled if it is missing, or when asked', async () => {
  const [ours, theirs, registry] = [await testBuilder(), await testBuilder(), await fakeRegistry()];
  const [name, access] = [`${registry.host}/base:1`, { tlsVerify: false, authFile: false }];
  const publish = async (version) =>
    push(theirs.repo, (await theirs.make(`${FROM}LABEL v=${version}`)).image, name, access);
  const version = async (pull) => (await ours.make(`FROM ${name}`, { ...access, pull })).config.Labels.v;
  await publish(1);
  await fails(version('never'), 'NOT_FOUND', 'pulling is off');
  expect(await version('missing')).toBe('1');
  await publish(2);
  expect([await version('missing'), await version('always')]).toEqual(['1', '2']);
});

describe('the command', () => {
  test('writes its files, and a stage is found by its label', async () => {
    const [cli, work] = [command(), tempDir()];
    cli.ok('load', '-i', await baseArchive());
    const files = ['iidfile', 'build-id-file', 'provenance-file'].flatMap((flag) => [`--${flag}`, join(work, flag)]);
    const flags = [
      '--cache-stages=true',
      '--stage-labels',
      '--no-cache=false',
      '-t',
      'a:1',
      '-t',
      'b:2',
      '--label',
      'k=v=w',
      '--build-arg',
      'SPARE=1',
    ];
    const { stdout, stderr, status } = cli.attempt(['build', ...flags, ...files, '-f', '-', work], {
      input: `${STAGES}\nRUN echo hello`,
    });
    const [id, read] = [stdout.trim(), (name) => readFileSync(join(work, name), 'utf8')];
    expect([status, stderr]).toEqual([
      0,
      expect.stringMatching(/^\[builder\] STEP 1\/2: FROM.*RUN echo hello\nhello\novermount: no ARG .* "SPARE"\n$/s),
    ]);
    expect([read('iidfile'), read('build-id-file')]).toEqual([
      `sha256:${id}`,
      expect.stringMatching(/^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/),
    ]);
    const builder = cli.ok('images', '-q', '--filter', 'label=io.buildah.stage.name=builder');
    expect(JSON.parse(read('provenance-file'))).toMatchObject({
      imageId: id,
      buildId: read('build-id-file'),
      copies: [{ imageId: builder }, {}, {}],
    });
    expect(
      cli.ok('images', '-q', '--filter', `label=io.buildah.build.id=${read('build-id-file')}`).split('\n'),
    ).toHaveLength(2);
    expect(JSON.parse(cli.ok('inspect', 'b:2'))).toMatchObject([
      { id, names: ['docker.io/library/a:1', 'docker.io/library/b:2'], labels: { k: 'v=w' } },
    ]);
  });

  test.each([
    [['--stage-labels'], '--stage-labels needs --cache-stages'],
    [['--save-stages', '--save-stages=false', '--stage-labels=true'], '--stage-labels needs --cache-stages'],
    [['--save-stages', '--stage-labels=false', '--build-id-file', 'x'], '--build-id-file needs --stage-labels'],
    [['--layers=maybe'], 'unknown option'],
  ])('%j is wrong usage', (flags, message) => {
    const { status, stderr } = command().attempt(['build', ...flags, contextOf('FROM scratch')]);
    expect([status, stderr]).toEqual([2, expect.stringContaining(message)]);
  });
});
