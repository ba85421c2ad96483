// tag, untag, rmi
import type { Command } from 'commander';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import type { Image } from '../../index.js';
import { print } from '../display/print.js';
import { ignoreOption } from '../flags.js';
import { forEachName, namesOf, own, type Session, UsageError, withRepository } from '../session.js';

/** Whether `query` is one of the names of the image, and not its ID or a digest. */
async function isName({ repo }: Session, image: Image, query: string): Promise<boolean> {
  const isId = image.id.startsWith(query.replace(/^sha256:/, ''));
  return (
    !isId &&
    (await repo.getTag(query).then(
      () => true,
      (error) => error.code !== 'TAG_DOES_NOT_EXIST',
    ))
  );
}

/** As podman has it: removing one of several names only untags. */
async function removeImage(session: Session, query: string, { force, all }: { force?: boolean; all?: boolean }) {
  const image = await session.repo.images.get(query);
  // This removal will be refused. Let that happen before any of the image's containers is removed.
  if (image.additionalStore !== undefined) return image.remove();
  const names = await namesOf(image);
  if (names.length > 1 && (await isName(session, image, query))) {
    await image.names.remove(query);
    const left = await image.names.list();
    return print(names.filter((name) => !left.includes(name)).map((name) => `Untagged: ${name}`));
  }
  if (names.length > 1 && !force && !all) {
    throw new OvermountError(
      'IN_USE',
      `image ${quote(query)} has ${names.length} names; remove them one by one, or use --force`,
    );
  }
  if (force) {
    const containers = (await session.repo.containers.list()).filter(({ imageId }) => imageId === image.id);
    const sharers = (await session.repo.images.list()).filter(({ layerId }) => layerId === image.layerId);
    // A busy mount must stop this before anything is lost.
    for (const subject of sharers.length === 1 ? [...containers, image] : containers) await subject.unmount({ force });
    for (const container of containers) {
      await container.remove({ force });
      print([`Deleted container: ${container.id}`]);
    }
  }
  await image.remove({ force });
  print([...names.map((name) => `Untagged: ${name}`), `Deleted: ${image.id}`]);
}

export function addImageCommands(program: Command): void {
  program
    .command('tag')
    .description('give an image more names, taking each from any image that has it')
    .argument('<image>')
    .argument('<name...>')
    .action((image, names, _options, command) =>
      withRepository(command, async ({ repo }) => (await repo.images.get(image)).names.add(...names)),
    );

  program
    .command('untag')
    .description('take names from an image; with none given, all of them')
    .argument('<image>')
    .argument('[name...]')
    .action((query, given: string[], _options, command) =>
      withRepository(command, async ({ repo }) => {
        const { names } = await repo.images.get(query);
        await (given.length > 0 ? names.remove(...given) : names.set());
      }),
    );

  program
    .command('rmi')
    .description('remove images, and the layers that only they use')
    .argument('[image...]')
    .option('-a, --all', 'remove every image')
    .option('-f, --force', 'also unmount it, and remove its containers with their changes')
    .addOption(ignoreOption())
    .action((queries: string[], options, command) => {
      if (Boolean(options.all) === queries.length > 0) throw new UsageError('rmi needs either names or --all');
      return withRepository(command, async (session) => {
        const all = options.all ? own(await session.repo.images.list()).map(({ id }) => id) : queries;
        await forEachName(all, async (query) => {
          if (!options.ignore || (await session.repo.images.find(query))) await removeImage(session, query, options);
        });
      });
    });
}
