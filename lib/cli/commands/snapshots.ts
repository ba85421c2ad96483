// snapshot, snapshots, restore, reset, fork
import type { Command } from 'commander';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { Container } from '../../index.js';
import { formatAge, formatSize } from '../display/formatting.js';
import { forceUnmountOption } from '../flags.js';
import { addFormatFlags, present } from '../listing/output.js';
import { createdFields, sizeField } from '../listing/podman-fields.js';
import { UsageError, withRepository } from '../session.js';

async function removeSnapshot(container: Container, name: string): Promise<void> {
  const snapshot = (await container.snapshots()).find((each) => each.name === name);
  if (!snapshot) throw new OvermountError('NOT_FOUND', `the container has no snapshot ${quote(name)}`);
  await snapshot.remove();
}

function addList(program: Command): void {
  addFormatFlags(program.command('snapshots'))
    .description("list a container's snapshots, oldest first")
    .argument('<container>')
    .option('-q, --quiet', 'print names alone')
    .action((query, _flags, command) =>
      withRepository(command, async ({ repo, task }) => {
        const rows: { name: string; created: Date; size: number }[] = [];
        for (const snapshot of await (await repo.containers.get(query)).snapshots())
          rows.push({ name: snapshot.name, created: snapshot.created, size: await snapshot.diskUsage(task) });
        const cells = rows.map(({ name, created, size }) => [name, formatAge(created), formatSize(size)]);
        await present(command, {
          json: rows,
          ids: rows.map(({ name }) => name),
          text: () => [['NAME', 'CREATED', 'SIZE'], ...cells],
          fields: () =>
            rows.map(({ name, created, size }) => ({
              Name: name,
              ...createdFields(created.toISOString()),
              Size: sizeField(size),
            })),
        });
      }),
    );
}

export function addSnapshotCommands(program: Command): void {
  program
    .command('snapshot')
    .description("keep a container's files as they are now, and print the snapshot's name")
    .argument('<container>')
    .argument('[name]')
    .option('--overwrite', 'replace a snapshot that has the name')
    .option('--rm', 'remove the snapshot instead')
    .action((query, name, { overwrite, rm }, command) => {
      if (rm && (name === undefined || overwrite)) throw new UsageError('--rm needs a name, and no --overwrite');
      return withRepository(command, async ({ repo, task: { signal } }) => {
        const container = await repo.containers.get(query);
        if (rm) return removeSnapshot(container, name);
        return [(await container.snapshot(name, { overwrite, signal })).name];
      });
    });

  addList(program);

  program
    .command('restore')
    .description("make a container's files those of one of its snapshots")
    .argument('<container>')
    .argument('<name>')
    .addOption(forceUnmountOption())
    .action((query, name, { force }, command) =>
      withRepository(command, async ({ repo, task: { signal } }) =>
        (await repo.containers.get(query)).restore(name, { force, signal }),
      ),
    );

  program
    .command('reset')
    .description("discard a container's changes, and keep its snapshots")
    .argument('<container>')
    .addOption(forceUnmountOption())
    .action((query, { force }, command) =>
      withRepository(command, async ({ repo, task: { signal } }) =>
        (await repo.containers.get(query)).reset({ force, signal }),
      ),
    );

  program
    .command('fork')
    .description('make another container with the same files, and print its ID')
    .argument('<container>')
    .option('--name <name>', 'name the new container')
    .option('--snapshot <name>', 'start from this snapshot')
    .action((query, options, command) =>
      withRepository(command, async ({ repo, task: { signal } }) => [
        (await (await repo.containers.get(query)).fork({ ...options, temporary: false, signal })).id,
      ]),
    );
}
