// df, tree, gc, check, info, version
import type { Command } from 'commander';
import { OvermountError } from '../../common/errors.js';
import type { Container, Feature, Image, Layer } from '../../index.js';
import { formatSize, json, shortId, table } from '../display/formatting.js';
import { drawTree } from '../display/layer-tree.js';
import { print, warn } from '../display/print.js';
import { jsonOption, quietOption } from '../flags.js';
import { addFormatFlags, present } from '../listing/output.js';
import { namesOf, own, type Session, UsageError, withRepository } from '../session.js';

const count = (number: number, noun: string): string => `${number} ${noun}${number === 1 ? '' : 's'}`;

/** Each layer counts once, for the first of these that uses it: a container's own, an image's, the build cache's, or none. */
async function diskUsage({ library, repo, task }: Session) {
  const [layers, images, containers] = await Promise.all([
    repo.layers.list().then(own),
    repo.images.list().then(own),
    repo.containers.list(),
  ]);
  const byId = new Map(layers.map((layer) => [layer.id, layer]));
  const lower = (tops: (string | undefined)[]): Set<Layer> => {
    const found = new Set(tops.flatMap((id) => byId.get(id ?? '') ?? []));
    for (const { parentId = '' } of found) if (byId.has(parentId)) found.add(byId.get(parentId) as Layer);
    return found;
  };
  const sizes = new Map<object, number>();
  for (const object of [...layers, ...images, ...containers]) sizes.set(object, await object.diskUsage(task));
  const sum = (objects: Iterable<object>): number =>
    [...objects].reduce((total: number, object) => total + (sizes.get(object) ?? 0), 0);

  const ofImages = lower(images.map(({ layerId }) => layerId));
  const ofContainers = new Set(containers.flatMap(({ layerId }) => byId.get(layerId) ?? []));
  const cache = await library.buildCacheUsage(repo, task);
  const cached = new Set(cache.layers.map(({ id }) => id));
  const cacheSize = [...cache.layers, ...cache.mounts].reduce((total, { size }) => total + size, 0);
  const cacheRow = {
    type: 'build cache',
    count: cache.steps + cache.mounts.length,
    size: cacheSize,
    reclaimable: cacheSize,
  };
  const others = layers.filter((layer) => !ofImages.has(layer) && !ofContainers.has(layer) && !cached.has(layer.id));
  const named = await Promise.all(layers.map(async (layer) => !layer.sealed || (await layer.names.list()).length > 0));
  const kept = lower(layers.filter((_, at) => named[at]).map(({ id }) => id));
  const active = images.filter((image) => containers.some(({ imageId }) => imageId === image.id));
  const spare = (all: Iterable<Layer>): Layer[] => [...all].filter((layer) => !kept.has(layer));
  return [
    {
      type: 'images',
      count: images.length,
      size: sum([...images, ...ofImages]),
      reclaimable: sum(images) - sum(active) + sum(spare(ofImages)),
    },
    { type: 'containers', count: containers.length, size: sum([...containers, ...ofContainers]), reclaimable: 0 },
    { type: 'other layers', count: others.length, size: sum(others), reclaimable: sum(spare(others)) },
    ...(cacheRow.count > 0 ? [cacheRow] : []),
  ];
}

async function tree({ repo }: Session, query: string | undefined, asJson: boolean): Promise<string[]> {
  const labels = new Map<string | undefined, string[]>();
  const users = new Map<string | undefined, object[]>();
  const label = async (object: Container | Image | Layer, id: string | undefined, kind: string): Promise<void> => {
    const names = await namesOf(object);
    if (kind !== 'layer ' || names.length > 0)
      users.set(id, [...(users.get(id) ?? []), { type: kind.trim() || 'image', id: object.id, names }]);
    const shown = names.length > 0 || kind === 'layer ' ? names : [`<${shortId(object.id)}>`];
    labels.set(id, [...(labels.get(id) ?? []), ...shown.map((name) => kind + name)]);
  };
  const layers = query === undefined ? await repo.layers.list() : await (await repo.images.get(query)).layers();
  for (const image of await repo.images.list()) await label(image, image.layerId, '');
  for (const container of await repo.containers.list()) await label(container, container.layerId, 'container ');
  for (const layer of layers) await label(layer, layer.id, 'layer ');
  const nodes = layers.map(({ id, parentId, size }) => ({ id, parentId, size, labels: labels.get(id) ?? [] }));
  if (!asJson) return drawTree(nodes);
  return json(
    nodes.map(({ id, parentId = null, size = null }) => ({ id, parent: parentId, size, users: users.get(id) ?? [] })),
  );
}

function featureLines(features: readonly Feature[]): string[] {
  return table(
    features.map(({ name, available, reason, consequence }) => [
      `  ${name}`,
      available ? 'yes' : `no: ${reason} (so ${consequence})`,
    ]),
  );
}

function versionFields(command: Command) {
  const Arch = { x64: 'amd64', ia32: '386', ppc64: 'ppc64le' }[process.arch as string] ?? process.arch;
  const Os = process.platform === 'win32' ? 'windows' : process.platform;
  const Version = `${command.parent?.parent?.version() ?? command.parent?.version()}`;
  return { Version, NodeVersion: process.versions.node, Os, Arch, OsArch: `${Os}/${Arch}` };
}

