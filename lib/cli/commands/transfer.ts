// load, save, import, export

import { type Command, Option } from 'commander';
import {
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

export function addTransferCommands(program: Command): void {
  program
    .command('load')
    .description('load the images of a Docker archive, an OCI archive or an OCI directory')
    .option('-i, --input <path>', 'read this instead of standard input')
    .addOption(platformOption())
    .addOption(policyOption())
    .addOption(quietOption())
    .action(({ input, platform }, command) => {
      const source = sourceOf(input);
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
      new Option('--format <format>').choices(['docker-archive', 'oci-archive', 'oci-dir']).default('docker-archive'),
    )
    .addOption(compressionOption('compress a Docker archive whole, or each OCI layer (gzip or zstd)'))
    .addOption(preserveDigestsOption())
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
    .addOption(policyOption())
    .addOption(quietOption())
    .action((rootfs, name, { message }, command) => {
      const source = sourceOf(rootfs);
      return withRepository(command, async ({ library, repo, task }) => [
        (await library.importRootfs(repo, source, { ...task, ...policyOptions(command), name, message })).id,
      ]);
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
