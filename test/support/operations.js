// The changes that the crash tests interrupt. As a program: `operations.js STORE NAME ARCHIVE STEP` dies before STEP.
import { fileURLToPath } from 'node:url';
import { load, Repository } from 'overmount';
import { beforeEachStep } from './steps.js';

const created = '2020-01-01T00:00:00Z';

export const OPERATIONS = {
  load: (repo, { archive, signal }) => load(repo, archive, { signal }),
  commit: async (repo, { signal }) =>
    (await repo.containers.get('work')).commit({ name: 'spare:1', config: { created }, signal }),
  create: (repo, { signal }) => repo.containers.create('base:1', { name: 'second', signal }),
  tag: async (repo) => (await repo.images.get('base:1')).names.set('base:1', 'spare:1', 'fresh:1'),
  overwrite: (repo) => repo.createLayer('scratch', { overwrite: true, name: 'replaced' }),
  'remove a container': async (repo) => (await repo.containers.get('work')).remove(),
  'remove an image': async (repo) => (await repo.images.get('spare:1')).remove(),
  snapshot: async (repo, { signal }) => (await repo.containers.get('work')).snapshot('late', { signal }),
  restore: async (repo, { signal }) => (await repo.containers.get('work')).restore('early', { signal }),
  'remove a snapshot': async (repo) => (await (await repo.containers.get('work')).snapshots())[0].remove(),
  'set metadata': async (repo) => (await repo.images.get('base:1')).metadata.set({ set: true }),
  'write data': async (repo, { archive, signal }) =>
    (await repo.images.get('base:1')).data.write('blob', archive, { signal }),
};

export const PROGRAM = fileURLToPath(import.meta.url);

// Bundled into another program, this file has that program's URL.
if (process.argv[1] === PROGRAM && PROGRAM.endsWith('/operations.js')) {
  const [path, name, archive, fatal] = process.argv.slice(2);
  const repo = await Repository.open(path);
  let step = 0;
  beforeEachStep(() => ++step === Number(fatal) && process.kill(process.pid, 'SIGKILL'));
  await OPERATIONS[name](repo, { archive });
}
