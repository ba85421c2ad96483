// create, commit, rename, rm

import { type Command, InvalidArgumentError, Option } from 'commander';
import { parseIdRanges } from '../../common/notation.js';
import { writeTo } from '../../common/sink.js';
import type { CreateContainerOptions, IdRange } from '../../index.js';
import { print } from '../display/print.js';
import {
  byteCount,
  changeOption,
  forceUnmountOption,
  ignoreOption,
  messageOption,
  noEffect,
  quietOption,
  wholeNumber,
} from '../flags.js';
import { forEachName, UsageError, withRepository } from '../session.js';
import { policyOption, verifiedImage } from '../signature-flags.js';
import { addSnapshotCommands } from './snapshots.js';

function addRemove(program: Command): void {
  program
    .command('rm')
    .description('remove containers and their changes, and print their IDs')
    .argument('[container...]')
    .option('-a, --all', 'remove every container')
    .addOption(forceUnmountOption())
    .addOption(ignoreOption())
    .addOption(noEffect('-v, --volumes'))
    .action((queries: string[], { all, force = false, ignore }, command) => {
      if (Boolean(all) === queries.length > 0) throw new UsageError('rm needs either names or --all');
      return withRepository(command, async ({ repo }) => {
        await forEachName(all ? (await repo.containers.list()).map(({ id }) => id) : queries, async (query) => {
          if (ignore && !(await repo.containers.find(query))) return;
          const container = await repo.containers.get(query);
          await container.remove({ force });
          print([container.id]);
        });
      });
    });
}

function idRanges(value: string, previous: IdRange[] = []): IdRange[] {
  const ranges = parseIdRanges(value);
  if (!ranges) throw new InvalidArgumentError('Expected CONTAINER:HOST:SIZE.');
  return [...previous, ...ranges];
}

function userNamespace(value: string): CreateContainerOptions {
  if (value === 'host') return { uidMap: [], gidMap: [] };
  const match = /^auto(?::size=(\d{1,10}))?$/.exec(value);
  if (!match) throw new InvalidArgumentError('Expected host, auto or auto:size=NUMBER.');
  return { autoMap: match[1] === undefined || { size: Number(match[1]) } };
}

function addCreate(program: Command): void {
  program
    .command('create')
    .description('make a container from an image, and print its ID')
    .argument('<image>')
    .option('--name <name>', 'name the container')
    .option('--uidmap <container:host:size>', 'give its files other owners; may be repeated', idRanges)
    .option('--gidmap <container:host:size>', 'the same for groups; either serves for both', idRanges)
    .addOption(
      new Option('--userns <mode>', 'auto[:size=N] for IDs of its own, or host for no mapping')
        .argParser(userNamespace)
        .conflicts(['uidmap', 'gidmap']),
    )
    .option('--size <size>', 'bound its files, as in 10G', byteCount)
    .option('--inodes <number>', 'bound the number of its files', wholeNumber)
    .option('--volatile', 'never sync its mounts')
    .option('--mount-label <context>', 'the SELinux context of its mounts')
    .addOption(policyOption())
    .action((query, { uidmap, gidmap, userns, signaturePolicy: _, ...rest }, command) =>
      withRepository(command, async (session) => {
        const [{ repo, task }, image] = [session, await verifiedImage(session, query, command)];
        const options = { ...rest, uidMap: uidmap, gidMap: gidmap, ...userns, signal: task.signal };
        return [(await repo.containers.create(image, options)).id];
      }),
    );
}

export function addContainerCommands(program: Command): void {
  addCreate(program);

  program
    .command('commit')
    .description("make an image from a container's changes, and print its ID")
    .argument('<container>')
    .argument('[name]')
    .option('-a, --author <name>', "the image's author")
    .addOption(messageOption())
    .addOption(changeOption())
    .option('-s, --squash', "put all of its files in one layer, without its image's history")
    .option('--iidfile <path>', "write the image's ID here")
    .addOption(quietOption())
    .action((query, name, { author, message, change, squash, iidfile }, command) =>
      withRepository(command, async ({ library, repo, task }) => {
        const container = await repo.containers.get(query);
        const changes = change && (await library.configChanges(change, await (await container.image()).config()));
        const config = { ...changes, ...(author && { author }) };
        const { id } = await container.commit({ ...task, name, message, config, squash });
        if (iidfile !== undefined) await writeTo(iidfile, [Buffer.from(`sha256:${id}`)]);
        return [id];
      }),
    );

  program
    .command('rename')
    .description("replace a container's names with a new one")
    .argument('<container>')
    .argument('<name>')
    .action((query, name, _flags, command) =>
      withRepository(command, async ({ repo }) => (await repo.containers.get(query)).names.set(name)),
    );

  addSnapshotCommands(program);
  addRemove(program);
}
