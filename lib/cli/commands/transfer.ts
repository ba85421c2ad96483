// load, save, import, export

import { type Command, InvalidArgumentError, Option } from 'commander';
import type { ImageConfig } from '../../index.js';
import {
  changeOption,
  compressionFor,
  compressionOption,
  messageOption,
  outputOption,
  platformOption,
  preserveDigestsOption,
  quietOption,
} from '../flags.js';
import { destinationOf, getSubject, sourceOf, UsageError, withRepository } from '../session.js';
import { policyOption, policyOptions } from '../signature-flags.js';

function platformFields(text: string): ImageConfig {
  const [, os, architecture, variant] = /^(\w+)\/(\w+)(?:\/([\w.]+))?$/.exec(text) ?? [];
  if (!os || !architecture) throw new InvalidArgumentError('Expected a platform such as linux/arm64.');
  return { os, architecture, ...(variant && { variant }) };
}

export function addTransferCommands(program: Command): void {
  program
    .command('load')
    .description('load the images of a Docker archive, an OCI archive or an OCI directory')
    .argument('[archive]', 'compressed or not (default: standard input)')
    .option('-i, --input <path>', 'the same as the argument')
    .addOption(platformOption())
    .addOption(policyOption())
    .addOption(quietOption())
    .action((archive, { input, platform }, command) => {
      if (archive !== undefined && input !== undefined)
        throw new UsageError('load takes an archive or --input, not both');
      const source = sourceOf(archive ?? input);
      return withRepository(command, async ({ library, repo, task }) => {
        const lines: string[] = [];
        for (const image of await library.load(repo, source, { ...task, ...policyOptions(command), platform })) {
          const names = await image.names.list();
          lines.push(...(names.length > 0 ? names : [`sha256:${image.id}`]).map((name) => `Loaded image: ${name}`));
        }
        return lines;
      });
    });

  program
    .command('save')
    .description('write images to an archive or a directory')
    .argument('<image...>')
    .addOption(outputOption())
    .addOption(
      new Option('--format <format>', 'what to write')
        .choices(['docker-archive', 'oci-archive', 'oci-dir'])
        .default('docker-archive'),
    )
    .addOption(compressionOption('compress a Docker archive whole, or each OCI layer (gzip or zstd)'))
    .addOption(preserveDigestsOption())
    .option('-m, --multi-image-archive', 'no effect: every argument is an image')
    .addOption(quietOption())
    .action((images, { output, format, compression, preserveDigests }, command) => {
      if (format === 'oci-dir' && (output ?? '-') === '-') throw new UsageError('--format oci-dir needs --output DIR');
      const destination = destinationOf(output);
      return withRepository(command, async ({ library, repo, task }) => {
        await library.save(repo, images, destination, {
          ...task,
          format,
          preserveDigests,
          compression: compression ?? (format === 'docker-archive' ? compressionFor(output) : undefined),
        });
      });
    });

  program
    .command('import')
    .description('make an image of one layer from a root filesystem, and print its ID')
    .argument('<rootfs>', 'a tar, compressed or not; - for standard input')
    .argument('[name]')
    .addOption(messageOption())
    .addOption(changeOption())
    .option('--platform <os/arch[/variant]>', "what its files are for (default: the host's)", platformFields)
    .addOption(policyOption())
    .addOption(quietOption())
    .action((rootfs, name, { message, change, platform }, command) => {
      const source = sourceOf(rootfs);
      return withRepository(command, async ({ library, repo, task }) => {
        const config = { ...platform, ...(change && (await library.configChanges(change))) };
        const { policy } = policyOptions(command);
        return [(await library.importRootfs(repo, source, { ...task, policy, name, message, config })).id];
      });
    });

  program
    .command('export')
    .description('write the files of an image or a container as one flat tar')
    .argument('<name>')
    .addOption(outputOption())
    .addOption(compressionOption())
    .addOption(quietOption())
    .action((name, { output, compression }, command) => {
      const destination = destinationOf(output);
      return withRepository(command, async (session) => {
        await session.library.exportRootfs(await getSubject(session, name), destination, {
          ...session.task,
          compression: compression ?? compressionFor(output),
        });
      });
    });
}
