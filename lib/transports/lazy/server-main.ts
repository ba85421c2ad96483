// The program of a lazy pull's serving process, which is built into dist/bin/lazy-server.cjs. It says whether it can
// serve reads here, takes its order on standard input, and from then on answers on its job's socket.

import { once } from 'node:events';
import { rm } from 'node:fs/promises';
import { createServer, type Socket } from 'node:net';
import { ifExists, inContext, isError, isNotExist, normalizeError, OvermountError } from '../../common/errors.js';
import {
  damagedPull,
  type Forecast,
  jobFolder,
  LOST_JOB,
  linesOf,
  type Order,
  type Reply,
  type Request,
  readJob,
  readStatus,
  readStore,
  SOCKET,
} from '../../store/internal.js';
import { Handle } from '../../sys/files/handle.js';
import { Lock } from '../../sys/files/lock.js';
import { FuseFiles } from '../../sys/mounts/fuse-files.js';
import { checkLoops } from '../../sys/mounts/loop-devices.js';
import { HeadStart } from './head-start.js';
import { JobServer } from './job-server.js';
import { connectTo } from './job-source.js';

const HEARTBEAT_MS = 200;
/** Those who look for a server hold the job's lock for a moment. */
const LOCK_WAIT_MS = 200;

const say = (stream: NodeJS.WritableStream, reply: Reply): Promise<unknown> =>
  new Promise((resolve) => stream.write(`${JSON.stringify(reply)}\n`, resolve));

function refusal(cause: unknown): Reply {
  const error = normalizeError(cause) as Error;
  const { code = 'SYSTEM', systemCode } = error instanceof OvermountError ? error : {};
  return { error: { code, message: error.message, systemCode } };
}

async function answer(server: JobServer, socket: Socket): Promise<void> {
  const { value: request } = await linesOf<Request>(socket).next();
  if (!request) return;
  const beat = (): void => {
    const { bytes, total } = server.status;
    void say(socket, { progress: { bytes, total } });
  };
  const timer = setInterval(beat, HEARTBEAT_MS);
  socket.on('close', () => clearInterval(timer)).resume();
  if (request.op === 'wait') beat();
  await say(socket, await server.handle(request).catch(refusal));
}

async function mountFuse(): Promise<FuseFiles> {
  const explain = (what: string) => (error: unknown) => Promise.reject(inContext(error, `${what} cannot be used`));
  await (async () => checkLoops())().catch(explain('loop devices'));
  return FuseFiles.mount().catch(explain('FUSE'));
}

async function serve({ root, durable, key, source }: Order, fuse: FuseFiles | Error, head?: HeadStart): Promise<void> {
  const folder = jobFolder(root, key);
  using lock = await Lock.acquire(folder, { signal: AbortSignal.timeout(LOCK_WAIT_MS) }).catch(() => undefined);
  const status = lock && (await readStatus(folder));
  if (!status || status.damaged) return;
  const [store, job] = [await readStore(root, { durable }), await readJob(folder)];
  if (!store || !job) throw damagedPull(LOST_JOB);
  // The last server may have died while it sealed a layer. Sealed later, that layer would seem to have been removed.
  await store.settled();
  const server = new JobServer(
    store,
    key,
    job,
    fuse,
    head?.connection ?? connectTo(source ?? job.source, job.readTimeout),
  );
  await server.start(head);
  using directory = Handle.directory(folder);
  const path = `${directory.procPath}/${SOCKET}`;
  const listener = createServer((socket) => {
    socket.on('error', () => {});
    void answer(server, socket)
      .catch(() => {})
      .finally(() => socket.end());
  });
  await rm(path, { force: true });
  // The job may be over already.
  await ifExists(once(listener.listen(path), 'listening'));
  await say(process.stdout, {});
  await server.ended;
  // The last answers are on their way.
  await new Promise(setImmediate);
}

async function main(): Promise<void> {
  process.stdout.on('error', () => {});
  const fuse = await mountFuse().catch((error) => normalizeError(error) as Error);
  await say(process.stdout, isError(fuse) ? refusal(fuse) : {});
  let head: HeadStart | undefined;
  for await (const line of linesOf<Forecast | Order>(process.stdin)) {
    if ('layers' in line) head ??= new HeadStart(line);
    else
      return void (await serve(line, fuse, head).catch(
        (error) => isNotExist(error) || say(process.stdout, refusal(error)),
      ));
  }
}

// To exit would be to wait for the thread that reads /dev/fuse. Nothing needs cleaning up: it may be killed at any time.
const die = (): true => process.kill(process.pid, 'SIGKILL');
process.on('uncaughtException', die);
void main().finally(die);
