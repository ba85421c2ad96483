// extract, apply, pack, cp

import { readFile, realpath } from 'node:fs/promises';
import { basename, dirname, join, relative } from 'node:path';
import { type Command, Option } from 'commander';
import type * as Archive from '../../archive/index.js';
import { ifExists, OvermountError } from '../../common/errors.js';
import type { ReadOptions } from '../../common/progress.js';
import { writeTo } from '../../common/sink.js';
import { isTemporaryName } from '../../common/temporary-files.js';
import { quote } from '../../common/text.js';
import { jsonText } from '../display/formatting.js';
import { print, warn } from '../display/print.js';
import { collect, compressionFor, compressionOption, outputOption, quietOption, wholeNumber } from '../flags.js';
import { destinationOf, getSubject, sourceOf, UsageError, withRepository, withTask } from '../session.js';

const MAX_OMISSIONS_SHOWN = 10;
const loadArchive = (): Promise<typeof Archive> => import('../../archive/index.js');

function omissionLine({ path, kind, name }: Archive.Omission): string {
  const [entry, other] = [quote(path || '.'), name === undefined ? 'another' : quote(name)];
  if (kind === 'name') return `left out ${entry}, whose name cannot exist here`;
  if (kind === 'collision') return `left out ${entry}, whose name this filesystem takes for ${other}`;
  if (kind === 'spelling') return `merged the directory ${entry} into ${other}`;
  if (['device', 'hardlink', 'fifo', 'symlink'].includes(kind)) return `left out the ${kind} ${entry}`;
  return `left out ${kind}${name === undefined ? '' : ` ${other}`} of ${entry}`;
}

export async function reportOmissions({ omitted }: Archive.ExtractResult, flag: string | undefined): Promise<void> {
  const lines = omitted.slice(0, MAX_OMISSIONS_SHOWN).map(omissionLine);
  if (omitted.length > lines.length) lines.push(`and ${omitted.length - lines.length} more`);
  if (omitted.length > 0 && flag && (await loadArchive()).currentExecutor() === 'native')
    lines.push(`to keep everything from a source that you trust, run as root with ${flag}`);
  for (const line of lines) warn(line);
}

/** Prints a JSON array one entry at a time, since an archive may have millions of entries. */
async function printEntries(entries: AsyncIterable<Archive.Entry>): Promise<void> {
  let before = '[';
  for await (const { path, type, size, mode, uid, gid, linkTarget = null } of entries) {
    process.stdout.write(`${before}\n  ${jsonText({ path, type, size, mode, uid, gid, linkTarget })}`);
    before = ',';
  }
  process.stdout.write(before === '[' ? '[]\n' : '\n]\n');
}

function addExtract(program: Command): void {
  program
    .command('extract')
    .description('extract a tar safely: nothing outside the directory, no setuid bits, devices or foreign owners')
    .argument('<archive>', 'compressed or not; - for standard input')
    .argument('[dir]', 'made if need be')
    .option('--preserve', 'keep owners, exact modes, setuid bits, devices and all xattrs')
    .option('--strip-components <n>', 'take leading directories off each path; "./" counts as one', wholeNumber)
    .addOption(
      new Option('--overwrite <what>', 'what an entry may replace').choices([
        'always',
        'shallow',
        'same-kind',
        'never',
      ]),
    )
    .option('-t, --list', 'print the names, and write nothing')
    .option('--json', 'with --list, print the entries as JSON')
    .addOption(quietOption())
    .action(async (archive, dir, { preserve, stripComponents, overwrite, list, json: asJson }, command) => {
      if (asJson && !list) throw new UsageError('--json needs --list');
      if (Boolean(list) === (dir !== undefined)) throw new UsageError('extract needs either a directory or --list');
      if (list && stripComponents !== undefined)
        throw new UsageError('--list shows names as they are, so it takes no --strip-components');
      const [source, library] = [sourceOf(archive), await loadArchive()];
      const result = await withTask(command, async (task) => {
        if (!list) return library.extract(source, dir, { ...task, preserve, stripComponents, overwrite });
        const entries = library.list(source, { ...task, onProgress: undefined });
        if (asJson) await printEntries(entries);
        else for await (const { path } of entries) print([path]);
        return undefined;
      });
      if (result) await reportOmissions(result, preserve ? undefined : '--preserve');
    });

  program
    .command('apply')
    .description('apply a container layer to a directory, whiteouts included; as root, keeps everything')
    .argument('<layer>', 'compressed or not; - for standard input')
    .argument('<dir>', 'made if need be')
    .addOption(quietOption())
    .action(async (layer, dir, _options, command) => {
      const [source, { applyLayer }] = [sourceOf(layer), await loadArchive()];
      await reportOmissions(await withTask(command, (task) => applyLayer(source, dir, task)), undefined);
    });
}

