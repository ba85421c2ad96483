// builder du, builder prune, builder limit
import { type Command, InvalidArgumentError, Option } from 'commander';
import { parseSize } from '../../common/notation.js';
import { printable } from '../../common/text.js';
import type { BuildCacheLimits } from '../../index.js';
import { formatSize, json, table } from '../display/formatting.js';
import { jsonOption } from '../flags.js';
import { withRepository } from '../session.js';

const MILLISECONDS = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000 };

function sizeOf(text: string): number {
  const bytes = text === 'none' ? Infinity : parseSize(text);
  if (bytes === undefined) throw new InvalidArgumentError('Expected a size such as 20G, or none.');
  return bytes;
}

function ageOf(text: string): number {
  if (text === 'none') return Infinity;
  if (!/^(0|(\d{1,6}[dhms]){1,4})$/.test(text))
    throw new InvalidArgumentError('Expected an age such as 7d or 1h30m, or none.');
  const parts = [...text.matchAll(/(\d+)([dhms])/g)];
  return parts.reduce((sum, [, count, unit]) => sum + Number(count) * MILLISECONDS[unit as 'd'], 0);
}

function limitLine({ maxSize, maxAge }: BuildCacheLimits): string {
  const [unit, length] = Object.entries(MILLISECONDS).find(([, each]) => maxAge % each === 0) ?? ['s', 1000];
  const age = maxAge === Infinity ? 'none' : `${maxAge / length}${unit}`;
  return `Limits: size ${maxSize === Infinity ? 'none' : formatSize(maxSize)}, age ${age}`;
}

const withLimits = (command: Command): Command =>
  command
    .option('--max-size <size>', 'keep at most this much, such as 20G', sizeOf)
    .option('--max-age <age>', 'keep nothing that has gone unused for longer, such as 7d', ageOf);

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

  withLimits(builder.command('prune'))
    .description('empty the build cache or, with a limit, remove what was used least recently')
    .addOption(new Option('--keep-storage <size>', 'the same as --max-size').argParser(sizeOf).conflicts('maxSize'))
    .option('-a, --all', 'no effect: without a limit, all goes')
    .option('-f, --force', 'no effect: nothing is asked')
    .addOption(jsonOption())
    .action(({ keepStorage, maxSize = keepStorage, maxAge, json: asJson }, command) =>
      withRepository(command, async ({ library, repo, task }) => {
        const pruned = await library.pruneBuildCache(repo, { signal: task.signal, maxSize, maxAge });
        const { steps, mounts, bytes } = pruned;
        return asJson
          ? json(pruned)
          : [`Freed ${formatSize(bytes)}. Steps removed: ${steps}. Cache mounts removed: ${mounts}.`];
      }),
    );

  withLimits(builder.command('limit'))
    .description('set the size and age that gc and builds keep the build cache within')
    .action(({ maxSize, maxAge }, command) =>
      withRepository(command, async ({ library, repo, task }) => [
        limitLine(
          (maxSize ?? maxAge) === undefined
            ? (await library.buildCacheUsage(repo, task)).limits
            : await library.setBuildCacheLimits(repo, { maxSize, maxAge }),
        ),
      ]),
    );
}
