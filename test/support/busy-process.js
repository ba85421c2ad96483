// `busy-process.js STORE ARCHIVES NUMBER ROUNDS`: one of several processes that use a repository at once.
import assert from 'node:assert/strict';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { check, gc, load, Repository } from 'overmount';

const [path, archives, me, rounds] = process.argv.slice(2);
const repo = await Repository.open(path);
const sources = readdirSync(archives).sort();

/** Another process may be using an image, or may have removed it. Nothing else is an excuse. */
const contended =
  (...codes) =>
  (error) =>
    codes.includes(error.code) ? undefined : Promise.reject(error);

let commits = 0;
for (let round = 0; round < Number(rounds); round++) {
  const source = sources[(Number(me) + round) % sources.length];
  let container;
  while (!container) {
    const loaded = await load(repo, join(archives, source));
    container = await repo.containers.create(loaded[0], { name: `c-${me}` }).catch(contended('NOT_FOUND'));
  }
  const image = await container.image();
  const [shared, own] = await Promise.all([image.mount(), container.mount()]);
  assert.equal(readFileSync(join(shared.path, 'top'), 'utf8'), source);
  writeFileSync(join(own.path, 'mine'), `${me}-${round}`);
  await Promise.all([shared.close(), own.close()]);

  const next = await container.commit({ name: `mine:${me}` });
  const view = await next.mount();
  assert.equal(readFileSync(join(view.path, 'mine'), 'utf8'), `${me}-${round}`);
  await view.close();
  commits++;

  const ledger = await repo.layers.get('ledger');
  await ledger.metadata.update((count = 0) => count + 1);
  await ledger.names.add(`${me}-${round}`);
  await container.remove();
  if (round < Number(rounds) - 1) await next.remove();
  await image.remove().catch(contended('IN_USE'));
  assert.deepEqual((await gc(repo)).errors, []);
  if (round % 4 === 0) assert.deepEqual((await check(repo)).problems, []);
}
await repo.close();
console.log(commits);
