// create, diff, commit, rm
import type { Command } from 'commander';
import { json } from './format.js';
import { jsonOption, messageOption, quietOption } from './options.js';
import { forEachName, print, UsageError, withRepository } from './session.js';

const LETTERS = { added: 'A', modified: 'C', deleted: 'D' };

function addRemove(program: Command): void {
  program
    .command('rm')
    .description('remove containers and their changes, and print their IDs')
    .argument('[container...]')
    .option('-a, --all', 'remove every container')
    .option('-f, --force', 'unmount it first, whoever uses it')
    .action((queries: string[], { all, force = false }, command) => {
      if (Boolean(all) === queries.length > 0) throw new UsageError('rm needs either names or --all');
      return withRepository(command, async ({ repo }) => {
        await forEachName(all ? (await repo.containers.list()).map(({ id }) => id) : queries, async (query) => {
          const container = await repo.containers.get(query);
          if (force) await container.unmount({ force });
          await container.remove();
          print([container.id]);
        });
      });
    });
}

export function addContainerCommands(program: Command): void {
  program
    .command('create')
    .description('make a container from an image, and print its ID')
    .argument('<image>')
    .option('--name <name>', 'name the container')
    .action((image, { name }, command) =>
      withRepository(command, async ({ repo, task }) => [
        (await repo.containers.create(image, { name, signal: task.signal })).id,
      ]),
    );

  program
    .command('diff')
    .description('list what a container has added (A), changed (C) and deleted (D)')
    .argument('<container>')
    .addOption(jsonOption())
    .action((query, options, command) =>
      withRepository(command, async ({ repo, task }) => {
        const changes = await (await repo.containers.get(query)).changes(task);
        return options.json ? json(changes) : changes.map(({ kind, path }) => `${LETTERS[kind]} ${path}`);
      }),
    );

  program
    .command('commit')
    .description("make an image from a container's changes, and print its ID")
    .argument('<container>')
    .argument('[name]')
    .option('-a, --author <name>', "the image's author")
    .addOption(messageOption())
    .addOption(quietOption())
    .action((query, name, { author, message }, command) =>
      withRepository(command, async ({ repo, task }) => {
        const container = await repo.containers.get(query);
        return [(await container.commit({ ...task, name, message, config: author ? { author } : {} })).id];
      }),
    );

  addRemove(program);
}
