// pull, push, push-index, tags, delta

import { type Command, Option } from 'commander';
import type { Image, PushOptions, PushResult } from '../../index.js';
import { json } from '../display/formatting.js';
import { print } from '../display/print.js';
import { collect, jsonOption, platformOption, preserveDigestsOption, quietOption, wholeNumber } from '../flags.js';
import {
  addRegistryFlags,
  addUploadFlags,
  LAYER_COMPRESSIONS,
  registryOptions,
  reportDigest,
} from '../registry-flags.js';
import { forEachName, type Session, UsageError, withRepository, withTask } from '../session.js';
import {
  addSigningFlags,
  addVerifyCommand,
  policyOption,
  policyOptions,
  signingOptions,
  storageOption,
} from '../signature-flags.js';
import { addLoginCommands } from './login.js';
import { addCopyCommand } from './remote.js';

/** Removes `docker://`, which podman and skopeo accept before a reference. */
export const bare = (reference: string): string => reference.replace(/^docker:\/\//, '');

export const mirrorOption = (): Option =>
  new Option('--mirror <host[/path]>', 'try this first; may be repeated').argParser(collect);

/** Defines a command that may pull an image. */
export function pullCommand(program: Command, name: string): Command {
  return addRegistryFlags(program.command(name))
    .addOption(policyOption())
    .addOption(storageOption())
    .option('--lazy', 'go on once the image can be mounted, and fetch its files as they are read')
    .option('--partial', 'of a zstd:chunked layer, fetch only the files that the repository lacks');
}

/** Checks the flags of a `pullCommand` at once, and returns a function that pulls by them. */
export function puller(command: Command): (session: Session, reference: string) => Promise<Image> {
  const { lazy, partial, platform, mirror = [] } = command.opts();
  const options = { ...registryOptions(command), ...policyOptions(command), lazy, partial, platform };
  return ({ library, repo, task }, reference) => {
    const mirrors = { [library.parseReference(reference).registry]: mirror };
    return library.pull(repo, reference, { ...task, ...options, mirrors });
  };
}

function pushCommand(program: Command, name: string): Command {
  return addSigningFlags(addUploadFlags(addRegistryFlags(program.command(name), { shortNames: false })))
    .addOption(new Option('--compression-format <format>', 'compress the layers so').choices(LAYER_COMPRESSIONS))
    .addOption(
      new Option('--compression <format>', 'the same')
        .choices(LAYER_COMPRESSIONS)
        .conflicts('compressionFormat')
        .hideHelp(),
    )
    .option('--compression-level <number>', "on the format's own scale", wholeNumber)
    .addOption(new Option('-f, --format <format>', 'the kind of manifest').choices(['oci', 'docker', 'v2s2']))
    .addOption(preserveDigestsOption())
    .addOption(quietOption());
}

/** Calls `push` with the options that the flags of a `pushCommand` give, and reports the digest. */
function runPush(command: Command, push: (session: Session, options: PushOptions) => Promise<PushResult>) {
  const flags = command.opts();
  const options = {
    ...registryOptions(command),
    compression: flags.compression ?? flags.compressionFormat,
    level: flags.compressionLevel,
    format: flags.format === 'v2s2' ? 'docker' : flags.format,
    preserveDigests: flags.preserveDigests,
    chunkSize: flags.chunkSize,
    indexed: flags.indexed,
  };
  return withRepository(command, async (session) =>
    reportDigest(command, await push(session, { ...session.task, ...options, ...(await signingOptions(command)) })),
  );
}

function annotationOf(text: string): [string, string] {
  const [, key, value = ''] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (key === undefined) throw new UsageError('--annotation takes KEY=VALUE');
  return [key, value];
}

export function addRegistryCommands(program: Command): void {
  pullCommand(program, 'pull')
    .description('fetch an image from a registry, and print its ID')
    .argument('<reference>')
    .option('-a, --all-tags', 'fetch every tag of a name that has none')
    .addOption(mirrorOption())
    .addOption(platformOption())
    .addOption(quietOption())
    .action((reference, { allTags }, command) => {
      if (allTags && /[:@][^/]*$/.test(reference))
        throw new UsageError('--all-tags takes a name with no tag or digest');
      if (allTags && command.opts().shortNames) throw new UsageError('--all-tags cannot go with --short-names');
      const pull = puller(command);
      const name = bare(reference);
      return withRepository(command, async (session) => {
        if (!allTags) return [(await pull(session, name)).id];
        const tags = await session.library.listTags(name, { ...session.task, ...registryOptions(command) });
        return forEachName(tags, async (tag) => print([(await pull(session, `${name}:${tag}`)).id]));
      });
    });

  program
    .command('finish-pull')
    .description('wait until lazily pulled images are whole and verified')
    .argument('<image...>')
    .addOption(quietOption())
    .action((names, _flags, command) =>
      withRepository(command, ({ library, repo, task }) =>
        forEachName(names, async (name) => library.finishPull(await repo.images.get(name), task)),
      ),
    );

  pushCommand(program, 'push')
    .description("send an image to a registry, and print its manifest's digest")
    .argument('<image>')
    .argument('[reference]', "where to (default: the image's name)")
    .action((image, reference, _flags, command) =>
      runPush(command, ({ library, repo }, options) =>
        library.push(repo, image, reference && bare(reference), options),
      ),
    );

  pushCommand(program, 'push-index')
    .description("send several platforms' images under one index, and print its digest")
    .argument('<destination>', 'a reference, oci:DIR[:NAME] or oci-archive:FILE[:NAME]')
    .argument('<image...>')
    .option('--annotation <key=value>', 'for the index; may be repeated', collect)
    .action((destination, images, { annotation = [] }, command) => {
      const annotations = Object.fromEntries(annotation.map(annotationOf));
      return runPush(command, ({ library, repo }, options) =>
        library.pushIndex(repo, images, destination, { ...options, annotations }),
      );
    });

  addCopyCommand(program);
  addVerifyCommand(program);
  addLoginCommands(program);

  addRegistryFlags(program.command('tags'), { shortNames: false })
    .description("list the tags of a registry's repository")
    .argument('<reference>')
    .addOption(jsonOption())
    .action(async (reference, options, command) => {
      const { listTags } = await import('../../index.js');
      const tags = await withTask(command, (task) =>
        listTags(bare(reference), { ...task, ...registryOptions(command) }),
      );
      print(options.json ? json(tags) : tags);
    });

  program
    .command('delta')
    .description('make a small image that gives the target when it is pulled or loaded beside the base; print its ID')
    .argument('<base>')
    .argument('<target>')
    .argument('<name>')
    .addOption(quietOption())
    .action((base, target, name, _options, command) =>
      withRepository(command, async ({ library, repo, task }) => [
        (await library.createDeltaImage(repo, base, target, { ...task, name })).id,
      ]),
    );
}
