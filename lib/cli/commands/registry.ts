// pull, push, push-index, tags, delta

import { type Command, Option } from 'commander';
import type { PullOptions, PushOptions } from '../../index.js';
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
import { forEachName, UsageError, withRepository, withTask } from '../session.js';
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

export { registryOptions };

/** A command with the flags of `pull`, which `registryOptions` and `policyOptions` read. */
export function registryCommand(program: Command, name: string): Command {
  return addRegistryFlags(program.command(name)).addOption(policyOption()).addOption(storageOption());
}

/** The flags that say how layers are fetched, which `fetchOptions` reads. */
export function addFetchFlags(command: Command): Command {
  return command
    .option('--lazy', 'go on once the image can be mounted, and fetch its files as they are read')
    .option('--partial', 'of a zstd:chunked layer, fetch only the files that the repository lacks');
}

export function fetchOptions(command: Command): PullOptions {
  const { lazy, partial } = command.opts();
  return { lazy, partial };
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

function pushOptions(command: Command): PushOptions {
  const {
    compressionFormat,
    compression = compressionFormat,
    compressionLevel: level,
    format,
    preserveDigests,
    chunkSize,
    indexed,
  } = command.opts();
  return {
    ...registryOptions(command),
    compression,
    level,
    format: format === 'v2s2' ? 'docker' : format,
    preserveDigests,
    chunkSize,
    indexed,
  };
}

function annotationOf(text: string): [string, string] {
  const [, key, value = ''] = /^([^=]+)=(.*)$/s.exec(text) ?? [];
  if (key === undefined) throw new UsageError('--annotation takes KEY=VALUE');
  return [key, value];
}

/** podman and skopeo take this prefix. */
const bare = (reference: string): string => reference.replace(/^docker:\/\//, '');

export function addRegistryCommands(program: Command): void {
  addFetchFlags(registryCommand(program, 'pull'))
    .description('fetch an image from a registry, and print its ID')
    .argument('<reference>')
    .option('-a, --all-tags', 'fetch every tag of a name that has none')
    .option('--mirror <host[/path]>', 'try this first; may be repeated', collect)
    .addOption(platformOption())
    .addOption(quietOption())
    .action((reference, { platform, mirror = [], allTags }, command) => {
      if (allTags && /[:@][^/]*$/.test(reference))
        throw new UsageError('--all-tags takes a name with no tag or digest');
      if (allTags && command.opts().shortNames) throw new UsageError('--all-tags cannot go with --short-names');
      const options = { ...registryOptions(command), ...policyOptions(command), ...fetchOptions(command), platform };
      return withRepository(command, async ({ library, repo, task }) => {
        const mirrors = { [library.parseReference(bare(reference)).registry]: mirror };
        const fetch = async (name: string) => (await library.pull(repo, name, { ...task, ...options, mirrors })).id;
        if (!allTags) return [await fetch(bare(reference))];
        const tags = await library.listTags(bare(reference), { ...task, ...registryOptions(command) });
        return forEachName(tags, async (tag) => print([await fetch(`${bare(reference)}:${tag}`)]));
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
    .action((image, reference, _flags, command) => {
      const options = pushOptions(command);
      return withRepository(command, async ({ library, repo, task }) =>
        reportDigest(
          command,
          await library.push(repo, image, reference && bare(reference), {
            ...task,
            ...options,
            ...(await signingOptions(command)),
          }),
        ),
      );
    });

  pushCommand(program, 'push-index')
    .description("send several platforms' images under one index, and print its digest")
    .argument('<destination>', 'a reference, oci:DIR[:NAME] or oci-archive:FILE[:NAME]')
    .argument('<image...>')
    .option('--annotation <key=value>', 'for the index; may be repeated', collect)
    .action((destination, images, { annotation = [] }, command) => {
      const options = { ...pushOptions(command), annotations: Object.fromEntries(annotation.map(annotationOf)) };
      return withRepository(command, async ({ library, repo, task }) =>
        reportDigest(
          command,
          await library.pushIndex(repo, images, destination, {
            ...task,
            ...options,
            ...(await signingOptions(command)),
          }),
        ),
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
