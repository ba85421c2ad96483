// run, exec

import type { Command } from 'commander';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { Image } from '../../index.js';
import { attach } from '../attach.js';
import { addCommandFlags, spawnOptions } from '../command-flags.js';
import { collect, platformOption, quietOption } from '../flags.js';
import { type Session, withRepository } from '../session.js';
import { policyOptions, verifiedImage } from '../signature-flags.js';
import { addFetchFlags, fetchOptions, registryCommand, registryOptions } from './registry.js';

async function isFor(image: Image, platform: string | undefined): Promise<boolean> {
  if (platform === undefined) return true;
  const { os, architecture, variant } = await image.config();
  const own = [os, architecture, variant];
  return platform.split('/').every((part, at) => part === (own[at] ?? part));
}

async function findImage(session: Session, query: string, command: Command): Promise<Image> {
  const { library, repo, task } = session;
  const { pull = 'missing', platform, mirror = [] } = command.opts();
  const name = query.replace(/^docker:\/\//, '');
  const local = await repo.images.find(name);
  const isId = local?.id.startsWith(name.replace(/^sha256:/, ''));
  if (local && (isId || (pull !== 'always' && (await isFor(local, platform)))))
    return verifiedImage(session, name, command);
  if (pull === 'never') {
    const which = local ? ` for ${quote(platform)}` : '';
    throw new OvermountError('NOT_FOUND', `no image${which} is known as ${quote(name)}, and pulling is off`);
  }
  const mirrors = { [library.parseReference(name).registry]: mirror };
  return library.pull(repo, name, {
    ...task,
    ...registryOptions(command),
    ...policyOptions(command),
    ...fetchOptions(command),
    platform,
    mirrors,
  });
}

/** As in podman, the command is given to the entrypoint, and another entrypoint drops the image's command. */
async function argvFor(image: Image, words: string[], replacement: string | undefined): Promise<string[]> {
  if (replacement === undefined)
    return words.length > 0 ? [...((await image.config()).entrypoint ?? []), ...words] : [];
  if (replacement === '') return words.length > 0 ? words : ((await image.config()).cmd ?? []);
  return [replacement, ...words];
}

function addRun(program: Command): void {
  const run = addFetchFlags(registryCommand(program, 'run'))
    .description('run a command in a new container, and end with its status')
    .argument('<image>')
    .argument('[command...]', "default: the image's")
    .option('--rm', 'remove the container afterwards')
    .option('--name <name>', 'name the container')
    .option('--entrypoint <program>', "use this one, not the image's")
    .option('--record-startup', 'note the files that it opens, for push --indexed to pass on to lazy pulls')
    .option('--mirror <host[/path]>', 'try this first; may be repeated', collect)
    .addOption(platformOption())
    .addOption(quietOption());
  const when = run.createOption('--pull <when>', 'when to pull the image (default: missing)');
  addCommandFlags(run.addOption(when.choices(['missing', 'always', 'never']))).action(
    (query: string, words: string[], { rm = false, name, entrypoint, recordStartup }, command: Command) => {
      const options = spawnOptions(command);
      // Check the registry flags now, since the image may not need pulling.
      registryOptions(command);
      return withRepository(command, async (session) => {
        const image = await findImage(session, query, command);
        const argv = await argvFor(image, words, entrypoint);
        const { signal } = session.task;
        await using container = await session.repo.containers.create(image, { name, temporary: rm, signal });
        const start = () => attach(container, argv, options, signal);
        await (recordStartup ? session.library.recordStartup(container, start) : start()).catch(async (error) => {
          // A wrong flag is found before anything runs.
          if (error instanceof TypeError) await container.remove();
          throw error;
        });
      });
    },
  );
}

export function addRunCommands(program: Command): void {
  addRun(program);

  const exec = program
    .command('exec')
    .description('run a command in a container, and end with its status')
    .argument('<container>')
    .argument('<command...>');
  addCommandFlags(exec).action((query: string, words: string[], _flags, command: Command) => {
    const options = spawnOptions(command);
    return withRepository(command, async ({ repo, task }) => {
      await attach(await repo.containers.get(query), words, options, task.signal);
    });
  });
}
