// images, containers, ps, layers
import { type Command, Option } from 'commander';
import type { Container, Image } from '../../index.js';
import { describeContainer, describeImage, describeLayer, type ImageSummary, orDamage } from '../display/describe.js';
import { formatAge, formatSize, shortId } from '../display/formatting.js';
import { warn } from '../display/print.js';
import { collect, wholeNumber } from '../flags.js';
import { type Session, withRepository } from '../session.js';
import { matchesName, parseContainerFilters, parseImageFilters } from './filters.js';
import { addTableFlags, present } from './output.js';
import { createdFields, digestFields, mapOf, namesField, originOf, sizeField, splitName } from './podman-fields.js';

const idOf = (command: Command, id: string): string => (command.opts().trunc ? shortId(id) : id);

/** Describes the objects, newest first. Damaged ones are included, for `withoutDamaged` to report and drop. */
async function describeAll<O extends { id: string }, T extends { id: string }>(
  objects: O[],
  describe: (object: O) => Promise<T>,
  isWanted: (object: O) => Promise<boolean> = async () => true,
) {
  const all = [];
  for (const object of objects.toReversed()) {
    if ((await orDamage(object, isWanted(object))) === true) all.push(await orDamage(object, describe(object)));
  }
  return all;
}

function withoutDamaged<T extends { id: string }>(items: T[]): Exclude<T, { error: string }>[] {
  for (const item of items) if ('error' in item) warn(`${item.id} is not listed: ${item.error}`);
  return items.filter((item): item is Exclude<T, { error: string }> => !('error' in item));
}

async function inTurn<T, R>(items: readonly T[], convert: (item: T) => Promise<R>): Promise<R[]> {
  const results: R[] = [];
  for (const item of items) results.push(await convert(item));
  return results;
}

const listCommand = (program: Command, name: string, noHeading?: string): Command =>
  addTableFlags(program.command(name).option('-q, --quiet', 'print IDs alone'), noHeading);

const ORDERS: Record<string, (image: Partial<ImageSummary>) => string | number> = {
  created: ({ created = '' }) => -Date.parse(created) || 0,
  id: ({ id = '' }) => id,
  repository: ({ names = [] }) => names[0] ?? '',
  size: ({ size = 0 }) => size,
  tag: ({ names = [] }) => splitName(names[0] ?? '')[1],
};

async function listImages(
  session: Session,
  command: Command,
  filters: string[],
  isWanted: (image: Image) => Promise<boolean>,
) {
  const { repo } = session;
  const { sort, digests, trunc } = command.opts();
  const items = await describeAll(await repo.images.list(), describeImage, isWanted);
  const key = ORDERS[sort];
  if (key) items.sort((a, b) => Number(key(a) > key(b)) - Number(key(a) < key(b)));
  const patterns = filters.flatMap((text) => /^reference=(.*)/s.exec(text)?.[1] ?? []);
  // Show only the names that match. A script may remove every name that it is shown.
  const shownNames = (names: string[]): string[] => {
    const asked = names.filter((name) => patterns.some((pattern) => matchesName(pattern, name)));
    return asked.length > 0 ? asked : names.length > 0 ? names : ['<none>'];
  };
  const shownId = (id: string): string => (trunc ? shortId(id) : `sha256:${id}`);
  const digestsOf = async ({ id, names }: ImageSummary) => digestFields(await repo.images.get(id), names);
  await present(command, {
    json: items,
    ids: items.map(({ id }) => (trunc ? id : shownId(id))),
    headings: { ID: 'IMAGE ID', CreatedSince: 'CREATED', ReadOnly: 'R/O' },
    async text() {
      const rows = await inTurn(withoutDamaged(items), async (image) => {
        const { id, names, created, size, additionalStore, lazyPull: pull } = image;
        const digest = digests ? [(await digestsOf(image)).Digest || '<none>'] : [];
        const state = pull ? `${pull.state}, ${Math.floor((100 * pull.bytes) / (pull.total || 1))}%` : '';
        const rest = [shownId(id), formatAge(new Date(created)), formatSize(size), additionalStore ? 'yes' : '', state];
        return shownNames(names).map((name) => [...splitName(name), ...digest, ...rest]);
      });
      const header = [
        'REPOSITORY',
        'TAG',
        ...(digests ? ['DIGEST'] : []),
        'IMAGE ID',
        'CREATED',
        'SIZE',
        'R/O',
        'PULL',
      ];
      // The last two columns are shown only if some row has something in them.
      const cells = rows.flat();
      const shown = header.map((_, at) => at < header.length - 2 || cells.some((row) => row[at]));
      return [header, ...cells].map((row) => row.filter((_, at) => shown[at]));
    },
    async fields() {
      const users = (await repo.containers.list()).map(({ imageId }) => imageId);
      const rows = await inTurn(withoutDamaged(items), async (image) => {
        const { id, names, created, size, labels, additionalStore } = image;
        const used = createdFields((await (await repo.images.get(id)).lastUsed()).toISOString());
        const fields = {
          ...{ Id: id, Names: names, ...(await digestsOf(image)), ...createdFields(created) },
          ...{ Size: sizeField(size), VirtualSize: size, Labels: mapOf(labels) },
          Containers: users.filter((each) => each === id).length,
          ...{ Dangling: names.length === 0, ReadOnly: additionalStore !== null, LastUsed: used.Created },
        };
        if (command.opts().format === 'json') return [fields];
        return shownNames(names)
          .map(splitName)
          .map(([Repository, Tag]) => ({ ID: shownId(id), Repository, Tag, ...fields }));
      });
      return rows.flat();
    },
  });
}

