// The main job on a small image: load, mount, change, commit, save. All of it happens in a temporary folder.
import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { Asset, importRootfs, load, Repository, save } from 'overmount';

const work = await mkdtemp(join(tmpdir(), 'overmount-demo-'));
const at = (name) => join(work, name);
const say = (step, text) => console.log(`${step.padEnd(8)}${text}`);

/** A virtual repository keeps tars, and needs no privilege. */
async function makeArchive() {
  await mkdir(at('files/etc'), { recursive: true });
  await writeFile(at('files/etc/motd'), 'hello');
  await writeFile(at('files/etc/old'), 'soon gone');
  await new Asset(at('files')).pack(at('rootfs.tar'));
  const repo = await Repository.open(at('maker'), { virtual: true });
  await save(repo, await importRootfs(repo, at('rootfs.tar'), { name: 'example.test/demo:1' }), at('image.tar'));
  await repo.close();
  say('make', 'image.tar, a Docker archive of example.test/demo:1');
}

async function roundTrip(repo) {
  const [image] = await load(repo, at('image.tar'));
  say('load', `image ${image.id.slice(0, 12)}`);

  const container = await repo.containers.create(image, { name: 'work' });
  const mount = await container.mount();
  say('mount', `/etc/motd says "${await readFile(join(mount.path, 'etc/motd'), 'utf8')}"`);
  await writeFile(join(mount.path, 'etc/motd'), 'changed');
  await rm(join(mount.path, 'etc/old'));
  await mount.close();
  for (const { kind, path } of await container.changes()) say('change', `${kind} ${path}`);

  const next = await container.commit({ name: 'example.test/demo:2' });
  say('commit', `image ${next.id.slice(0, 12)}, with ${(await next.layers()).length} layers`);
  await save(repo, next, at('next.tar'), { format: 'oci-archive' });
  say('save', 'next.tar, an OCI archive');

  const other = await Repository.open(at('other'), { virtual: true });
  const [copy] = await load(other, at('next.tar'));
  const [[before], [after]] = [await image.layers(), await copy.layers()];
  say('check', `loaded elsewhere, the first layer has the same digest: ${before.digest === after.digest}`);
  await other.close();
}

let repo;
try {
  await makeArchive();
  repo = await Repository.open(at('store'));
  await roundTrip(repo);
} catch (error) {
  if (!error.code) throw error;
  console.error(`overmount: ${error.message}`);
  process.exitCode = 1;
} finally {
  await repo?.close();
  await rm(work, { recursive: true, force: true });
}
