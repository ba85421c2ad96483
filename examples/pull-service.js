// A privileged service that pulls images and mounts a container of each for its clients.
//
//   node examples/pull-service.js STORE SOCKET
//   curl --unix-socket SOCKET -X POST 'http://localhost/?image=docker.io/library/alpine'    gives { id, path }
//   curl --unix-socket SOCKET -X DELETE 'http://localhost/?id=ID'
import { rm } from 'node:fs/promises';
import { createServer } from 'node:http';
import { gc, OvermountError, pruneImages, pull, Repository, readRegistriesConfig } from 'overmount';

const [, , store, socket] = process.argv;
const repo = await Repository.open(store, { limits: { bytes: 20e9 } });
const connection = { registriesConfig: await readRegistriesConfig(), tlsVerify: process.env.TLS_VERIFY !== 'false' };
// The temporary containers and the mounts of an earlier run that was killed.
await gc(repo);
await pruneImages(repo, { maxAge: 7 * 24 * 3600 * 1000, maxSize: 50e9 });
await rm(socket, { force: true });

async function mountImage(reference, signal) {
  const image = await pull(repo, reference, { ...connection, signal });
  const container = await repo.containers.create(image, { temporary: true, signal });
  try {
    return { id: container.id, path: (await container.mount({ signal })).path };
  } catch (error) {
    await container.remove();
    throw error;
  }
}

async function discard(id) {
  const container = await repo.containers.get(id);
  await container.remove({ force: true });
  return {};
}

const server = createServer(async (request, response) => {
  const answer = (status, body) => response.writeHead(status).end(`${JSON.stringify(body)}\n`);
  const query = new URLSearchParams(request.url.split('?')[1]);
  // A client that hangs up cancels its pull, unless another wants the same layers.
  const abort = new AbortController();
  response.on('close', () => abort.abort());
  try {
    if (request.method === 'POST' && query.get('image'))
      answer(200, await mountImage(query.get('image'), abort.signal));
    else if (request.method === 'DELETE' && query.get('id')) answer(200, await discard(query.get('id')));
    else answer(400, { message: 'POST with ?image=, or DELETE with ?id=' });
  } catch (error) {
    answer(error instanceof OvermountError ? 422 : 500, { code: error.code, message: error.message });
  }
});

// Whoever can connect can pull with this user's credentials, so the socket is this user's alone.
const umask = process.umask(0o077);
server.listen(socket, () => console.log('listening'));
process.umask(umask);
for (const name of ['SIGINT', 'SIGTERM']) process.once(name, () => server.close(() => repo.close()));
