// images, tag
import type { Command } from 'commander';
import type { Image } from '../index.js';
import { quote } from '../text.js';
import { formatAge, formatSize, json, shortId, table } from './format.js';
import { collect, jsonOption } from './options.js';
import { UsageError, withRepository } from './session.js';

async function summarize(image: Image) {
  const [names, config, layers] = await Promise.all([image.names.list(), image.config(), image.layers()]);
  return {
    id: image.id,
    names,
    created: config.created ?? image.created.toISOString(),
    size: layers.reduce((sum, layer) => sum + (layer.size ?? 0), 0),
    layers: layers.map((layer) => layer.digest ?? layer.id),
    labels: config.labels ?? {},
  };
}
type Summary = Awaited<ReturnType<typeof summarize>>;

function parseFilter(text: string): (image: Summary) => boolean {
  const [, key, value] = /^label=([^=]+)(?:=(.*))?$/s.exec(text) ?? [];
  if (key !== undefined)
    return ({ labels }) => Object.hasOwn(labels, key) && (value === undefined || labels[key] === value);
  if (/^dangling=(true|false)$/.test(text)) return ({ names }) => (names.length === 0) === text.endsWith('true');
  throw new UsageError(`${quote(text)} is not a filter; use label=KEY, label=KEY=VALUE or dangling=true|false`);
}

function rowsOf({ id, names, created, size }: Summary): string[][] {
  return (names.length > 0 ? names : ['<none>']).map((name) => {
    const [, repository = name, tag = '<none>'] = /^([^@]*):([^:/@]*)$/.exec(name) ?? [];
    return [repository, tag, shortId(id), formatAge(new Date(created)), formatSize(size)];
  });
}

export function addImageCommands(program: Command): void {
  program
    .command('images')
    .description('list images, newest first')
    .option('-f, --filter <filter>', 'label=KEY[=VALUE] or dangling=true|false; may be repeated', collect)
    .option('-q, --quiet', 'print IDs alone')
    .addOption(jsonOption())
    .action((options, command) => {
      const filters = ((options.filter ?? []) as string[]).map(parseFilter);
      return withRepository(command, async ({ repo }) => {
        const images: Summary[] = [];
        for (const image of (await repo.images.list()).reverse()) {
          const summary = await summarize(image);
          if (filters.every((filter) => filter(summary))) images.push(summary);
        }
        if (options.json) return json(images);
        if (options.quiet) return images.map(({ id }) => id);
        return table([['REPOSITORY', 'TAG', 'IMAGE ID', 'CREATED', 'SIZE'], ...images.flatMap(rowsOf)]);
      });
    });

  program
    .command('tag')
    .description('give an image more names, taking each from any image that has it')
    .argument('<image>')
    .argument('<name...>')
    .action((image, names, _options, command) =>
      withRepository(command, async ({ repo }) => {
        await (await repo.images.get(image)).names.add(...names);
      }),
    );
}