/** Keeps the archive out of itself, when it is written inside the directory. */
async function withoutOutput(dir: string, destination: unknown): Promise<Archive.PackOptions['filter']> {
  const isPath = typeof destination === 'string';
  const known = await ifExists(realpath(isPath ? destination : '/proc/self/fd/1'));
  const output = known ?? (isPath ? join(await realpath(dirname(destination)), basename(destination)) : undefined);
  const own = output && relative(await realpath(dir), output);
  if (!own || own.startsWith('../')) return undefined;
  return ({ path }) => path !== own && !(dirname(path) === dirname(own) && isTemporaryName(basename(path)));
}

function addPack(program: Command): void {
  program
    .command('pack')
    .description('write a directory as a tar, the same bytes every time')
    .argument('<dir>')
    .addOption(outputOption())
    .addOption(compressionOption())
    .option('--include <path>', 'pack only this; may be repeated', collect)
    .option('--exclude <pattern>', 'leave out what matches, as in .dockerignore; may be repeated', collect)
    .option('--ignorefile <file>', 'read such patterns from a file')
    .option('--ignore-vanished', 'leave out, with a warning, what is deleted before it can be read')
    .addOption(quietOption())
    .action(async (dir, { output = '-', compression, include, exclude = [], ignorefile, ignoreVanished }, command) => {
      const [destination, { pack, parseIgnoreFile }] = [destinationOf(output), await loadArchive()];
      const ignored = ignorefile === undefined ? [] : parseIgnoreFile(await readFile(ignorefile), quote(ignorefile));
      const options = {
        compression: compression ?? compressionFor(output),
        include,
        exclude: [...ignored, ...exclude],
        filter: await withoutOutput(dir, destination),
        ignoreVanished,
        onVanished: (path: string) => warn(`left out ${quote(path)}, which vanished before it could be read`),
      };
      await withTask(command, (task) => writeTo(destination, pack(dir, { ...task, ...options }), task.signal));
    });
}

/** `NAME:PATH`, where an image's name may hold colons too. Text that begins with `/` or `.` is a host path. */
function splitArgument(text: string): { name?: string; path: string } {
  const [, name, path] = /^([^/.].*?):(\/.*)$/s.exec(text) ?? /^([^/.].*):(.*)$/s.exec(text) ?? [];
  return name === undefined ? { path: text } : { name, path: path || '/' };
}

async function copyBetween(from: Archive.CopyPath, to: Archive.CopyPath, options: ReadOptions & Archive.CopyOptions) {
  const { copy, packPath, put } = await loadArchive();
  if (from === '-' && typeof to !== 'string' && 'root' in to) {
    return put(sourceOf(from), to.root, to.path, { ...options, overwrite: 'same-kind' });
  }
  if (to === '-' && typeof from !== 'string') {
    await writeTo(destinationOf(to), packPath(from, options), options.signal);
    return undefined;
  }
  if (from === '-' || to === '-') throw new UsageError('with "-", the other side of cp must be NAME:PATH');
  return copy(from, to, options);
}

function addCopy(program: Command): void {
  program
    .command('cp')
    .description('copy files between this machine, containers and images, by the rules of docker cp')
    .argument('<source>', 'PATH or NAME:PATH; ending in /. for its contents; - for a tar on standard input')
    .argument('<destination>', 'PATH or NAME:PATH; - for a tar on standard output')
    .option('-a, --archive', 'keep owners, exact modes, setuid bits, devices and all xattrs')
    .option('-L, --follow-link', 'if the source is a symlink, copy what it leads to')
    .addOption(quietOption())
    .action(async (source, destination, { archive: preserve = false, followLink }, command) => {
      const [from, to] = [splitArgument(source), splitArgument(destination)];
      const options = { preserve, followLink };
      let result: Archive.ExtractResult | undefined;
      if (from.name === undefined && to.name === undefined) {
        result = await withTask(command, (task) => copyBetween(from.path, to.path, { ...task, ...options }));
      } else {
        // Closing the repository closes these mounts.
        await withRepository(command, async (session) => {
          const open = async ({ name, path }: typeof from, writable: boolean): Promise<Archive.CopyPath> => {
            if (name === undefined) return path;
            const subject = await getSubject(session, name);
            if (writable && (await session.repo.layers.find(subject.layerId ?? ''))?.sealed) {
              throw new OvermountError(
                'INVALID_LAYER',
                `the image ${quote(name)} never changes; create a container, copy into that, and commit it`,
              );
            }
            return { root: (await subject.mount()).path, path };
          };
          result = await copyBetween(await open(from, false), await open(to, true), { ...session.task, ...options });
        });
      }
      if (result) await reportOmissions(result, preserve ? undefined : '--archive');
    });
}

export function addArchiveCommands(program: Command): void {
  for (const add of [addExtract, addPack, addCopy]) add(program);
}
