// builder du, builder prune, builder limit
import { type Command, Option } from 'commander';
import { printable } from '../../common/text.js';
import type { BuildCacheLimits } from '../../index.js';
import { formatSize, json, table } from '../display/formatting.js';
import { addLimitFlags, durationOf, flagParser, jsonOption, MILLISECONDS, noEffect, sizeLimit } from '../flags.js';
import { withRepository } from '../session.js';

/** In Docker's builder, `until` counts from the last use. */
const unusedFor = flagParser('until=AGE, as in until=24h', (text) =>
  durationOf(/^(?:until|unused-for)=(.*)$/.exec(text)?.[1] ?? ''),
);

function limitLine({ maxSize, maxAge }: BuildCacheLimits): string {
  const [unit, length] = Object.entries(MILLISECONDS).find(([, each]) => maxAge % each === 0) ?? ['s', 1000];
  const age = maxAge === Infinity ? 'none' : `${maxAge / length}${unit}`;
  return `Limits: size ${maxSize === Infinity ? 'none' : formatSize(maxSize)}, age ${age}`;
}

export function addBuilderCommand(program: Command): void {
  const builder = program.command('builder').description('show, limit and empty the build cache');

  builder
    .command('du')
    .description('list what the build cache holds')
    .addOption(jsonOption())
    .action((flags, command) =>
      withRepository(command, async ({ library, repo, task }) => {
        const usage = await library.buildCacheUsage(repo, task);
        if (flags.json) return json(usage);
        const rows = [
          ...usage.layers.map((layer) => ({ ...layer, type: 'layer', id: layer.id.slice(0, 12) })),
          ...usage.mounts.map((mount) => ({ ...mount, type: 'mount', id: printable(mount.id) })),
        ].map(({ type, id, size, lastUsed }) => [type, id, formatSize(size), lastUsed.toISOString()]);
        return [
          ...table([['TYPE', 'ID', 'SIZE', 'LAST USED'], ...rows]),
          `Steps: ${usage.steps}`,
          limitLine(usage.limits),
        ];
      }),
    );

  addLimitFlags(builder.command('prune'))
    .description('empty the build cache or, with a limit, remove what was used least recently')
    .addOption(
      new Option('--keep-storage <size>', 'the same as --max-size')
        .argParser(sizeLimit)
        .conflicts('maxSize')
        .hideHelp(),
    )
    .addOption(
      new Option('--filter <until=age>', 'the same as --max-age').argParser(unusedFor).conflicts('maxAge').hideHelp(),
    )
    .addOption(noEffect('-a, --all'))
    .addOption(noEffect('-f, --force'))
    .addOption(jsonOption())
    .action(({ keepStorage, maxSize = keepStorage, filter, maxAge = filter, json: asJson }, command) =>
      withRepository(command, async ({ library, repo, task }) => {
        const pruned = await library.pruneBuildCache(repo, { signal: task.signal, maxSize, maxAge });
        const { steps, mounts, bytes } = pruned;
        return asJson
          ? json(pruned)
          : [`Freed ${formatSize(bytes)}. Steps removed: ${steps}. Cache mounts removed: ${mounts}.`];
      }),
    );

  addLimitFlags(builder.command('limit'))
    .description('set the size and age that gc and builds keep the build cache within')
    .addOption(jsonOption())
    .action(({ maxSize, maxAge, json: asJson }, command) =>
      withRepository(command, async ({ library, repo, task }) => {
        const limits =
          (maxSize ?? maxAge) === undefined
            ? (await library.buildCacheUsage(repo, task)).limits
            : await library.setBuildCacheLimits(repo, { maxSize, maxAge });
        return asJson ? json(limits) : [limitLine(limits)];
      }),
    );
}
