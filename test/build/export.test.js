// The flags that CI scripts pass, and where a result goes.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { load, pull } from 'overmount';
import { expect, test } from 'vitest';
import { baseArchive, contextOf, FROM } from '../support/build.js';
import { command, launch } from '../support/cli.js';
import { fakeRegistry, LOCAL } from '../support/fake-registry.js';
import { openRepo } from '../support/images.js';
import { needs, tempDir } from '../support/system.js';
import { namesIn } from '../support/tar.js';
import { outline, treeOf } from '../support/tree.js';

needs('mount', 'runc', 'busybox');

const BY_PLATFORM = 'FROM scratch\nARG TARGETPLATFORM\nCOPY <<E /platform\n$TARGETPLATFORM\nE';

test('a command line of docker buildx works', async () => {
  const [cli, out, extra] = [command(), tempDir(), treeOf({ token: 'file', 'n/x': 'named' })];
  cli.ok('load', '-i', await baseArchive());
  const mounts = '--mount=type=secret,id=a --mount=type=secret,id=B --mount=from=n,target=/n';
  const context = contextOf(
    `${FROM}RUN ${mounts} cat /run/secrets/* /n/x > /1; grep db /etc/hosts >> /1\nFROM scratch\nCOPY --from=0 /1 /`,
  );
  const flags = `--load --rm --rm=false --progress=plain --network=default --secret id=a,src=${extra}/token --secret id=B
    --add-host db=[::2] --build-context n=${extra}/n --cache-from type=gha --cache-to type=local,dest=${out}/cache,mode=max -o ${out}/files`;
  const { status, stderr } = cli.attempt(['build', ...flags.split(/\s+/), context], {
    env: { ...process.env, B: 'variable' },
  });
  expect([status, stderr]).toEqual([0, expect.stringContaining('type=gha is ignored')]);
  expect(outline(join(out, 'files'))).toEqual({ 1: 'variablefilenamed::2\tdb\n' });
  const piped = cli.attempt(['build', '--progress=quiet', '-o', '-', '--pull', contextOf(BY_PLATFORM)], {
    encoding: 'buffer',
  });
  expect([await namesIn(piped.stdout), piped.stdout.length % 512, `${piped.stderr}`]).toEqual([['platform'], 0, '']);
});

test('several platforms give an index, in a registry and in an archive, and a folder each', async () => {
  const [cli, out, repo] = [command(), tempDir(), await openRepo()];
  const name = `${(await fakeRegistry()).host}/app:1`;
  const flags = `--platform linux/arm64/v8,linux/arm --platform linux/s390x --push --tls-verify=false -t ${name} -o type=oci,dest=${out}/oci.tar -o type=local,dest=${out}/files`;
  const { stdout, stderr } = await launch([...cli.argv, 'build', ...flags.split(' '), contextOf(BY_PLATFORM)]).ended;
  const ids = stdout.trim().split('\n');
  expect([ids.length, stderr]).toEqual([3, expect.stringMatching(/\[linux\/s390x 0\] STEP.*\nPushed \S+@sha256:/s)]);
  expect((await pull(repo, name, { ...LOCAL, platform: 'linux/arm/v7' })).id).toBe(ids[1]);
  expect((await load(repo, join(out, 'oci.tar'), { platform: 'linux/s390x' }))[0].id).toBe(ids[2]);
  expect(readFileSync(join(out, 'files/linux_arm64/platform'), 'utf8')).toBe('linux/arm64\n');
});

test('one platform is pushed to each name, and saved under them', async () => {
  const [cli, out, repo, { host }] = [command(), tempDir(), await openRepo(), await fakeRegistry()];
  const flags = `--tls-verify=false -t ${host}/app:1 -o type=registry,name=${host}/app:2 -o type=docker,dest=${out}/docker.tar`;
  const id = (await launch([...cli.argv, 'build', ...flags.split(' '), contextOf(BY_PLATFORM)]).ended).stdout.trim();
  const [loaded] = await load(repo, join(out, 'docker.tar'));
  expect([loaded.id, (await loaded.names.list()).length, (await pull(repo, `${host}/app:2`, LOCAL)).id]).toEqual([
    id,
    2,
    id,
  ]);
});

test.each([
  ['--push', 'needs a name'],
  ['--secret=id=a,value=hunter2', 'the keys id, type'],
  ['--add-host=db:127.0.0.1 other', 'an IP address'],
  ['--add-host=a b:127.0.0.1', "a host's name"],
  ['--output=type=zip,dest=x', '--output takes'],
  ['--cache-to=type=local,src=x', 'dest=DIRECTORY'],
  ['--build-context=x', 'NAME=SOURCE'],
  ['--pull=sometimes', '--pull takes'],
])('%s is wrong usage', (flag, message) => {
  const { status, stderr } = command().attempt(['build', flag, contextOf('FROM scratch')]);
  expect([status, stderr, stderr.includes('hunter2')]).toEqual([2, expect.stringContaining(message), false]);
});
