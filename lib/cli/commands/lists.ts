// images, containers, layers, inspect
import { type Command, Option } from 'commander';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { describeContainer, describeImage, describeLayer, inspect, orDamage } from '../display/describe.js';
import { formatAge, formatSize, json, shortId, table } from '../display/formatting.js';
import { warn } from '../display/print.js';
import { collect, jsonOption } from '../flags.js';
import { findSubject, type Session, UsageError, withRepository } from '../session.js';
import { addRemoteFlags, inspectRemote, wantsRemote } from './remote.js';

type ImageSummary = Awaited<ReturnType<typeof describeImage>>;

interface Listing<T> {
  header: string[];
  /** This many of the last columns are shown only if some row has something in them. */
  sparse?: number;
  /** Oldest first. */
  all(session: Session): Promise<(T | { id: string; error: string })[]>;
  rows(item: T): string[][];
}

function parseFilter(text: string): (image: Partial<ImageSummary>) => boolean {
  const [, key, value] = /^label=([^=]+)(?:=(.*))?$/s.exec(text) ?? [];
  if (key !== undefined)
    return ({ labels = {} }) => Object.hasOwn(labels, key) && (value === undefined || labels[key] === value);
  if (/^dangling=(true|false)$/.test(text))
    return ({ names, labels }) => !!labels && (names?.length === 0) === text.endsWith('true');
  throw new UsageError(`${quote(text)} is not a filter; use label=KEY, label=KEY=VALUE or dangling=true|false`);
}

async function describeAll<O extends { id: string }, T extends object>(
  objects: O[],
  describe: (object: O) => Promise<T>,
) {
  const all = [];
  for (const object of objects) all.push(await orDamage(object, describe(object)));
  return all;
}

function addListing<T extends { id: string }>(
  program: Command,
  name: string,
  listing: (options: { filter?: string[] }) => Listing<T>,
): Command {
  return program
    .command(name)
    .description(`list ${name}, newest first`)
    .option('-q, --quiet', 'print IDs alone')
    .addOption(jsonOption())
    .action((options, command) => {
      const { header, sparse = 0, all, rows } = listing(options);
      return withRepository(command, async (session) => {
        const items = (await all(session)).reverse();
        if (options.json) return json(items);
        if (options.quiet) return items.map(({ id }) => id);
        for (const item of items) if ('error' in item) warn(`${item.id} is not listed: ${item.error}`);
        const cells = items.flatMap((item) => ('error' in item ? [] : rows(item)));
        const isShown = (_: string, at: number) => at < header.length - sparse || cells.some((row) => row[at]);
        return table([header, ...cells].map((row) => row.filter(isShown)));
      });
    });
}

export function addListCommands(program: Command): void {
  addListing<ImageSummary>(program, 'images', ({ filter = [] }) => {
    const filters = filter.map(parseFilter);
    return {
      header: ['REPOSITORY', 'TAG', 'IMAGE ID', 'CREATED', 'SIZE', 'R/O', 'PULL'],
      sparse: 2,
      all: async ({ repo }) =>
        (await describeAll(await repo.images.list(), describeImage)).filter((image) =>
          filters.every((test) => test(image)),
        ),
      rows: ({ id, names, created, size, additionalStore, lazyPull }) =>
        (names.length > 0 ? names : ['<none>']).map((name) => {
          const [, repository = name, tag = '<none>'] = /^([^@]*):([^:/@]*)$/.exec(name) ?? [];
          return [
            repository,
            tag,
            shortId(id),
            formatAge(new Date(created)),
            formatSize(size),
            additionalStore ? 'yes' : '',
            lazyPull ? `${lazyPull.state}, ${Math.floor((100 * lazyPull.bytes) / (lazyPull.total || 1))}%` : '',
          ];
        }),
    };
  }).option('-f, --filter <filter>', 'label=KEY[=VALUE] or dangling=true|false; may be repeated', collect);

  addListing<Awaited<ReturnType<typeof describeContainer>>>(program, 'containers', () => ({
    header: ['CONTAINER ID', 'IMAGE ID', 'CREATED', 'MOUNTED', 'NAMES'],
    async all({ library, repo }) {
      const mounts = await library.listMounts(repo);
      return describeAll(await repo.containers.list(), (container) => describeContainer(container, mounts));
    },
    rows: ({ id, image, created, mountPath, names }) => [
      [shortId(id), shortId(image), formatAge(new Date(created)), mountPath ? 'yes' : 'no', names.join(', ')],
    ],
  }));

  addListing<Awaited<ReturnType<typeof describeLayer>>>(program, 'layers', () => ({
    header: ['LAYER ID', 'PARENT', 'DIGEST', 'SIZE', 'MOUNTED', 'NAMES'],
    async all({ library, repo }) {
      const mounts = await library.listMounts(repo);
      return describeAll(await repo.layers.list(), (layer) => describeLayer(layer, mounts));
    },
    rows: ({ id, parent, digest, size, mountPath, names }) => [
      [
        shortId(id),
        shortId(parent ?? '-'),
        shortId(digest ?? 'open'),
        size === null ? '-' : formatSize(size),
        mountPath ? 'yes' : 'no',
        names.join(', '),
      ],
    ],
  }));

  addRemoteFlags(program.command('inspect'))
    .description('print all that is known of containers, images or layers, as a JSON array')
    .argument('<name...>', "or docker://REFERENCE, or another of copy's sources")
    .addOption(new Option('-t, --type <type>', 'look for this kind only').choices(['container', 'image', 'layer']))
    .action((queries: string[], { type }: { type?: 'container' | 'image' | 'layer' }, command) =>
      wantsRemote(queries, command)
        ? inspectRemote(queries, command)
        : withRepository(command, async (session) => {
            const { library, repo } = session;
            const mounts = await library.listMounts(repo);
            const results: object[] = [];
            for (const query of queries) {
              const found = type
                ? await repo[`${type}s`].get(query)
                : ((await findSubject(session, query)) ?? (await repo.layers.find(query)));
              if (!found)
                throw new OvermountError('NOT_FOUND', `no container, image or layer is known as ${quote(query)}`);
              results.push(await inspect(found, mounts));
            }
            return json(results);
          }),
    );
}