async function listContainers(
  session: Session,
  command: Command,
  isWanted: (container: Container) => Promise<boolean>,
) {
  const { library, repo } = session;
  const { latest, last = latest ? 1 : undefined, format } = command.opts();
  const mounts = await library.listMounts(repo);
  const items = (
    await describeAll(await repo.containers.list(), (each) => describeContainer(each, mounts), isWanted)
  ).slice(0, last);
  const fields = () =>
    inTurn(withoutDamaged(items), async ({ id, image, created, mountPath, names }) => {
      const [{ name, config }, times] = [await originOf(repo, image), createdFields(created)];
      return {
        ...(format !== 'json' && { ID: idOf(command, id) }),
        ...{ Id: id, Names: namesField(names), Image: idOf(command, name) },
        ImageID: format === 'json' ? image : idOf(command, image),
        ...{ ...times, RunningFor: times.CreatedSince, CreatedHuman: times.CreatedSince },
        ...{ State: mountPath ? 'mounted' : 'created', Status: mountPath ? 'Mounted' : 'Created' },
        ...{ Labels: mapOf(config.labels), Mountpoint: mountPath ?? '' },
      };
    });
  const asPodman = async () => [
    ['CONTAINER ID', 'IMAGE', 'CREATED', 'STATUS', 'NAMES'],
    ...(await fields()).map((row) => [idOf(command, row.Id), row.Image, row.CreatedSince, row.Status, row.Names.text]),
  ];
  const withIds = () => [
    ['CONTAINER ID', 'IMAGE ID', 'CREATED', 'MOUNTED', 'NAMES'],
    ...withoutDamaged(items).map(({ id, image, created, mountPath, names }) => [
      idOf(command, id),
      idOf(command, image),
      formatAge(new Date(created)),
      mountPath ? 'yes' : 'no',
      names.join(', '),
    ]),
  ];
  const headings = { ID: 'CONTAINER ID', CreatedHuman: 'CREATED', CreatedSince: 'CREATED' };
  const text = command.name() === 'containers' ? withIds : asPodman;
  await present(command, { json: items, ids: items.map(({ id }) => id), headings, text, fields });
}

async function listLayers({ library, repo }: Session, command: Command) {
  const mounts = await library.listMounts(repo);
  const items = await describeAll(await repo.layers.list(), (layer) => describeLayer(layer, mounts));
  await present(command, {
    json: items,
    ids: items.map(({ id }) => id),
    headings: { ID: 'LAYER ID' },
    text: () => [
      ['LAYER ID', 'PARENT', 'DIGEST', 'SIZE', 'MOUNTED', 'NAMES'],
      ...withoutDamaged(items).map(({ id, parent, digest, size, mountPath, names }) => [
        ...[id, parent ?? '-', digest ?? 'open'].map((each) => idOf(command, each)),
        size === null ? '-' : formatSize(size),
        mountPath ? 'yes' : 'no',
        names.join(', '),
      ]),
    ],
    fields: () =>
      withoutDamaged(items).map(({ id, parent, digest, size, created, mountPath, names }) => ({
        ...{ ID: idOf(command, id), Id: id, Names: namesField(names), Parent: parent ?? '', Digest: digest ?? '' },
        ...{ ...createdFields(created), Size: sizeField(size ?? 0), Mountpoint: mountPath ?? '' },
      })),
  });
}

export function addListCommands(program: Command): void {
  listCommand(program, 'images')
    .description('list images, the latest to arrive first')
    .argument('[image]', 'only this name, with any tag unless it has one; * and ? are wildcards')
    .option('-a, --all', 'no effect: no image is hidden')
    .option(
      '-f, --filter <filter>',
      'label=KEY[=VALUE], dangling=true, reference=NAME, until=24h and more; may be repeated',
      collect,
    )
    .option('--digests', "also show the digest of each one's manifest or index")
    .addOption(new Option('--sort <field>', 'order them by this').choices(Object.keys(ORDERS)))
    .action((name: string | undefined, { filter = [] }, command) => {
      const filters = [...filter, ...(name === undefined ? [] : [`reference=${name}`])];
      const prepare = parseImageFilters(filters);
      return withRepository(command, async (session) => listImages(session, command, filters, await prepare(session)));
    });

  const descriptions = {
    ps: "list containers, newest first, with their images' names",
    containers: "the same as ps, with their images' IDs",
  };
  for (const [name, description] of Object.entries(descriptions)) {
    listCommand(program, name, '--noheading')
      .description(description)
      .option('-a, --all', 'no effect: no container is hidden')
      .option(
        '-f, --filter <filter>',
        'name=REGEX, ancestor=IMAGE, status=mounted, until=24h and more; may be repeated',
        collect,
      )
      .option('-n, --last <number>', 'only this many of the newest', wholeNumber)
      .option('-l, --latest', 'only the newest')
      .action(({ filter }, command) => {
        const prepare = parseContainerFilters(filter);
        return withRepository(command, async (session) => listContainers(session, command, await prepare(session)));
      });
  }

  listCommand(program, 'layers')
    .description('list layers, newest first')
    .action((_flags, command) => withRepository(command, (session) => listLayers(session, command)));
}
