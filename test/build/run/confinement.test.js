// What an image or a Containerfile could do to lead a mount, or the runtime, out of the container.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { BASE, FROM, testBuilder } from '../../support/build.js';
import { sh, testBox } from '../../support/commands.js';
import { expectIdle } from '../../support/state.js';
import { fails, needs, tempDir } from '../../support/system.js';
import { treeOf } from '../../support/tree.js';

needs('mount', 'runc', 'busybox');

/** In a shell: the byte 0xff, and the character that Node and Go put in its place. */
const [RAW, REPLACED] = ["$'\\xff'", "$'\\xef\\xbf\\xbd'"];

test("a bind mount's source that is not UTF-8 is that source, and not a symlink of a similar name", async () => {
  const [{ make }, outside] = [await testBuilder(), treeOf({ canary: 'host' })];
  const text = `FROM ${BASE} AS a
    RUN mkdir /${RAW} && echo image > /${RAW}/canary && ln -s ${RAW} /source && ln -s ${outside} /${REPLACED}
    ${FROM}RUN --mount=from=a,source=/source,target=/m,rw cat /m/canary > /out && echo changed > /m/canary`;
  const { tree } = await make(text, { layers: true });
  expect([tree.out.content, readFileSync(join(outside, 'canary'), 'utf8')]).toEqual(['image\n', 'host']);
});

test("no way leads a mount onto the container's root, where its /dev could be a symlink", {
  tags: ['slow'],
}, async () => {
  const [{ repo, make }, outside] = [await testBuilder(), treeOf({ ptmx: 'host' })];
  const files = {
    'root/dev': `-> ${outside}`,
    'root/l/up': '<dir>',
    'root/proc/self/root': '<dir>',
    'links/up': '-> /',
  };
  const ways = {
    '--mount=source=links,target=/l --mount=source=root,target=/l/up,rw': 'TYPE_CONFLICT',
    '--mount=source=root,target=/proc/self/root,rw': 'UNSAFE_PATH',
  };
  for (const [mounts, code] of Object.entries(ways)) {
    const attempt = make(`${FROM}RUN ${mounts} true`, { files });
    await attempt.catch(() => {});
    expect.soft(readdirSync(outside), mounts).toEqual(['ptmx']);
    await fails(attempt, code, 'cannot mount');
  }
  await expectIdle(repo);
});

test('a symlink in one mount is followed to the place of the next, whose point is not left behind', {
  tags: ['slow'],
}, async () => {
  const { box, output } = await testBox();
  const mounts = [
    { source: treeOf({ link: '-> /new/place' }), target: '/a' },
    { source: treeOf({ f: 'inner' }), target: '/a/link' },
  ];
  expect([await output('cat /new/place/f', { mounts }), await box.changes()]).toEqual(['inner', []]);
});

test("an image's symlink cannot lead a mount onto what hides the kernel's files", { tags: ['slow'] }, async () => {
  const { box, output } = await testBox();
  await output(`ln -s dev /1; ln -s dev/pts /2; ln -s proc /3; ln -s ${RAW} /4`);
  for (const target of ['/dev', '/1', '/2', '/3', '/4'])
    await fails(box.run(['ls', '/sys/firmware'], { mounts: [{ source: tempDir(), target }] }), 'UNSAFE_PATH', target);
  expect(await output('ls /dev/shm', { mounts: [{ source: treeOf({ f: '' }), target: '/1/shm' }] })).toBe('f');
});

test('an /etc/group that leads to a device is refused, since the runtime would read it for ever', {
  tags: ['slow'],
}, async () => {
  const { box, output } = await testBox();
  await output('ln -sf /dev/null /etc/group');
  await output('ln -sf /dev/zero /etc/group');
  await fails(box.run(sh(':')), 'UNSAFE_PATH', '/etc/group');
});

test('a working directory that is longer than any path is refused before it is walked', {
  tags: ['slow'],
}, async () => {
  const long = '/a'.repeat(2100);
  const { box } = await testBox({ config: { workingDir: long } });
  await fails(box.run(sh(':')), 'LIMIT_EXCEEDED');
  await fails((await testBuilder()).make(`FROM scratch\nWORKDIR ${long}`), 'LIMIT_EXCEEDED');
});
