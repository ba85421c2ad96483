// mount, device, unmount

import { realpath, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import type { Command } from 'commander';
import { ifExists, OvermountError } from '../../common/errors.js';
import { printable, quote } from '../../common/text.js';
import type { Container, Image, Layer, PolicyOptions } from '../../index.js';
import { orDamage } from '../display/describe.js';
import { json, shortId } from '../display/formatting.js';
import { warn } from '../display/print.js';
import { platformOption, quietOption } from '../flags.js';
import { listInPlace, mountInPlace, unmountInPlace } from '../in-place.js';
import { addTableFlags, present } from '../listing/output.js';
import { namesField } from '../listing/podman-fields.js';
import { isTransient } from '../rootless.js';
import { findSubject, forEachName, getSubject, namesOf, type Session, UsageError, withRepository } from '../session.js';
import { policyOption, policyOptions } from '../signature-flags.js';

/** The data on a top layer by which `unmount` knows the archive that `mount` loaded it from. */
const archiveMark = (path: string): string => `overmount.archive:${printable(path)}`;

type Choice = PolicyOptions & { platform?: string };

function unknown({ kind }: Session, query: string): OvermountError {
  const sought = kind === 'container' ? kind : `${kind ?? 'container, image'} or file`;
  return new OvermountError('NOT_FOUND', `no ${sought} is known as ${quote(query)}`);
}

async function loadArchive({ library, repo, task }: Session, path: string, choice: Choice): Promise<Image> {
  const images = await library.load(repo, path, { ...task, ...choice }).catch(async (error) => {
    const file = await stat(path);
    if (error.code !== 'NOT_AN_IMAGE' || !file.isFile()) throw error;
    // Dated by the file, so that mounting it again finds the same image.
    return [
      await library.importRootfs(repo, path, {
        ...task,
        policy: choice.policy,
        config: { created: file.mtime.toISOString() },
      }),
    ];
  });
  if (images.length === 1) return images[0] as Image;
  const names = await Promise.all(images.map(async (image) => (await image.names.list())[0] ?? image.id));
  const problem = `${quote(path)} holds ${images.length} images, which are now loaded`;
  throw new OvermountError('AMBIGUOUS', `${problem}; mount one by name: ${names.join(', ')}`);
}

const absolute = async (query: string): Promise<string> => (await ifExists(realpath(query))) ?? resolve(query);

async function keep({ task }: Session, subject: Container | Image): Promise<string> {
  const mounted = await subject.mount({ persistent: true, signal: task.signal });
  if (!isTransient() || !(await (await import('../../sys/index.js')).isMountPoint(mounted.path))) return mounted.path;
  await mounted.close();
  const advice = 'run "overmount unshare" first, and mount in the shell that it starts';
  throw new OvermountError('PRIVILEGE_REQUIRED', `without root, a mount ends with its user namespace; ${advice}`);
}

async function mount(session: Session, query: string, choice: Choice): Promise<string> {
  const subject = await findSubject(session, query);
  if (subject) return keep(session, subject);
  const isFile = session.kind !== 'container' && (await ifExists(stat(query)));
  if (!isFile) throw unknown(session, query);
  const image = await loadArchive(session, query, choice);
  await (await image.layers()).at(-1)?.data.write(archiveMark(await absolute(query)), new Uint8Array());
  return keep(session, image);
}

/** By name, by the path of its archive, or by the path that `mount` printed. Undefined for what is not mounted. */
async function findMounted(session: Session, query: string): Promise<Container | Image | Layer | undefined> {
  const { library, repo } = session;
  const subject = await findSubject(session, query);
  if (subject) return subject;
  const path = await absolute(query);
  for (const mounted of await library.listMounts(repo)) {
    const layer = await repo.layers.get(mounted.layerId);
    if (mounted.path === path || layer.mountPath === path || (await layer.data.stat(archiveMark(path)))) return layer;
  }
  if (path.startsWith(`${repo.path}/`)) return undefined;
  const stats = await ifExists(stat(path));
  if (stats && (!stats.isDirectory() || (await ifExists(stat(`${path}/index.json`))))) return undefined;
  throw unknown(session, query);
}

/** The images under `image`, and otherwise the containers. */
async function everyOne({ repo, kind = 'container' }: Session): Promise<(Container | Image)[]> {
  return (await repo[`${kind}s`].list()).filter(({ layerId }) => layerId !== undefined);
}

async function listMounted(session: Session, command: Command): Promise<void> {
  const { library, repo, kind } = session;
  const { trunc } = command.opts();
  const owners = kind ? await everyOne(session) : [...(await repo.containers.list()), ...(await repo.images.list())];
  const mounts: { layerId: string | null; path: string; users: number; names?: string[] }[] = [];
  const ids = new Map<string | null, string>();
  for (const mounted of await library.listMounts(repo)) {
    const own = owners.filter(({ layerId }) => layerId === mounted.layerId);
    if (kind && own.length === 0) continue;
    const layer = await orDamage({ id: mounted.layerId }, repo.layers.get(mounted.layerId));
    const names = await Promise.all([...own, ...('error' in layer ? [] : [layer])].map(namesOf));
    mounts.push({ ...mounted, names: names.flat() });
    ids.set(mounted.layerId, own[0]?.id ?? mounted.layerId);
  }
  if (!kind) for (const path of await listInPlace(session)) mounts.push({ layerId: null, path, users: 1 });
  const shown = (id: string | null | undefined): string => (id && trunc ? shortId(id) : (id ?? '(in place)'));
  // The path may hold spaces, so scripts take it from the end of the line.
  const rows = mounts.map(({ layerId, users, path, names = [] }) => [
    names.join(',') || '<none>',
    shown(layerId),
    `${users}`,
    path,
  ]);
  await present(command, {
    json: mounts,
    text: () => [['NAMES', 'LAYER ID', 'USERS', 'PATH'], ...rows],
    fields: () =>
      mounts.map(({ layerId, users, path, names = [] }) => {
        return { ID: shown(ids.get(layerId)), Names: namesField(names), Path: path, Users: users };
      }),
    podmanJson: () =>
      mounts.map(({ layerId, path, names = [] }) => ({ id: ids.get(layerId) ?? null, Names: names, mountpoint: path })),
  });
}

export function addMountCommands(program: Command): void {
  addTableFlags(program.command('mount'))
    .description('mount a container (writable), or an image or an archive (read-only), and print the path')
    .argument('[name|archive]', 'an archive is loaded first, and a plain tar imported; with none, list the mounts')
    .option('-a, --all', 'mount every container or, as image mount, every image, and list the mounts')
    .option('--in-place', 'mount an uncompressed archive where it lies, without loading it')
    .option('--image <name>', "with --in-place, which of the archive's images")
    .addOption(platformOption())
    .addOption(policyOption().conflicts('inPlace'))
    .addOption(quietOption())
    .action((query, { inPlace, image, platform, all, format, json: asJson }, command) =>
      withRepository(command, async (session) => {
        if ((inPlace && query === undefined) || (image && !inPlace))
          throw new UsageError('--in-place needs an archive, and --image needs --in-place');
        if (query !== undefined && (all || format)) throw new UsageError('--all and --format take no name');
        if (all)
          await forEachName(
            (await everyOne(session)).map(({ id }) => id),
            async (id) => keep(session, await getSubject(session, id)),
          );
        if (query === undefined) return listMounted(session, command);
        const path = inPlace
          ? await mountInPlace(session, await absolute(query), { image, platform })
          : await mount(session, query, { platform, policy: policyOptions(command).policy });
        return asJson ? json({ path }) : [path];
      }),
    );

  program
    .command('device')
    .description("print the path of a container's block device, without mounting it (the devmapper driver)")
    .argument('<container>')
    .action((query, _options, command) =>
      withRepository(command, async ({ repo }) => [await (await repo.containers.get(query)).device()]),
    );

  program
    .command('unmount')
    .alias('umount')
    .description('undo one mount; the files go when no other user is left')
    .argument('[name...]', 'a container, an image, an archive, or the path that mount printed')
    .option('-a, --all', 'unmount everything, whoever uses it')
    .option('-f, --force', 'unmount even if it was mounted more than once, and from idle copies of this namespace')
    .option('--lazy', 'detach a busy mount now, and let the kernel free it later')
    .action((queries: string[], { all, force, lazy }, command) => {
      if (Boolean(all) === queries.length > 0) throw new UsageError('unmount needs either names or --all');
      return withRepository(command, async (session) => {
        if (all && session.kind) {
          const ids = (await everyOne(session)).map(({ id }) => id);
          return forEachName(ids, async (id) => (await getSubject(session, id)).unmount({ force: true, lazy }));
        }
        if (all) await unmountInPlace(session, undefined, lazy);
        if (all) await session.library.shutdown(session.repo, { force: true, lazy });
        await forEachName(queries, async (query) => {
          if (!(await findSubject(session, query)) && (await unmountInPlace(session, await absolute(query), lazy)))
            return;
          const stillMounted = await (await findMounted(session, query))?.unmount({ lazy, force });
          if (stillMounted) warn(`${quote(query)} stays mounted for its other users`);
        });
      });
    });
}
