// mount, unmount
import { realpath, stat } from 'node:fs/promises';
import { basename, resolve } from 'node:path';
import type { Command } from 'commander';
import { ifExists, OvermountError } from '../errors.js';
import type { Container, Image, Layer } from '../index.js';
import { printable, quote } from '../text.js';
import { platformOption, quietOption } from './options.js';
import { findSubject, type Session, UsageError, withRepository } from './session.js';

/** The name under which `unmount` finds the top layer of an archive that `mount` loaded. */
const archiveName = (path: string): string => `archive:${printable(path)}`;

function unknown(query: string): OvermountError {
  return new OvermountError('NOT_FOUND', `no container, image or file is known as ${quote(query)}`);
}

async function loadArchive({ library, repo, task }: Session, path: string, platform?: string): Promise<Image> {
  const images = await library.load(repo, path, { ...task, platform }).catch(async (error) => {
    const file = await stat(path);
    if (error.code !== 'NOT_AN_IMAGE' || !file.isFile()) throw error;
    // Dated by the file, so that mounting it again finds the same image.
    return [await library.importRootfs(repo, path, { ...task, config: { created: file.mtime.toISOString() } })];
  });
  if (images.length === 1) return images[0] as Image;
  const names = await Promise.all(images.map(async (image) => (await image.names.list())[0] ?? image.id));
  const problem = `${quote(path)} holds ${images.length} images, which are now loaded`;
  throw new OvermountError('AMBIGUOUS', `${problem}; mount one by name: ${names.join(', ')}`);
}

async function mount(session: Session, query: string, platform?: string): Promise<string> {
  const subject = await findSubject(session, query);
  if (subject) return (await subject.mount({ persistent: true })).path;
  const path = await ifExists(realpath(query));
  if (path === undefined && !(await ifExists(stat(query)))) throw unknown(query);
  const image = await loadArchive(session, query, platform);
  const mounted = await image.mount({ persistent: true });
  await (await image.layers()).at(-1)?.names.add(archiveName(path ?? query));
  return mounted.path;
}

/** By name, by the path of its archive, or by the path that `mount` printed. */
async function findMounted(session: Session, query: string): Promise<Container | Image | Layer | undefined> {
  const { layers } = session.repo;
  const subject = await findSubject(session, query);
  if (subject) return subject;
  const path = (await ifExists(realpath(query))) ?? resolve(query);
  const layer = await layers.find(basename(path)).catch(() => undefined);
  if (layer?.mountPath === path) return layer;
  const loaded = await layers.find(archiveName(path));
  if (loaded || (await ifExists(stat(path)))?.isFile()) return loaded;
  throw unknown(query);
}

async function unmount(
  targets: (Container | Image | Layer | undefined)[],
  options: { lazy?: boolean; force?: boolean },
) {
  const failures: unknown[] = [];
  for (const target of targets) {
    try {
      const stillMounted = await target?.unmount(options);
      if (stillMounted) process.stderr.write(`overmount: ${target?.id} stays mounted for its other users\n`);
      if (stillMounted || !target || !('sealed' in target)) continue;
      await target.names.remove(...(await target.names.list()).filter((name) => name.startsWith(archiveName(''))));
    } catch (error) {
      failures.push(error);
    }
  }
  if (failures.length > 0) throw failures[0];
}

export function addMountCommands(program: Command): void {
  program
    .command('mount')
    .description('mount a container (writable), or an image or an archive (read-only), and print the path')
    .argument('<name|archive>', 'an archive is loaded first; a plain tar is taken for a root filesystem')
    .addOption(platformOption())
    .addOption(quietOption())
    .action((query, { platform }, command) =>
      withRepository(command, async (session) => [await mount(session, query, platform)]),
    );

  program
    .command('unmount')
    .alias('umount')
    .description('undo one mount; the files go when no other user is left')
    .argument('[name...]', 'a container, an image, an archive, or the path that mount printed')
    .option('-a, --all', 'unmount everything, whoever uses it')
    .option('-f, --force', 'unmount even if it was mounted more than once')
    .option('--lazy', 'detach a busy mount now, and let the kernel free it later')
    .action((queries: string[], { all, force, lazy }, command) => {
      if (Boolean(all) === queries.length > 0) throw new UsageError('unmount needs either names or --all');
      return withRepository(command, async (session) => {
        const targets = all
          ? await session.repo.layers.list()
          : await Promise.all(queries.map((query) => findMounted(session, query)));
        await unmount(targets, { lazy, force: force || all });
      });
    });
}