function version(command: Command): Promise<void> {
  const Client = versionFields(command);
  const { Version, NodeVersion, Os, Arch, OsArch } = Client;
  return present(command, {
    json: { version: Version, node: NodeVersion, os: Os, architecture: Arch },
    text: () => table(Object.entries({ 'Version:': Version, 'Node:': NodeVersion, 'OS/Arch:': OsArch })),
    fields: () => [{ Client, ...Client }],
    podmanJson: () => ({ Client }),
  });
}

async function info(command: Command, asJson: boolean): Promise<void> {
  try {
    await withRepository(command, async ({ library, repo }) => {
      const status = await library.status(repo);
      const { features, freeBytes, formatVersion, ...rest } = status;
      const facts = Object.entries({ ...rest, format: formatVersion, free: formatSize(freeBytes) });
      const lines = [
        ...table(facts.map(([name, value]) => [`${name}:`, [value].flat().join(', ') || 'none'])),
        'features:',
        ...featureLines(features),
      ];
      const { Version, Os, Arch } = versionFields(command);
      const store = { GraphRoot: status.path, GraphDriverName: status.driver };
      const counts = { ImageStore: { Number: status.images }, ContainerStore: { Number: status.containers } };
      const fields = { Host: { OS: Os, Arch }, Store: { ...store, ...counts }, Version: { Version }, ...status };
      await present(command, { json: status, text: () => lines, fields: () => [fields], podmanJson: () => fields });
    });
  } catch (error) {
    // The kernel's features are most useful when the repository cannot be opened.
    if (!(error instanceof OvermountError)) throw error;
    const features = await (await import('../../index.js')).probeFeatures();
    if (command.opts().format === undefined)
      print(asJson ? json({ error: error.message, features }) : ['features:', ...featureLines(features)]);
    throw error;
  }
}

function addCheck(program: Command): void {
  program
    .command('check')
    .description('verify every record, and every sealed layer against its digest')
    .option('-r, --repair', 'remove what is damaged, so that loading it again heals it')
    .option('-f, --force', 'with --repair, also remove containers, open layers and commits that depend on it')
    .option('--quick', 'check the records only')
    .addOption(jsonOption())
    .addOption(quietOption())
    .action(async ({ repair, force, quick, json: asJson }, command) => {
      if (force && !repair) throw new UsageError('--force needs --repair');
      let left = 0;
      await withRepository(command, async ({ library, repo, task }) => {
        const result = await library.check(repo, { ...task, repair, force, quick });
        left = result.problems.filter(({ resolved }) => !resolved).length;
        if (asJson) return json(result);
        const problems = result.problems.map(
          ({ kind, id, message, outcome }) => `${kind} ${id}: ${message}${outcome ? ` [${outcome}]` : ''}`,
        );
        return problems.length > 0
          ? [...problems, ...result.removed.map(({ kind, id }) => `Removed ${kind} ${id}`)]
          : ['No problems found.'];
      });
      if (left === 0) return;
      const advice = repair ? 'the list says what each one needs' : 'run "overmount check --repair"';
      throw new OvermountError('DAMAGED', `the repository has ${count(left, 'problem')}; ${advice}`);
    });
}

export function addSystemCommands(program: Command): void {
  addFormatFlags(program.command('df'))
    .description('show the disk space in use, and how much of it could be freed')
    .action((_flags, command) =>
      withRepository(command, async (session) => {
        const rows = await diskUsage(session);
        const cells = rows.map(({ type, count: total, size, reclaimable }) => [
          type,
          `${total}`,
          formatSize(size),
          formatSize(reclaimable),
        ]);
        const fields = () =>
          rows.map(({ type, count: Total, size, reclaimable }) => ({
            Type: type.replace(/\b\w/g, (letter) => letter.toUpperCase()),
            Total,
            Size: formatSize(size),
            Reclaimable: formatSize(reclaimable),
            RawSize: size,
            RawReclaimable: reclaimable,
          }));
        await present(command, {
          json: rows,
          fields,
          text: () => [['TYPE', 'TOTAL', 'SIZE', 'RECLAIMABLE'], ...cells],
        });
      }),
    );

  program
    .command('tree')
    .description('draw how images and containers share layers, with sizes')
    .argument('[image]', "draw only this image's layers")
    .addOption(jsonOption())
    .action((query, flags, command) => withRepository(command, (session) => tree(session, query, flags.json)));

  program
    .command('gc')
    .description('remove abandoned work, the mounts of dead processes, and layers that nothing uses')
    .addOption(jsonOption())
    .action((options, command) =>
      withRepository(command, async ({ library, repo, task }) => {
        const { errors, ...result } = await library.gc(repo, task);
        for (const { message } of errors) warn(message);
        if (errors.length > 0) process.exitCode = 1;
        const { layers, mounts, containers = [], repositories = [] } = result;
        const staging = result.staging + containers.length + repositories.length;
        return options.json
          ? json(result)
          : [
              `Removed ${count(layers.length, 'layer')}, ${count(mounts.length, 'mount')} and ${count(staging, 'abandoned item')}.`,
            ];
      }),
    );

  addCheck(program);

  addFormatFlags(program.command('info'), '-f, --format')
    .description('show the repository, its driver, and what this machine can and cannot do')
    .action((options, command) => info(command, options.json));

  addFormatFlags(program.command('version'), '-f, --format')
    .description('show the versions of overmount and Node')
    .action((_flags, command) => version(command));
}
