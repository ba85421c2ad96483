// image prune, container prune, system prune
import { createInterface } from 'node:readline';
import type { Command } from 'commander';
import { throwIfAborted } from '../../common/errors.js';
import type { PruneResult } from '../../index.js';
import { formatSize, json } from '../display/formatting.js';
import { warn } from '../display/print.js';
import { addLimitFlags, collect, jsonOption, noEffect } from '../flags.js';
import { parseContainerFilters, parseImageFilters } from '../listing/filters.js';
import { type Session, UsageError, withRepository } from '../session.js';

const CONTAINERS = 'every container that is not mounted or running, with its changes and snapshots';
const imagesMeant = (all: boolean | undefined): string => `every unused image${all ? '' : ' that has no name'}`;

/** As in podman, the answer may come through a pipe. Anything but yes is no. */
async function isConfirmed(command: Command, { task: { signal } }: Session, what: string): Promise<boolean> {
  const { force, dryRun, filter } = command.opts();
  if (force || dryRun) return true;
  process.stderr.write(`${filter ? 'Of what the filters match, this' : 'This'} removes ${what}.\nContinue? [y/N] `);
  const lines = createInterface({ input: process.stdin, terminal: false, signal });
  const answer = await new Promise<string | undefined>((resolve) => lines.once('line', resolve).once('close', resolve));
  lines.close();
  process.stdin.destroy();
  if (answer === undefined || !process.stdin.isTTY) process.stderr.write('\n');
  throwIfAborted(signal);
  if (answer === undefined) throw new UsageError('there was no answer, so nothing is removed; use --force');
  return /^y(es)?$/i.test(answer.trim());
}

/** Standard output has the IDs alone, as podman's has. */
function report(command: Command, result: PruneResult): string[] {
  const { json: asJson, dryRun } = command.opts();
  if (asJson) return json(result);
  if (!dryRun) return result.removed.map(({ id }) => id);
  const lines = result.removed.map(({ id, names }) => [id, ...names].join('  '));
  return [...lines, `Would free ${formatSize(result.bytes)}.`];
}

const pruneCommand = (parent: Command, filters: string): Command =>
  parent
    .command('prune')
    .option('-f, --force', 'do not ask first')
    .option('--filter <filter>', `remove only what matches: ${filters}; may be repeated`, collect)
    .addOption(jsonOption());

const FILTERS = 'until=24h (made before then), label=KEY[=VALUE], label!=KEY[=VALUE]';
const DRY_RUN = 'list what would be removed, and remove nothing';

export function addImagePrune(parent: Command): void {
  addLimitFlags(pruneCommand(parent, `${FILTERS}, reference=NAME`))
    .description('remove unused images that have no name or, with a limit, those used least recently')
    .option('-a, --all', 'remove images that have a name too, as --max-size and --max-age do')
    .option('--dry-run', DRY_RUN)
    .action(({ all, maxAge, maxSize, filter: filters, dryRun }, command) => {
      const prepare = parseImageFilters(filters);
      return withRepository(command, async (session) => {
        const { library, repo, task } = session;
        const isLimited = (maxAge ?? maxSize) !== undefined;
        const what = isLimited ? 'the unused images that exceed the limits, named or not' : imagesMeant(all);
        if (!(await isConfirmed(command, session, what))) return [];
        const options = { all, maxAge, maxSize, dryRun, filter: await prepare(session), signal: task.signal };
        return report(command, await library.pruneImages(repo, options));
      });
    });
}

export function addContainerPrune(parent: Command): void {
  pruneCommand(parent, `${FILTERS}, name=REGEX`)
    .description(`remove ${CONTAINERS}`)
    .option('--dry-run', DRY_RUN)
    .action(({ filter: filters, dryRun }, command) => {
      const prepare = parseContainerFilters(filters);
      return withRepository(command, async (session) => {
        if (!(await isConfirmed(command, session, CONTAINERS))) return [];
        const options = { dryRun, filter: await prepare(session), signal: session.task.signal };
        return report(command, await session.library.pruneContainers(session.repo, options));
      });
    });
}

export function addSystemPrune(parent: Command): void {
  pruneCommand(parent, FILTERS)
    .description('run gc, and then prune containers, the build cache and images')
    .option('-a, --all', 'remove images that have a name too')
    .addOption(noEffect('--volumes'))
    .action(({ all, filter: filters, json: asJson }, command) => {
      const keys = ['until', 'label', 'label!'];
      const [ofContainers, ofImages] = [parseContainerFilters(filters, keys), parseImageFilters(filters, keys)];
      return withRepository(command, async (session) => {
        const { library, repo, task } = session;
        const { signal } = task;
        // The cache has no labels, so a filter leaves it alone.
        const what = [CONTAINERS, ...(filters ? [] : ['the build cache']), `and ${imagesMeant(all)}`].join('; ');
        if (!(await isConfirmed(command, session, what))) return [];
        // First, since the mounts and temporary containers of dead processes would keep their images.
        const { errors } = await library.gc(repo, { signal });
        const containers = await library.pruneContainers(repo, { filter: await ofContainers(session), signal });
        const cache = filters ? undefined : await library.pruneBuildCache(repo, { signal });
        const images = await library.pruneImages(repo, { all, filter: await ofImages(session), signal });
        for (const { message } of errors) warn(message);
        if (errors.length > 0) process.exitCode = 1;
        const bytes = containers.bytes + images.bytes + (cache?.bytes ?? 0);
        if (asJson) return json({ containers: containers.removed, images: images.removed, bytes });
        const section = (title: string, { removed }: PruneResult): string[] =>
          removed.length > 0 ? [title, ...removed.map(({ id }) => id)] : [];
        return [
          ...section('Deleted Containers', containers),
          ...section('Deleted Images', images),
          `Total reclaimed space: ${formatSize(bytes)}`,
        ];
      });
    });
}
