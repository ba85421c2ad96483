// Runs the cases of programs/cases.cjs in a user's project, and checks what they leave.

import { once } from 'node:events';
import * as fs from 'node:fs';
import { createServer, request } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { baseArchive } from '../../../support/build.js';
import { launch } from '../../../support/cli.js';
import { LOCAL } from '../../../support/fake-registry.js';
import { killServers, withBallast } from '../../../support/lazy.js';
import { expectJobDone, jobDirectory } from '../../../support/main-job.js';
import { rangeRegistry } from '../../../support/ranges.js';
import { PROJECT, tempFile } from '../../../support/system.js';
import { file, tar } from '../../../support/tar.js';

const HANG_MS = 300_000;

/** It passes everything to this one registry, and counts what it has passed. */
async function proxyTo({ host }) {
  const [hostname, port] = host.split(':');
  const proxy = { uses: 0 };
  const server = createServer((incoming, outgoing) => {
    proxy.uses++;
    const options = { hostname, port, path: new URL(incoming.url).pathname, headers: incoming.headers };
    request(options, (answer) => answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers))).end();
  }).on('connect', (_, socket) => {
    proxy.uses++;
    const onward = connect(port, hostname).on('error', () => socket.destroy());
    socket.on('error', () => onward.destroy()).write('HTTP/1.1 200 OK\r\n\r\n');
    socket.pipe(onward).pipe(socket);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  return Object.assign(proxy, { url: `http://127.0.0.1:${server.address().port}` });
}

/** Gives what the program printed, and throws that if it fails. This process goes on serving meanwhile. */
export async function succeed(argv, options) {
  const { status, signal, stdout, stderr } = await launch(argv, { ...options, timeout: HANG_MS, killSignal: 'SIGKILL' })
    .ended;
  if (status !== 0) throw new Error(`${argv.join(' ')}: ${signal ?? status}\n${stdout}${stderr}`);
  return stdout + stderr;
}

/** `argv` runs `program` of programs/, which it finds in its working directory under the name `as`. */
export async function expectUsable(
  cwd,
  { argv, program = 'plain.mjs', as = program, addon = true, isLazy = true, env },
) {
  const programs = join(PROJECT, 'test/suites/package/programs');
  fs.copyFileSync(join(programs, 'cases.cjs'), join(cwd, 'cases.cjs'));
  fs.copyFileSync(join(programs, program), join(cwd, as));
  fs.copyFileSync(join(await jobDirectory(), 'in.tar'), join(cwd, 'in.tar'));
  const given = { addon, hostile: tempFile(tar(file('../outside'))) };
  const write = (more) => fs.writeFileSync(join(cwd, 'given.json'), JSON.stringify({ ...given, ...more }));
  const attempt = async (count) => {
    const output = await succeed(argv, { cwd, env: { ...process.env, ...env } });
    expect(fs.readFileSync(join(cwd, 'passed'), 'utf8').trim().split('\n')).toHaveLength(count);
    return output;
  };
  if (!addon) {
    write();
    return attempt(5);
  }
  const registry = await rangeRegistry();
  const { name, manifest } = await registry.pushLayers('1', [withBallast(file('first', 'first'))]);
  const proxy = await proxyTo(registry.serveRanges());
  write({ base: await baseArchive(), reference: name, access: LOCAL, proxy: proxy.url });
  onTestFinished(() => killServers(join(cwd, 'lazy-store')));
  const output = await attempt(8);
  await expectJobDone(cwd);
  expect([registry.wholeBlobs(manifest).length, proxy.uses > 0]).toEqual([isLazy ? 0 : 1, true]);
  return output;
}
